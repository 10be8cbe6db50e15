apiVersion: v1
kind: Secret
{{ include "doorward.metadata" (dict "root" . "suffix" "config") }}
type: Opaque
data:
  {{- include "doorward.secretFiles" . | nindent 2 }}
