# Incidents of daemons in several regions: a page only when two regions agree.
# Load these in place of incidents.rules.yml, in a Prometheus that sees every region. Each daemon needs `region`.
groups:
  - name: mcpcanary-regions
    rules:
      # Add any label of your own scrape configuration that differs between daemons to this list.
      - record: region:mcpcanary_incident_open:max
        expr: >
          max without (instance, job, pod, container, endpoint) (mcpcanary_incident_open{region!=""})
          unless on (target) mcpcanary_in_maintenance == 1
      # A critical incident that one region has, while another sees the target work. A region that is down or blind has
      # no vote, so it cannot keep an outage quiet. Once regions have agreed, the page holds until the last recovers.
      - record: region:mcpcanary_incident_disputed:max
        expr: >
          (
            region:mcpcanary_incident_open:max{severity="critical", target!=""}
            and on (target) count by (target) (group by (target, region) (region:mcpcanary_incident_open:max{severity="critical"})) == 1
            and on (target) (
              mcpcanary_users_success and max_over_time(mcpcanary_users_success[2m]) == 1
              unless on (target, region) region:mcpcanary_incident_open:max{severity="critical"}
            )
          or
            region:mcpcanary_incident_open:max{severity="critical", target="", cause!="monitor_connectivity"}
            and on (issuer, cause) count by (issuer, cause) (group by (issuer, cause, region) (region:mcpcanary_incident_open:max{severity="critical", target=""})) == 1
            and on () count(group by (region) (mcpcanary_users_success)) > 1
          )
          unless on (target, issuer) ALERTS{alertname="McpcanaryConfirmedIncident", severity="critical"}
      - alert: McpcanaryConfirmedIncident
        expr: >
          max without (region) (
            region:mcpcanary_incident_open:max{cause!="monitor_connectivity"} unless region:mcpcanary_incident_disputed:max
          )
        annotations:
          summary: '{{ $labels.cause }} at {{ or $labels.target $labels.issuer "the monitor" }}'
          runbook: docs/causes.md#{{ $labels.cause }}
      # The wait gives the other region time to agree, so that one outage is not a warning and then a page.
      - alert: McpcanaryIncidentInOneRegion
        expr: region:mcpcanary_incident_disputed:max
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.cause }} at {{ or $labels.target $labels.issuer }}, seen only from {{ $labels.region }}'
          runbook: docs/causes.md#{{ $labels.cause }}
      - alert: McpcanaryRegionBlind
        expr: region:mcpcanary_incident_open:max{cause="monitor_connectivity"}
        annotations:
          summary: The monitor in {{ $labels.region }} reaches nothing, so only the other regions are watching.
          runbook: docs/causes.md#monitor_connectivity
