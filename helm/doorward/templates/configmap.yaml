apiVersion: v1
kind: ConfigMap
{{ include "doorward.metadata" (dict "root" .) }}
data:
  {{- include "doorward.configFiles" . | nindent 2 }}
{{- if or .Values.assets .Values.binaryAssets }}
---
apiVersion: v1
kind: ConfigMap
{{ include "doorward.metadata" (dict "root" . "suffix" "assets") }}
data: {{ toJson .Values.assets }}
binaryData: {{ toJson .Values.binaryAssets }}
{{- end }}
