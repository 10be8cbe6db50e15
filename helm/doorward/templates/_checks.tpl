{{/* Values that the schema cannot judge, and that would install something that cannot work. */}}
{{- define "doorward.refusals" -}}
{{- $server := .Values.config.server -}}
{{- if ge (include "doorward.seconds" ($server.drain_delay | default "0s") | int) (include "doorward.seconds" $server.drain_timeout | int) -}}
  {{- fail "config.server.drain_delay counts inside drain_timeout, so it must be shorter" -}}
{{- end -}}

{{- with include "doorward.memory" . | fromJson -}}
  {{- if lt .limit .budget -}}
    {{- fail (printf "resources.limits.memory (%.0fMi) is less than config.server.max_buffered (%.0fMiB), so callers could get the pod killed. Raise the limit to %.0fMi, or lower max_buffered and max_connections" .limit .budget .needed) -}}
  {{- end -}}
{{- end -}}

{{- $service := .Values.service -}}
{{- $outside := list "NodePort" "LoadBalancer" -}}
{{- $balancer := list "LoadBalancer" -}}
{{- range $key, $types := dict "externalTrafficPolicy" $outside "nodePort" $outside "loadBalancerClass" $balancer "loadBalancerSourceRanges" $balancer -}}
  {{- if and (get $service $key) (not (has $service.type $types)) -}}
    {{- fail (printf "service.%s needs service.type %s" $key (join " or " $types)) -}}
  {{- end -}}
{{- end -}}

{{- if and (.Values.serviceAccount).annotations (not .Values.serviceAccount.create) -}}
  {{- fail "serviceAccount.annotations needs serviceAccount.create" -}}
{{- end -}}

{{- $names := list "doorward" "check" -}}
{{- range $container := concat (.Values.initContainers | default list) (.Values.sidecars | default list) -}}
  {{- if has .name $names -}}
    {{- fail (printf "the container name %s is taken: choose another in sidecars or initContainers" .name) -}}
  {{- end -}}
  {{- $names = append $names .name -}}
  {{- range .ports -}}
    {{- if or (has (int .containerPort) (list 8080 9090)) (has .name (list "http" "admin")) -}}
      {{- fail (printf "the ports 8080 (http) and 9090 (admin) are the gateway's: give %s another number and name" $container.name) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* Values that may be meant, but often are not. Each warning is a paragraph of the notes. */}}
{{- define "doorward.warnings" -}}
{{- $replicas := ternary .Values.autoscaling.maxReplicas .Values.replicaCount .Values.autoscaling.enabled | int }}
{{- if gt $replicas 1 }}
{{- if include "doorward.runsPrograms" . }}

WARNING: Each of up to {{ $replicas }} replicas starts its own copy of a program on stdio, and a user's calls go to any of them.
If the program keeps state or asks the client questions, run one replica, with replicaCount=1 and recreate=true.
{{- end }}
{{- $isLocal := false }}
{{- $isSse := false }}
{{- range include "doorward.upstreams" . | fromJsonArray }}
{{- $isLocal = or $isLocal (regexMatch "^https?://(127\\.|localhost\\b|\\[::1\\])" (.url | default "")) }}
{{- $isSse = or $isSse (eq (.transport | default "") "sse") }}
{{- end }}
{{- if and $isLocal .Values.sidecars }}

WARNING: Each of up to {{ $replicas }} replicas has its own sidecar, and a session's calls go to any of them.
If that server keeps sessions or other state, make it stateless, or run one replica, with replicaCount=1.
{{- end }}
{{- if $isSse }}

WARNING: Each of up to {{ $replicas }} replicas has its own HTTP+SSE connection for a user, whose calls go to any of them.
If that server keeps state or asks the client questions, run one replica, with replicaCount=1.
{{- end }}
{{- end }}

{{- with include "doorward.memory" . | fromJson }}
{{- if lt .limit .needed }}

WARNING: Under full load the gateway may need {{ int .needed }}Mi, and resources.limits.memory is {{ int .limit }}Mi.
Raise it, or lower config.server.max_buffered and max_connections.
{{- end }}
{{- end }}

{{- if and .Values.httpRoute.enabled (not (include "doorward.routeHasTimeouts" .)) }}

WARNING: The HTTPRoute has no `timeouts`, which the standard Gateway API has had since 1.2.
Turn off your controller's limit on a reply's duration, or it will cut long calls and streams.
{{- end }}

{{- $prefix := (include "doorward.routes" . | fromJson).prefix }}
{{- if and .Values.ingress.enabled $prefix (not .Values.ingress.stripPrefixAnnotations) (not (include "doorward.ingressIsNginx" .)) }}

WARNING: The Ingress strips {{ $prefix }} as ingress-nginx does. For another controller, set ingress.stripPrefixAnnotations.
{{- end }}
{{- end }}

{{/* In MiB, as JSON: the memory `limit`, the `budget` for requests, and all that is `needed`. Empty without a limit. */}}
{{- define "doorward.memory" -}}
{{- $server := .Values.config.server -}}
{{- $memory := dict -}}
{{- with include "doorward.bytes" ((.Values.resources).limits).memory | int64 -}}
  {{- /* The gateway's own defaults. */ -}}
  {{- $largest := max (include "doorward.bytes" ($server.max_request_size | default "4MiB")) (include "doorward.bytes" ($server.max_response_size | default "32MiB")) -}}
  {{- $budget := include "doorward.bytes" ($server.max_buffered | default (max 268435456 (mul 8 $largest))) | int64 -}}
  {{- $needed := add $budget (mul ($server.max_connections | default 16384) 65536) 134217728 -}}
  {{- $memory = dict "limit" (divf . 1048576) "budget" (divf $budget 1048576) "needed" (divf $needed 1048576 | ceil) -}}
{{- end -}}
{{- toJson $memory -}}
{{- end }}
