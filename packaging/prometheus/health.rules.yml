# The monitor's own health. Load these always: no receiver reports any of it.
# They expect the scrape job to be called mcpcanary.
groups:
  - name: mcpcanary-health
    rules:
      - alert: McpcanaryDown
        expr: up{job="mcpcanary"} == 0 or absent(up{job="mcpcanary"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: mcpcanary cannot be scraped, so its MCP servers may be unwatched.
      # Lengthen the range if every target's interval is longer than that.
      - alert: McpcanaryNotProbing
        expr: sum by (job, instance, region, namespace, pod) (increase(mcpcanary_probes_total[15m])) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: mcpcanary has completed no probe for 15 minutes.
      - alert: McpcanaryNotificationsStuck
        expr: mcpcanary_notifications_pending > 0 and increase(mcpcanary_notifications_delivered_total[5m]) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The receiver {{ $labels.receiver }} takes no notifications.
      - alert: McpcanaryNotificationLost
        expr: increase(mcpcanary_notifications_failed_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: The receiver {{ $labels.receiver }} refused a notification for good.
      - alert: McpcanaryStorageFailing
        expr: mcpcanary_database_healthy == 0 or mcpcanary_token_store_healthy == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: mcpcanary cannot write its files, so a restart would lose incidents or witnesses.
      # A broken file of a team has an incident, which goes to that team.
      - alert: McpcanaryReloadFailed
        expr: mcpcanary_config_last_reload_successful == 0 unless mcpcanary_config_main_file_successful == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: mcpcanary refused a changed configuration and runs on the earlier one.
      # A file that has never been good may have no receiver yet.
      - alert: McpcanaryFileBroken
        expr: mcpcanary_config_broken_files > 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: A file of mcpcanary's configuration has been broken for two hours. Its console names the file.
      - alert: McpcanaryOverloaded
        expr: mcpcanary_scheduler_lag_seconds > 5 or increase(mcpcanary_probes_discarded_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: mcpcanary falls behind its schedule.
      - alert: McpcanaryTrafficUnknown
        expr: count by (job, instance, region, namespace, pod) (mcpcanary_traffic_known == 0) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: mcpcanary gets no usable answer about the real traffic of {{ $value }} targets. Its status page says why.
