apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpcanary.metadata" (dict "root" .) | nindent 2 }}
data:
  config.yaml: |
    {{- include "mcpcanary.config" . | nindent 4 }}
  {{- range $name, $file := .Values.includes }}
  team-{{ $name }}.yaml: |
    {{- toYaml $file | nindent 4 }}
  {{- end }}
