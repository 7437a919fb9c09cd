# After an edit: systemctl reload mcpcanary
# Every key is described in /usr/share/doc/mcpcanary/docs/configuration.md.
# `mcpcanary init URL` prints the credential and the target for a server.
listen: 127.0.0.1:9788
database: /var/lib/mcpcanary/mcpcanary.db

# Prometheus file_sd files, read again whenever they change.
target_files: [/etc/mcpcanary/targets.d/*.yaml]

# credentials:
#   prod:
#     issuer: https://auth.example.com
#     client_id: canary
#     client_secret_file: /etc/mcpcanary/client-secret
#     scopes: [mcp:read]
#     grace_period: 8h

# targets:
#   - name: search
#     url: https://mcp.example.com/mcp
#     credential: prod

# receivers:
#   - name: oncall
#     type: slack
#     url_file: /etc/mcpcanary/slack-url
