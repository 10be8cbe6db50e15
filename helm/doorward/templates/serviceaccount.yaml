{{- if (.Values.serviceAccount).create }}
{{- $object := include "doorward.metadata" (dict "root" . "annotations" .Values.serviceAccount.annotations) | fromYaml }}
{{- $_ := set $object.metadata "name" (include "doorward.serviceAccountName" .) }}
apiVersion: v1
kind: ServiceAccount
{{ toYaml $object }}
automountServiceAccountToken: false
{{- end }}
