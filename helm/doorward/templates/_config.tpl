{{/*
Fills the dict `out` with `config`, the tree of config.toml, and `secrets`, the literal secrets
taken out of it, by file name. Takes `root` and `out`.
*/}}
{{- define "doorward.splitConfig" -}}
{{- $values := .root.Values -}}
{{- $config := deepCopy $values.config -}}
{{- $server := $config.server -}}

{{- range $key, $instead := dict "listen" "bindAddress" "admin_listen" "bindAddress" "secret" "serverSecret" -}}
  {{- if hasKey $server $key -}}
    {{- fail (printf "config.server.%s is set by the chart: remove it, and see the value %s" $key $instead) -}}
  {{- end -}}
{{- end -}}
{{- $_ := set $server "listen" (printf "%s:8080" $values.bindAddress) -}}
{{- $_ = set $server "admin_listen" (printf "%s:9090" $values.bindAddress) -}}

{{- $_ = set $server "secret" (dict "file" "secret.server") -}}
{{- if $values.serverSecret.existingSecret -}}
  {{- $files := list -}}
  {{- range $values.serverSecret.keys -}}
    {{- $files = append $files (dict "file" (print "/var/run/doorward/server-secret/" .)) -}}
  {{- end -}}
  {{- $_ = set $server "secret" $files -}}
{{- end -}}

{{- with $values.caBundle -}}
  {{- if gt (len (compact (list .pem .existingConfigMap $server.ca_file))) 1 -}}
    {{- fail "set only one of caBundle.pem, caBundle.existingConfigMap and config.server.ca_file" -}}
  {{- else if .pem -}}
    {{- $_ = set $server "ca_file" "ca-bundle.pem" -}}
  {{- else if .existingConfigMap -}}
    {{- $_ = set $server "ca_file" (print "/var/run/doorward/ca/" .key) -}}
  {{- end -}}
{{- end -}}

