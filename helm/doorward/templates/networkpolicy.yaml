{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "doorward.metadata" (dict "root" .) }}
spec:
  podSelector:
    matchLabels:
      {{- include "doorward.selector" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports: [{port: http}]
      {{- with $policy.from }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "doorward.releaseLabels" $ | nindent 14 }}
              app.kubernetes.io/component: test
      {{- end }}
    {{- with $policy.metricsFrom }}
    - ports: [{port: admin}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- if $policy.egress }}
  egress:
    {{- include "doorward.egress" . | nindent 4 }}
---
{{- /* Where the namespace denies by default, `helm test` needs what the gateway needs, and the gateway. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "doorward.metadata" (dict "root" . "suffix" "test") }}
spec:
  podSelector:
    matchLabels:
      {{- include "doorward.releaseLabels" . | nindent 6 }}
      app.kubernetes.io/component: test
  policyTypes: [Egress]
  egress:
    {{- include "doorward.egress" . | nindent 4 }}
    - to:
        - podSelector:
            matchLabels:
              {{- include "doorward.selector" . | nindent 14 }}
  {{- end }}
{{- end }}
