{{- $service := .Values.service }}
apiVersion: v1
kind: Service
{{ include "doorward.metadata" (dict "root" . "labels" $service.labels "annotations" $service.annotations) }}
spec:
  {{- range $key, $value := omit $service "port" "nodePort" "labels" "annotations" }}
  {{- if $value }}
  {{ $key }}: {{ toJson $value }}
  {{- end }}
  {{- end }}
  selector:
    {{- include "doorward.selector" . | nindent 4 }}
  ports:
    - name: http
      port: {{ $service.port }}
      targetPort: http
      appProtocol: http
      {{- with $service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
