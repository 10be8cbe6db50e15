{{- /* Whether a pod that started now would load the config and get ready, with the Secrets as they are now. */}}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: Pod
{{ include "doorward.metadata" (dict "root" . "suffix" "test-config" "annotations" $hook "labels" (dict "app.kubernetes.io/component" "test")) }}
spec:
  {{- include "doorward.checkPod" (dict "root" . "serviceAccountName" (include "doorward.serviceAccountName" .)) | nindent 2 }}
