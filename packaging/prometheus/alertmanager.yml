# A route for mcpcanary's alerts, to copy into your own Alertmanager's configuration.
route:
  receiver: platform
  # Without region and cause, every region's alert about one outage is in one notification.
  group_by: [alertname, target, issuer, credential, file]
  # Regions probe up to an interval apart. If they send alerts themselves, a shorter wait can notify once for each.
  # With regions.rules.yml they arrive together, and 10s is enough.
  group_wait: 75s
  routes:
    # With `at_risk: true` on the daemon's receiver: a fault that the team can only wait for.
    - matchers: [team="search", at_risk="true"]
      receiver: search-chat
    - matchers: [team="search", severity="critical"]
      receiver: search-pager
    - matchers: [team="search"]
      receiver: search-chat
receivers:
  - name: platform
  - name: search-pager
  - name: search-chat
