{{- /*
Running pods reload whatever the ConfigMap holds, so the new config is checked on copies, before Helm changes it.
A first install has no pods to protect. A rollback is not checked: Helm leaves a release whose rollback hook has failed
as pending-rollback, which bars every upgrade.
*/}}
{{- /* `helm upgrade --reuse-values` brings the defaults of the installed chart, which may lack these. */}}
{{- $check := .Values.upgradeCheck | default dict }}
{{- if dig "enabled" true $check }}
{{- $events := dict "helm.sh/hook" "pre-upgrade" }}
{{- $copy := merge (dict "helm.sh/hook-weight" "-1" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed") $events }}
apiVersion: v1
kind: ConfigMap
{{ include "doorward.metadata" (dict "root" . "suffix" "next" "annotations" $copy) }}
data:
  {{- include "doorward.configFiles" . | nindent 2 }}
---
apiVersion: v1
kind: Secret
{{ include "doorward.metadata" (dict "root" . "suffix" "next-config" "annotations" $copy) }}
type: Opaque
data:
  {{- include "doorward.secretFiles" . | nindent 2 }}
{{- if or .Values.assets .Values.binaryAssets }}
---
{{- /* Without binaryAssets, which no check reads: Helm's record of a release must fit in 1 MiB. */}}
apiVersion: v1
kind: ConfigMap
{{ include "doorward.metadata" (dict "root" . "suffix" "next-assets" "annotations" $copy) }}
data: {{ toJson .Values.assets }}
{{- end }}
{{- if and .Values.networkPolicy.enabled .Values.networkPolicy.egress }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "doorward.metadata" (dict "root" . "suffix" "check" "annotations" $copy) }}
spec:
  podSelector:
    matchLabels:
      {{- include "doorward.releaseLabels" . | nindent 6 }}
      app.kubernetes.io/component: check
  policyTypes: [Egress]
  egress:
    {{- include "doorward.egress" . | nindent 4 }}
{{- end }}
---
{{- /* A Job that fails stays for an hour, for its log. */}}
{{- $job := merge (dict "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" "helm.sh/hook-output-log-policy" "hook-failed") $events }}
{{- /* An account that this upgrade creates is not there yet. */}}
{{- $account := include "doorward.serviceAccountName" . }}
{{- if and (.Values.serviceAccount).create (not (lookup "v1" "ServiceAccount" .Release.Namespace $account)) }}
{{- $account = "" }}
{{- end }}
apiVersion: batch/v1
kind: Job
{{ include "doorward.metadata" (dict "root" . "suffix" "check" "annotations" $job) }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: {{ dig "timeoutSeconds" 180 $check | int }}
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels:
        {{- include "doorward.podLabels" (dict "root" . "component" "check") | nindent 8 }}
      {{- with mergeOverwrite dict (.Values.podAnnotations | default dict) ($check.podAnnotations | default dict) }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "doorward.checkPod" (dict "root" . "serviceAccountName" $account "suffix" "-next") | nindent 6 }}
{{- end }}
