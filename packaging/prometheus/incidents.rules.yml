# Incidents. Load these only if no receiver pages for them, or each incident pages twice.
groups:
  - name: mcpcanary-incidents
    rules:
      # All replicas, shards and regions make one alert, which keeps the labels of `metric_labels`. Add any label of your
      # own scrape configuration that differs between daemons to this list.
      - alert: McpcanaryIncident
        expr: >
          max without (instance, job, region, pod, container, endpoint) (mcpcanary_incident_open) > 0
          unless on (target) mcpcanary_in_maintenance == 1
        annotations:
          summary: >-
            {{ $labels.cause }} at {{ or $labels.target $labels.issuer "the monitor" }}
            {{- range printf "group by (region) (mcpcanary_incident_open{cause=%q, target=%q, issuer=%q, region!=''})" $labels.cause $labels.target $labels.issuer | query | sortByLabel "region" }}, from {{ .Labels.region }}{{ end }}
          runbook: docs/causes.md#{{ $labels.cause }}