{{- /* Every place where the config takes a secret: a table, its path, and the keys in it. */ -}}
{{- $places := list (list $server "server" (list "redis_url")) -}}
{{- range $name, $provider := $config.providers -}}
  {{- with $provider.introspection -}}
    {{- $places = append $places (list . (printf "providers.%s.introspection" $name) (list "client_secret")) -}}
  {{- end -}}
{{- end -}}
{{- range $name, $endpoint := $config.endpoints -}}
  {{- with $endpoint.token_exchange -}}
    {{- $places = append $places (list . (printf "endpoints.%s.token_exchange" $name) (list "client_secret")) -}}
  {{- end -}}
  {{- $upstreams := dict (printf "endpoints.%s.upstream" $name) $endpoint.upstream -}}
  {{- range $key, $upstream := $endpoint.upstreams -}}
    {{- $_ = set $upstreams (printf "endpoints.%s.upstreams.%s" $name $key) $upstream -}}
  {{- end -}}
  {{- range $path, $upstream := $upstreams -}}
    {{- with ($upstream).token_exchange -}}
      {{- $places = append $places (list . (print $path ".token_exchange") (list "client_secret")) -}}
    {{- end -}}
    {{- with ($upstream).headers -}}
      {{- $places = append $places (list . (print $path ".headers") (keys .)) -}}
    {{- end -}}
    {{- with $variables := ($upstream).env -}}
      {{- /* An empty value turns off an inherited variable, and an empty file is no secret. */ -}}
      {{- $set := list -}}
      {{- range $variable, $value := $variables }}{{ if $value }}{{ $set = append $set $variable }}{{ end }}{{ end -}}
      {{- $places = append $places (list $variables (print $path ".env") $set) -}}
    {{- end -}}
  {{- end -}}
  {{- range $api, $entry := $endpoint.apis -}}
    {{- with $entry.headers -}}
      {{- $places = append $places (list . (printf "endpoints.%s.apis.%s.headers" $name $api) (keys .)) -}}
    {{- end -}}
  {{- end -}}
  {{- range $tool, $entry := $endpoint.tools -}}
    {{- with $entry.headers -}}
      {{- $places = append $places (list . (printf "endpoints.%s.tools.%s.headers" $name $tool) (keys .)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- $secrets := dict -}}
{{- range $place := $places -}}
  {{- $table := first $place -}}
  {{- range $key := last $place -}}
    {{- $value := get $table $key -}}
    {{- $path := printf "%s.%s" (index $place 1) $key -}}
    {{- if and (hasKey $table $key) (kindIs "string" $value) -}}
      {{- /* The hash keeps apart two paths that differ only in characters a Secret's key cannot hold. */ -}}
      {{- $file := printf "secret.%s.%s" (regexReplaceAll "[^\\w.-]" $path "_" | trunc 200) (sha256sum $path | trunc 8) -}}
      {{- $_ = set $secrets $file $value -}}
      {{- $_ = set $table $key (dict "file" $file) -}}
    {{- else if and $value (not (kindIs "map" $value)) -}}
      {{- fail (printf "config.%s must be a string, {env: NAME} or {file: PATH}" $path) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- if regexMatch "\"(url|\\w+_url|handler|openapi)\":\"\\w+://[^/\"]*@" (toJson $config) -}}
  {{- fail "a URL in config holds a user or password, which would land in the ConfigMap: send it in `headers`" -}}
{{- end -}}
{{- $_ = set .out "config" $config -}}
{{- $_ = set .out "secrets" $secrets -}}
{{- end }}

{{/* The text of config.toml. */}}
{{- define "doorward.toml" -}}
{{- $split := dict -}}
{{- include "doorward.splitConfig" (dict "root" . "out" $split) -}}
{{- $toml := toToml $split.config -}}
{{- /* toToml reports an error by returning it. */ -}}
{{- if not (contains "[server]" $toml) -}}
  {{- fail (print "config cannot be written as TOML: " $toml) -}}
{{- end -}}
{{- print (trim $toml) "\n" -}}
{{- end }}

{{/* The data of the ConfigMap that is mounted at /etc/doorward. */}}
{{- define "doorward.configFiles" -}}
config.toml: |
  {{- include "doorward.toml" . | trim | nindent 2 }}
{{- with .Values.caBundle.pem }}
ca-bundle.pem: {{ toJson . }}
{{- end }}
{{- range $name, $text := .Values.files }}
{{ quote $name }}: {{ toJson $text }}
{{- end }}
{{- end }}

{{/* The data of the Secret that is mounted beside it. */}}
{{- define "doorward.secretFiles" -}}
{{- $split := dict -}}
{{- include "doorward.splitConfig" (dict "root" . "out" $split) -}}
{{- $data := dict -}}
{{- range $file, $value := $split.secrets -}}
  {{- $_ := set $data $file (b64enc $value) -}}
{{- end -}}
{{- if not .Values.serverSecret.existingSecret -}}
  {{- /* A new server secret would end every session, so an upgrade keeps the installed one. */ -}}
  {{- $installed := lookup "v1" "Secret" .Release.Namespace (printf "%s-config" (include "doorward.fullname" .)) -}}
  {{- $_ := set $data "secret.server" (dig "data" "secret.server" "" $installed | default (randAlphaNum 64 | b64enc)) -}}
{{- end -}}
{{- toYaml $data -}}
{{- end }}

{{/* Every endpoint's `upstream` and `upstreams`, as one list in JSON. */}}
{{- define "doorward.upstreams" -}}
{{- $all := list -}}
{{- range .Values.config.endpoints -}}
  {{- $all = concat $all (list .upstream) (values (.upstreams | default dict)) -}}
{{- end -}}
{{- compact $all | toJson -}}
{{- end }}

{{/* The origins of the upstreams, APIs and handlers that the gateway connects to outside its pod, parted by spaces. */}}
{{- define "doorward.backendOrigins" -}}
{{- $urls := list -}}
{{- range include "doorward.upstreams" . | fromJsonArray }}{{ $urls = append $urls .url }}{{ end -}}
{{- range .Values.config.endpoints -}}
  {{- range .apis }}{{ $urls = append $urls .base_url }}{{ end -}}
  {{- range .tools }}{{ $urls = append $urls .handler }}{{ end -}}
{{- end -}}
{{- $proxy := .Values.config.server.proxy -}}
{{- range .Values.extraEnv }}{{ if eq .name "DOORWARD__SERVER__PROXY" }}{{ $proxy = .value | default "all" }}{{ end }}{{ end -}}
{{- $proxied := get (dict "https" (list "https") "all" (list "https" "http")) ($proxy | default "") | default list -}}
{{- $origins := list -}}
{{- range compact $urls -}}
  {{- with regexFind "^https?://[\\w.-]+(:\\d+)?(/|\\?|$)" (toString .) | trimSuffix "/" | trimSuffix "?" -}}
    {{- if not (or (has (splitList ":" . | first) $proxied) (regexMatch "//(127\\.[0-9.]+|0\\.0\\.0\\.0|localhost)(:|$)" .)) -}}
      {{- $origins = append $origins . -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- $origins | uniq | sortAlpha | join " " -}}
{{- end }}

{{/* A size such as "4MiB", or a Kubernetes quantity such as "1.5Gi", in bytes. What is neither gives 0. */}}
{{- define "doorward.bytes" -}}
{{- $text := toString . | nospace | lower | trimSuffix "b" -}}
{{- $unit := regexFind "[a-z]*$" $text -}}
{{- $units := dict "" 1 "k" 1e3 "m" 1e6 "g" 1e9 "t" 1e12 "ki" 1024 "mi" 1048576 "gi" 1073741824 "ti" 1099511627776 -}}
{{- mulf (trimSuffix $unit $text | float64) (get $units $unit | default 0) | int64 -}}
{{- end }}

{{/* A duration such as "1m 30s", in whole seconds. Templates can only parse one by adding it to a date. */}}
{{- define "doorward.seconds" -}}
{{- $start := toDate "2006-01-02" "2000-01-01" -}}
{{- sub (mustDateModify (nospace .) $start | unixEpoch) (unixEpoch $start) -}}
{{- end }}
