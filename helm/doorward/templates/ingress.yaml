{{- if .Values.ingress.enabled }}
{{- $values := .Values.ingress }}
{{- $routes := include "doorward.routes" . | fromJson }}

{{- /* Streams pass unbuffered and may last; the gateway bounds request bodies itself. */}}
{{- $annotations := mergeOverwrite (dict
  "nginx.ingress.kubernetes.io/proxy-buffering" "off"
  "nginx.ingress.kubernetes.io/proxy-request-buffering" "off"
  "nginx.ingress.kubernetes.io/proxy-body-size" "0"
  "nginx.ingress.kubernetes.io/proxy-read-timeout" "3600"
) $values.annotations }}

{{- /* Some releases of ingress-nginx refuse a dot in a Prefix path, and take ImplementationSpecific as a prefix. */}}
{{- $class := include "doorward.ingressClass" . }}
{{- $mayBeNginx := and (eq $values.pathType "auto") (or (not $class) (contains "nginx" $class)) }}
{{- $usualType := ternary "Prefix" $values.pathType (eq $values.pathType "auto") }}
{{- $paths := $routes.paths }}
{{- /* The cluster's default controller may be one that takes ImplementationSpecific as an exact path. */}}
{{- if and $mayBeNginx (not $class) }}
{{- $paths = concat $paths $routes.documents | uniq | sortAlpha }}
{{- end }}
{{- $ingresses := list (dict "annotations" $annotations "paths" $paths "pathType" $usualType) }}

{{- /* A rewrite applies to a whole Ingress and must spare the well-known paths, so it gets its own. */}}
{{- with $routes.prefix }}
{{- $stripping := dict "suffix" "prefix" "paths" (list .) "pathType" $usualType }}
{{- $strip := deepCopy $values.stripPrefixAnnotations }}
{{- if not $strip }}
{{- if eq (include "doorward.ingressIsNginx" $) "no" }}
{{- fail (printf "public_url has the path %s, and the chart knows only how ingress-nginx strips one. Use httpRoute, or set ingress.stripPrefixAnnotations: for Traefik, traefik.ingress.kubernetes.io/router.middlewares, naming a stripPrefix Middleware" .) }}
{{- end }}
{{- $strip = dict "nginx.ingress.kubernetes.io/use-regex" "true" "nginx.ingress.kubernetes.io/rewrite-target" "/$2" }}
{{- $_ := set $stripping "paths" (list (print (regexQuoteMeta .) "(/|$)(.*)")) }}
{{- $_ = set $stripping "pathType" "ImplementationSpecific" }}
{{- end }}
{{- /* Only one Ingress may own the certificate. */}}
{{- $shared := omit $annotations "cert-manager.io/issuer" "cert-manager.io/cluster-issuer" "kubernetes.io/tls-acme" }}
{{- $ingresses = append $ingresses (set $stripping "annotations" (merge $strip $shared)) }}
{{- end }}

{{- range $ingress := $ingresses }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
{{ include "doorward.metadata" (dict "root" $ "suffix" .suffix "annotations" .annotations) }}
spec:
  {{- with $values.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with $values.tlsSecretName }}
  tls:
    - hosts: [{{ quote $routes.host }}]
      secretName: {{ quote . }}
  {{- end }}
  rules:
    - host: {{ quote $routes.host }}
      http:
        paths:
          {{- range .paths }}
          - path: {{ quote . }}
            {{- /* Annotations that strip a prefix are another controller's, or come with their own type. */}}
            {{- $isRefused := and $mayBeNginx (not $ingress.suffix) (regexMatch "[^-A-Za-z0-9/_]" .) }}
            pathType: {{ ternary "ImplementationSpecific" $ingress.pathType $isRefused }}
            backend:
              service:
                name: {{ include "doorward.fullname" $ }}
                port: {name: http}
          {{- end }}
{{- end }}
{{- end }}
