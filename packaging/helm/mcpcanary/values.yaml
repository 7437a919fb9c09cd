# No image is published. Build it with `./dev image`, push it to your registry, and name it here.
image:
  repository: mcpcanary
  # By default the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The configuration, as docs/configuration.md describes it. Pods reload it without a restart.
# The chart itself sets database and shard. In a cluster with IPv6, add listen: "[::]:9788".
config:
  # Whoever reaches the Service may read the status page, API and metrics, unless apiToken is set.
  allow_anonymous: true
  # credentials:
  #   prod:
  #     issuer: https://auth.example.com
  #     client_id: canary
  #     client_secret_file: /etc/secrets/mcpcanary/client-secret
  # targets:
  #   - {name: search, url: "https://mcp.example.com/mcp", credential: prod}
  # region: eu-west
  # metric_labels: [team]
  # public: {title: Acme status}

# Teams' own files, by name. Each holds what an included file does, and a broken one does not stop the others.
includes: {}
# Existing ConfigMaps that teams deploy themselves. Each of their keys that ends in .yaml is included.
includeConfigMaps: []

# Existing Secrets. Each key becomes the file /etc/secrets/SECRET/KEY, which follows the Secret's changes.
secrets: []
# Variables for ${NAME} in the configuration, in the form of a container's env and envFrom. They change only at a restart.
env: []
envFrom: []
# The existing Secrets that hold api_token and admin_token.
apiToken: {secret: "", key: api-token}
adminToken: {secret: "", key: admin-token}

# There are shards times replicas pods. Each shard watches a part of the targets, and replicas watch the same part.
shards: 1
replicas: 1

# Each pod has a volume, since a monitor that loses its state loses its witnesses. Kubernetes cannot change these later.
persistence:
  size: 2Gi
  # By default the cluster's. SQLite needs a block device or a local disk, not NFS.
  storageClass: ""

service:
  type: ClusterIP
  port: 9788
  annotations: {}
# With config.public: a Service that reaches only the page for customers.
publicService:
  type: ClusterIP
  port: 80
  annotations: {}

# These two need the Prometheus Operator. Give them the labels by which your Prometheus selects.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
prometheusRule:
  enabled: false
  labels: {}
  # Add incidents if Prometheus, and not a receiver, is to announce them, or regions if two regions must agree.
  # Add objective for the error budget's alerts.
  files: [health]
# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# The limit holds 10,000 targets and the budget for replies in flight. A CPU limit would show as servers' latency.
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

# Together these meet the restricted Pod Security Standard.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

# An existing service account, for a projected token in extraVolumes. The daemon does not use the Kubernetes API.
serviceAccountName: ""
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# By default the pods prefer different nodes.
affinity: {}
