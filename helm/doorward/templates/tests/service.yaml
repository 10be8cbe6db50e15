{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: Pod
{{ include "doorward.metadata" (dict "root" . "suffix" "test-call" "annotations" $hook "labels" (dict "app.kubernetes.io/component" "test")) }}
spec:
  restartPolicy: Never
  {{- include "doorward.podSettings" . | nindent 2 }}
  {{- with include "doorward.serviceAccountName" . }}
  serviceAccountName: {{ quote . }}
  {{- end }}
  containers:
    - name: call
      image: {{ quote .Values.testImage }}
      command:
        - sh
        - -euc
        - |
          curl -fsS -m 10 -o /dev/null "$0/health"
          # A connection is enough: in a service mesh, a backend may speak only to the gateway.
          for origin in $BACKENDS; do
            error=0
            curl -s -m 10 -o /dev/null --head --insecure --noproxy '*' "$origin" || error=$?
            case $error in
              0) echo "$origin answers" ;;
              6) echo "$origin: no such host" && exit 1 ;;
              7 | 28) echo "$origin does not answer: check its port, and that network policies admit this pod" && exit 1 ;;
              *) echo "warning: $origin takes a connection, and gives no HTTP reply (curl's error $error)" ;;
            esac
          done
          # A new endpoint is unknown until the kubelet has updated the config.
          tries=90
          for path in "$@"; do
            while
              status=$(curl -sS -m 10 -o /dev/null -w '%{http_code}' -X POST -H 'Authorization: Bearer a.b.c' "$0$path")
              [ "$status" = 404 ] && [ $((tries -= 1)) -gt 0 ]
            do sleep 2; done
            echo "$path answers a forged token with $status"
            # 403 where allowed_networks leaves this pod out.
            [ "$status" = 401 ] || [ "$status" = 403 ]
          done
      args:
        - http://{{ include "doorward.fullname" . }}:{{ .Values.service.port }}
        {{- range .Values.config.endpoints }}
        - {{ .path | default "/mcp" | quote }}
        {{- end }}
      env:
        - {name: BACKENDS, value: {{ include "doorward.backendOrigins" . | quote }}}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      securityContext:
        {{- toYaml .Values.securityContext | nindent 8 }}
