{{- $secrets := include "mcpcanary.secrets" . | splitList " " | compact -}}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "mcpcanary.metadata" (dict "root" .) | nindent 2 }}
spec:
  serviceName: {{ include "mcpcanary.name" . }}-pods
  replicas: {{ include "mcpcanary.pods" . }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "mcpcanary.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (dict) (include "mcpcanary.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- /* The one key in config that a reload cannot change. Here, a change of it restarts the pods. */}}
        mcpcanary/max-concurrent-probes: {{ .Values.config.max_concurrent_probes | default "default" | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "serviceAccountName" "priorityClassName" "imagePullSecrets" "nodeSelector" "tolerations" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      affinity:
        {{- if .Values.affinity }}
        {{- toYaml .Values.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "mcpcanary.selector" . | nindent 20 }}
        {{- end }}
      containers:
        - name: mcpcanary
          image: {{ printf "%s:%v" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run, --reload-on-change]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- with .Values.envFrom }}
          envFrom: {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - {name: http, containerPort: 9788}
          # A migration of a large database comes before the port opens.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 5
          # A bad configuration then shows in `kubectl describe pod`.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: {{- toYaml .Values.securityContext | nindent 12 }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/mcpcanary}
            - {name: config, mountPath: /etc/mcpcanary, readOnly: true}
            {{- range $nth, $secret := $secrets }}
            - {name: secret-{{ $nth }}, mountPath: {{ print "/etc/secrets/" $secret | quote }}, readOnly: true}
            {{- end }}
            {{- range $nth, $name := .Values.includeConfigMaps }}
            - {name: team-{{ $nth }}, mountPath: {{ print "/etc/teams/" $name | quote }}, readOnly: true}
            {{- end }}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "mcpcanary.name" . }}}
        {{- range $nth, $secret := $secrets }}
        - name: secret-{{ $nth }}
          secret: {secretName: {{ $secret | quote }}}
        {{- end }}
        {{- range $nth, $name := .Values.includeConfigMaps }}
        {{- /* One team's missing ConfigMap must not keep the pod from starting. */}}
        - name: team-{{ $nth }}
          configMap: {name: {{ $name | quote }}, optional: true}
        {{- end }}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: {storage: {{ .Values.persistence.size | quote }}}
