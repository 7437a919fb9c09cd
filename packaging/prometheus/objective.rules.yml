# Burn rates of each target's objective over 30 days, by the share of time in which every user of it gets through.
# They page for outages that an incident also pages for, so load them if you page by objective.
groups:
  - name: mcpcanary-objective
    rules:
      # This is for the targets that have no `objective` of their own.
      - record: mcpcanary:error_budget:ratio
        expr: vector(1 - 0.999)
      # One series for each target, with the labels of `metric_labels`. The series and alerts below get those from it.
      - record: target:mcpcanary_error_budget:ratio
        expr: >
          topk by (target) (1, min without (instance, job, region, pod, container, endpoint) (
            1 - mcpcanary_objective_ratio
            or on (target) 0 * mcpcanary_users_success + scalar(mcpcanary:error_budget:ratio)
          ))
      # Time in maintenance counts neither for nor against a target.
      - record: target:mcpcanary_users_failure:ratio
        expr: >
          (1 - avg by (target) (mcpcanary_users_success unless on (target) mcpcanary_in_maintenance == 1))
          * on (target) group_right () (target:mcpcanary_error_budget:ratio > bool 0)
      - record: target:mcpcanary_users_failure:ratio_5m
        expr: avg_over_time(target:mcpcanary_users_failure:ratio[5m])
      - record: target:mcpcanary_users_failure:ratio_30m
        expr: avg_over_time(target:mcpcanary_users_failure:ratio[30m])
      - record: target:mcpcanary_users_failure:ratio_1h
        expr: avg_over_time(target:mcpcanary_users_failure:ratio[1h])
      - record: target:mcpcanary_users_failure:ratio_6h
        expr: avg_over_time(target:mcpcanary_users_failure:ratio[6h])
      - record: target:mcpcanary_users_failure:ratio_3d
        expr: avg_over_time(target:mcpcanary_users_failure:ratio[3d])
      # At a probe a minute, one failed probe is a sixtieth of an hour. The last line keeps that from paging.
      - alert: McpcanaryBudgetBurnsFast
        expr: >
          target:mcpcanary_users_failure:ratio_1h > 14.4 * target:mcpcanary_error_budget:ratio
          and target:mcpcanary_users_failure:ratio_5m > 14.4 * target:mcpcanary_error_budget:ratio
          and target:mcpcanary_users_failure:ratio_1h > 1.5 / 60
          unless on (target) mcpcanary_in_maintenance == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.target }} keeps users out often enough to spend its error budget in two days.'
      - alert: McpcanaryBudgetBurnsSteadily
        expr: >
          target:mcpcanary_users_failure:ratio_6h > 6 * target:mcpcanary_error_budget:ratio
          and target:mcpcanary_users_failure:ratio_30m > 6 * target:mcpcanary_error_budget:ratio
          unless on (target) mcpcanary_in_maintenance == 1
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.target }} keeps users out often enough to spend its error budget in five days.'
      - alert: McpcanaryBudgetBurnsSlowly
        expr: >
          target:mcpcanary_users_failure:ratio_3d > 1 * target:mcpcanary_error_budget:ratio
          and target:mcpcanary_users_failure:ratio_6h > 1 * target:mcpcanary_error_budget:ratio
          unless on (target) mcpcanary_in_maintenance == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.target }} keeps users out often enough to spend its error budget within the 30 days.'
