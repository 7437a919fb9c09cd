apiVersion: v1
kind: Service
metadata:
  {{- include "mcpcanary.metadata" (dict "root" .) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  # Each pod has its own incidents, so a browser stays with one.
  sessionAffinity: ClientIP
  selector:
    {{- include "mcpcanary.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpcanary.metadata" (dict "root" . "suffix" "-pods" "labels" (dict "app.kubernetes.io/component" "pods")) | nindent 2 }}
spec:
  clusterIP: None
  # A pod whose disk is full is not ready, but still probes and answers.
  publishNotReadyAddresses: true
  selector:
    {{- include "mcpcanary.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 9788, targetPort: http}
{{- if hasKey .Values.config "public" }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "mcpcanary.metadata" (dict "root" . "suffix" "-public") | nindent 2 }}
  {{- with .Values.publicService.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.publicService.type }}
  # Replicas differ a little in their history, so a reader stays with one.
  sessionAffinity: ClientIP
  selector:
    {{- include "mcpcanary.selector" . | nindent 4 }}
  ports:
    - {name: public, port: {{ .Values.publicService.port }}, targetPort: 8080}
{{- end }}
