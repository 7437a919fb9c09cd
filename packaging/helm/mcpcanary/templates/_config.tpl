{{- define "mcpcanary.refuseMistakes" -}}
{{- range $key, $instead := dict "database" "persistence" "shard" "shards and replicas" -}}
  {{- if hasKey $.Values.config $key -}}
    {{- fail (printf "config.%s is set by the chart; use %s instead" $key $instead) -}}
  {{- end -}}
{{- end -}}
{{- if not (has (.Values.config.listen | default ":9788") (list ":9788" "0.0.0.0:9788" "[::]:9788")) -}}
  {{- fail "config.listen must be :9788, or [::]:9788 for IPv6; service.port sets the Service's port" -}}
{{- end -}}
{{- range $value, $key := dict "apiToken" "api_token" "adminToken" "admin_token" -}}
  {{- if and (get $.Values $value).secret (or (hasKey $.Values.config $key) (hasKey $.Values.config (print $key "_file"))) -}}
    {{- fail (printf "give %s.secret or config.%s, not both" $value $key) -}}
  {{- end -}}
{{- end -}}
{{- $hasToken := or .Values.config.api_token .Values.config.api_token_file -}}
{{- if not (or .Values.apiToken.secret $hasToken .Values.config.allow_anonymous) -}}
  {{- fail "set apiToken.secret, or config.allow_anonymous: true" -}}
{{- end -}}
{{- if and $hasToken .Values.serviceMonitor.enabled -}}
  {{- fail "Prometheus cannot read config.api_token; name its Secret in apiToken.secret instead" -}}
{{- end -}}
{{- $pods := include "mcpcanary.pods" . | int -}}
{{- if hasKey .Values.config "public" -}}
  {{- if not (has ((.Values.config.public).listen | default ":8080") (list ":8080" "0.0.0.0:8080" "[::]:8080")) -}}
    {{- fail "config.public.listen must be :8080, or [::]:8080 for IPv6; publicService.port sets the Service's port" -}}
  {{- end -}}
  {{- if gt (int .Values.shards) 1 -}}
    {{- fail "with shards, each pod's page for customers would show only its own targets; give the public targets a release of their own" -}}
  {{- end -}}
{{- end -}}
{{- $credentials := deepCopy (.Values.config.credentials | default dict) -}}
{{- range .Values.includes -}}
  {{- $_ := merge $credentials (deepCopy (.credentials | default dict)) -}}
{{- end -}}
{{- range $name, $credential := $credentials -}}
  {{- $token := or ($credential).refresh_token ($credential).refresh_token_file -}}
  {{- $eachItsOwn := contains "${POD_NAME}" (toString ($credential).refresh_token_file) -}}
  {{- if and (gt $pods 1) $token (not $eachItsOwn) -}}
    {{- fail (printf "the credential %s gives one refresh token to %d pods, and its second use would revoke it. Run one pod, put ${POD_NAME} in refresh_token_file, or leave the token out and run `mcpcanary login` in each pod" $name $pods) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{- define "mcpcanary.config" -}}
{{- include "mcpcanary.refuseMistakes" . -}}
{{- $config := deepCopy .Values.config -}}
{{- $_ := set $config "listen" ($config.listen | default ":9788") -}}
{{- $_ = set $config "database" "/var/lib/mcpcanary/mcpcanary.db" -}}
{{- if gt (int .Values.shards) 1 -}}
  {{- $_ = set $config "shard" (dict "index_from" "${POD_NAME}" "count" (int .Values.shards)) -}}
{{- end -}}
{{- range $value, $key := dict "apiToken" "api_token_file" "adminToken" "admin_token_file" -}}
  {{- $source := get $.Values $value -}}
  {{- if $source.secret -}}
    {{- $_ = set $config $key (printf "/etc/secrets/%s/%s" $source.secret $source.key) -}}
  {{- end -}}
{{- end -}}
{{- if or $config.api_token $config.api_token_file -}}
  {{- $_ = unset $config "allow_anonymous" -}}
{{- end -}}
{{- if hasKey $config "public" -}}
  {{- $_ = set $config "public" (merge ($config.public | default dict) (dict "listen" ":8080")) -}}
{{- end -}}
{{- $patterns := $config.include | default list -}}
{{- if kindIs "string" $patterns -}}
  {{- $patterns = list $patterns -}}
{{- end -}}
{{- if .Values.includes -}}
  {{- $patterns = append $patterns "team-*.yaml" -}}
{{- end -}}
{{- range .Values.includeConfigMaps -}}
  {{- $patterns = append $patterns (printf "/etc/teams/%s/*.yaml" .) -}}
{{- end -}}
{{- if $patterns -}}
  {{- $_ = set $config "include" $patterns -}}
{{- end -}}
{{- /* A pattern that matches nothing lets the daemon start before it has targets, as the package's does. */ -}}
{{- if not (or $config.targets $config.target_files $config.include) -}}
  {{- $_ = set $config "target_files" (list "targets.d/*.yaml") -}}
{{- end -}}
{{- toYaml $config -}}
{{- end -}}
