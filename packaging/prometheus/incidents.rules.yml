# Incidents. Load these only if no receiver pages for them, or each incident pages twice.
groups:
  - name: mcpcanary-incidents
    rules:
      # Without the instance, all replicas and shards make one alert.
      - alert: McpcanaryIncident
        expr: max by (cause, severity, issuer, target) (mcpcanary_incident_open) > 0
        annotations:
          summary: '{{ $labels.cause }} at {{ or $labels.target $labels.issuer "the monitor" }}'
          runbook: docs/causes.md#{{ $labels.cause }}
