{{- include "doorward.refusals" . }}
{{- $server := .Values.config.server }}
{{- $drain := include "doorward.seconds" $server.drain_timeout | int }}
apiVersion: apps/v1
kind: Deployment
{{ include "doorward.metadata" (dict "root" .) }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    {{- if .Values.recreate }}
    type: Recreate
    {{- else }}
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 25%
    {{- end }}
  selector:
    matchLabels:
      {{- include "doorward.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "doorward.podLabels" (dict "root" . "component" "gateway") | nindent 8 }}
      annotations:
        {{- /* Only the keys that a reload cannot apply roll the pods. */}}
        checksum/startup-config: {{ list .Values.bindAddress $server.workers $server.max_connections | toJson | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "doorward.podSettings" . | nindent 6 }}
      {{- with include "doorward.serviceAccountName" . }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      terminationGracePeriodSeconds: {{ add $drain 5 }}
      {{- with include "doorward.initContainers" . | fromJsonArray }}
      initContainers:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      containers:
        - name: doorward
          args: [serve, -c, /etc/doorward/config.toml]
          {{- include "doorward.container" . | nindent 10 }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            {{- mergeOverwrite (dict "periodSeconds" 2 "timeoutSeconds" 2) (.Values.readinessProbe | default dict) | toYaml | nindent 12 }}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            {{- mergeOverwrite (dict "periodSeconds" 10 "timeoutSeconds" 5) (.Values.livenessProbe | default dict) | toYaml | nindent 12 }}
          {{- with .Values.startupProbe }}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            {{- toYaml . | nindent 12 }}
          {{- end }}
        {{- if and .Values.sidecars (not (include "doorward.hasNativeSidecars" .)) }}
        {{- include "doorward.extraContainers" (dict "root" . "containers" .Values.sidecars) | fromJsonArray | toYaml | nindent 8 }}
        {{- end }}
      volumes:
        {{- include "doorward.volumes" (dict "root" . "claim" .Values.programs.dataClaim) | nindent 8 }}
      {{- with .Values.affinity }}
      affinity:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "doorward.selector" $ | nindent 14 }}
        {{- end }}
        {{- end }}
