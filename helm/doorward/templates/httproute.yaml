{{- if .Values.httpRoute.enabled }}
{{- if not .Values.httpRoute.parentRefs }}
{{- fail "httpRoute.parentRefs must name a Gateway" }}
{{- end }}
{{- $routes := include "doorward.routes" . | fromJson }}
{{- $hasTimeouts := include "doorward.routeHasTimeouts" . }}
{{- /* Early versions of the Gateway API allow eight matches in a rule. */}}
{{- $rules := list }}
{{- range chunk 8 $routes.paths }}
{{- $rules = append $rules (dict "paths" .) }}
{{- end }}
{{- with $routes.prefix }}
{{- $rules = append $rules (dict "paths" (list .) "strip" true) }}
{{- end }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
{{ include "doorward.metadata" (dict "root" . "annotations" .Values.httpRoute.annotations) }}
spec:
  parentRefs:
    {{- toYaml .Values.httpRoute.parentRefs | nindent 4 }}
  hostnames: [{{ quote $routes.host }}]
  rules:
    {{- range $rules }}
    - matches:
        {{- range .paths }}
        - path: {type: PathPrefix, value: {{ quote . }}}
        {{- end }}
      {{- if .strip }}
      filters:
        - type: URLRewrite
          urlRewrite:
            path: {type: ReplacePrefixMatch, replacePrefixMatch: /}
      {{- end }}
      {{- if $hasTimeouts }}
      {{- /* Zero lifts the limit on a whole reply, which would cut streams. */}}
      timeouts: {request: 0s}
      {{- end }}
      backendRefs:
        - {name: {{ include "doorward.fullname" $ }}, port: {{ $.Values.service.port }}}
    {{- end }}
{{- end }}
