{{/* Leaves room for the longest suffix within the 63 characters of a name. */}}
{{- define "doorward.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-doorward" .Release.Name) (contains "doorward" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 51 | trimSuffix "-" -}}
{{- end }}

{{- define "doorward.releaseLabels" -}}
app.kubernetes.io/name: doorward
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The component keeps the pods of the upgrade's check and of `helm test` out of the Service. */}}
{{- define "doorward.selector" -}}
{{ include "doorward.releaseLabels" . }}
app.kubernetes.io/component: gateway
{{- end }}

{{/* An object's metadata. Takes `root`, and optionally `suffix`, `labels` and `annotations`. */}}
{{- define "doorward.metadata" -}}
{{- $labels := dict
  "app.kubernetes.io/version" .root.Chart.AppVersion
  "app.kubernetes.io/managed-by" .root.Release.Service
  "helm.sh/chart" (print "doorward-" (.root.Chart.Version | replace "+" "_"))
-}}
{{- $labels = mergeOverwrite $labels (.root.Values.commonLabels | default dict) (include "doorward.releaseLabels" .root | fromYaml) -}}
metadata:
  name: {{ include "doorward.fullname" .root }}{{ with .suffix }}-{{ . }}{{ end }}
  namespace: {{ .root.Release.Namespace | quote }}
  labels:
    {{- mergeOverwrite $labels (.labels | default dict) | toYaml | nindent 4 }}
  {{- with .annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{/* The labels of a pod template. Takes `root` and `component`. */}}
{{- define "doorward.podLabels" -}}
{{- $own := set (include "doorward.releaseLabels" .root | fromYaml) "app.kubernetes.io/component" .component -}}
{{- mergeOverwrite dict (.root.Values.commonLabels | default dict) (.root.Values.podLabels | default dict) $own | toYaml -}}
{{- end }}

{{/* Empty for the namespace's default. */}}
{{- define "doorward.serviceAccountName" -}}
{{- .Values.serviceAccountName | default (ternary "" (include "doorward.fullname" .) (not (.Values.serviceAccount).create)) -}}
{{- end }}
