{{/*
What the Ingress and the HTTPRoute must route, as JSON: `host`; `prefix`, the path of public_url,
which is stripped; `paths`, which pass unchanged; and `documents`, the whole path of each endpoint's
discovery documents, which lie under those. Nothing else on the host is claimed.
*/}}
{{- define "doorward.routes" -}}
{{- $config := .Values.config -}}
{{- $url := urlParse $config.server.public_url -}}
{{- $prefix := trimSuffix "/" $url.path -}}
{{- $paths := .Values.routing.extraPaths -}}

{{- /* What follows a discovery document's name: RFC 9728 §3.1 puts the resource's whole path there. */ -}}
{{- $suffixes := compact (list $prefix) -}}
{{- if not $prefix -}}
  {{- range $config.endpoints -}}
    {{- $path := .path | default "/mcp" | trimSuffix "/" -}}
    {{- $paths = append $paths ($path | default "/") -}}
    {{- $suffixes = append $suffixes $path -}}
    {{- if .assets_dir }}{{ $paths = append $paths "/widgets" }}{{ end -}}
    {{- range .widgets }}{{ if .dir }}{{ $paths = append $paths "/widgets" }}{{ end }}{{ end -}}
    {{- range append (values (.upstreams | default dict)) . | compact -}}
      {{- if .assertion }}{{ $paths = append $paths "/.well-known/jwks.json" }}{{ end -}}
    {{- end -}}
  {{- end -}}
{{- end -}}

{{- $names := list "oauth-protected-resource" "oauth-authorization-server" "openid-configuration" -}}
{{- $documents := list -}}
{{- range $config.endpoints -}}
  {{- $endpoint := print $prefix (.path | default "/mcp" | trimSuffix "/") -}}
  {{- $resources := list $endpoint -}}
  {{- range $toolset, $_ := .toolsets }}{{ $resources = append $resources (print $endpoint "/" $toolset) }}{{ end -}}
  {{- range $resource := $resources -}}
    {{- range $names }}{{ $documents = append $documents (print "/.well-known/" . $resource) }}{{ end -}}
  {{- end -}}
{{- end -}}

{{- $bare := .Values.routing.bareWellKnown -}}
{{- if kindIs "string" $bare }}{{ $bare = not $prefix }}{{ end -}}
{{- range $suffix := ternary (list "") $suffixes $bare -}}
  {{- range $names -}}
    {{- $paths = append $paths (print "/.well-known/" . $suffix) -}}
  {{- end -}}
{{- end -}}
{{- if $config.server.openai_apps_challenge -}}
  {{- $paths = append $paths "/.well-known/openai-apps-challenge" -}}
{{- end -}}

{{- dict "host" (lower $url.hostname) "prefix" $prefix "paths" ($paths | uniq | sortAlpha) "documents" $documents | toJson -}}
{{- end }}

{{/* Empty if the HTTPRoute must leave out `timeouts`, which the standard Gateway API has had since 1.2. */}}
{{- define "doorward.routeHasTimeouts" -}}
{{- $wanted := dig "timeouts" "auto" .Values.httpRoute -}}
{{- if kindIs "bool" $wanted -}}
  {{- if $wanted }}true{{ end -}}
{{- /* Not everyone may read a CRD, so two cheaper signs come first: a kind of 1.4, and the installed route. */ -}}
{{- else if or (.Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1/BackendTLSPolicy") (not (.Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1")) -}}
  true
{{- else if contains "\"timeouts\":" ((lookup "gateway.networking.k8s.io/v1" "HTTPRoute" .Release.Namespace (include "doorward.fullname" .)).spec | toJson) -}}
  true
{{- else -}}
  {{- $definition := include "a look at the Gateway API's version, which httpRoute.timeouts=true or false avoids" . -}}
  {{- if or (eq $definition "{}") (contains "\"backendRequest\":" $definition) }}true{{ end -}}
{{- end -}}
{{- end }}

{{/* A lookup that is forbidden ends the rendering, and the error shows the template's name. So that name gives the fix. */}}
{{- define "a look at the Gateway API's version, which httpRoute.timeouts=true or false avoids" -}}
{{- lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "httproutes.gateway.networking.k8s.io" | toJson -}}
{{- end }}

{{- define "a look at the Ingress controller, which ingress.stripPrefixAnnotations or a className with nginx in it avoids" -}}
{{- (lookup "networking.k8s.io/v1" "IngressClass" "" "").items | default list | toJson -}}
{{- end }}

{{- define "doorward.ingressClass" -}}
{{- .Values.ingress.className | default (get .Values.ingress.annotations "kubernetes.io/ingress.class") -}}
{{- end }}

{{/* Whether the Ingress's controller reads ingress-nginx's annotations: yes, no, or empty if that cannot be told. */}}
{{- define "doorward.ingressIsNginx" -}}
{{- $class := include "doorward.ingressClass" . -}}
{{- if contains "nginx" $class -}}
  yes
{{- else -}}
  {{- $controllers := list -}}
  {{- $defaults := list -}}
  {{- range include "a look at the Ingress controller, which ingress.stripPrefixAnnotations or a className with nginx in it avoids" . | fromJsonArray -}}
    {{- if has $class (list "" .metadata.name) -}}
      {{- $controllers = append $controllers .spec.controller -}}
      {{- if eq (dig "annotations" "ingressclass.kubernetes.io/is-default-class" "" .metadata) "true" -}}
        {{- $defaults = append $defaults .spec.controller -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
  {{- with $defaults | default $controllers -}}
    {{- ternary "yes" "no" (contains "ingress-nginx" (join " " .)) -}}
  {{- else -}}
    {{- if contains "traefik" $class }}no{{ end -}}
  {{- end -}}
{{- end -}}
{{- end }}
