{{/* What all of the chart's pods have in common. */}}
{{- define "doorward.podSettings" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- $context := deepCopy .Values.podSecurityContext }}
  {{- if and .Values.programs.dataClaim $context.runAsGroup }}
  {{- /* A new volume is root's. */}}
  {{- $context = merge $context (dict "fsGroup" $context.runAsGroup "fsGroupChangePolicy" "OnRootMismatch") }}
  {{- end }}
  {{- toYaml $context | nindent 2 }}
{{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" }}
{{- with get $.Values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
{{- end }}

{{/* A container of the gateway's image, with everything that the config refers to. */}}
{{- define "doorward.container" -}}
{{- with .Values.image -}}
{{- $repository := required "image.repository is required: build the Dockerfile, push the image and name it here" .repository -}}
image: {{ ternary (print $repository "@" .digest) (print $repository ":" (.tag | default $.Chart.AppVersion)) (not (empty .digest)) | quote }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
env:
  {{- $own := dict "DOORWARD_LOG" .Values.logLevel }}
  {{- if include "doorward.runsPrograms" . }}{{ $_ := set $own "HOME" "/home/doorward" }}{{ end }}
  {{- /* The API server refuses a name that comes twice. */}}
  {{- range .Values.extraEnv }}{{ $_ := unset $own .name }}{{ end }}
  {{- range $name, $value := $own }}
  - {name: {{ $name }}, value: {{ $value }}}
  {{- end }}
  {{- with .Values.extraEnv }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- with .Values.extraEnvFrom }}
envFrom:
  {{- toYaml . | nindent 2 }}
{{- end }}
resources:
  {{- toYaml .Values.resources | nindent 2 }}
securityContext:
  {{- toYaml .Values.securityContext | nindent 2 }}
terminationMessagePolicy: FallbackToLogsOnError
{{- /* Whole folders: the kubelet never updates a file mounted by subPath. */}}
volumeMounts:
  - {name: config, mountPath: /etc/doorward, readOnly: true}
  {{- range (include "doorward.sideVolumes" (dict "root" .) | fromYamlArray) }}
  - {name: {{ .volume.name }}, mountPath: /var/run/doorward/{{ .folder }}, readOnly: true}
  {{- end }}
  {{- if include "doorward.runsPrograms" . }}
  - {name: programs-tmp, mountPath: /tmp}
  - {name: programs-home, mountPath: /home/doorward}
  - {name: programs-data, mountPath: /data}
  {{- end }}
  {{- with .Values.extraVolumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* A list of the operator's containers, as JSON. Takes `root`, `containers`, and optionally `fields` to set in each. */}}
{{- define "doorward.extraContainers" -}}
{{- $all := list -}}
{{- range .containers -}}
  {{- $container := merge (deepCopy .) ($.fields | default dict) -}}
  {{- if not (hasKey $container "securityContext") -}}
    {{- $_ := set $container "securityContext" $.root.Values.securityContext -}}
  {{- end -}}
  {{- $all = append $all $container -}}
{{- end -}}
{{- toJson $all -}}
{{- end }}

{{/* Empty before Kubernetes 1.29, where a sidecar is an ordinary container and gets SIGTERM with the gateway. */}}
{{- define "doorward.hasNativeSidecars" -}}
{{- if semverCompare ">=1.29.0-0" .Capabilities.KubeVersion.Version }}true{{ end -}}
{{- end }}

{{/* The init containers as JSON, and after them the sidecars, which Kubernetes lists there. */}}
{{- define "doorward.initContainers" -}}
{{- $all := include "doorward.extraContainers" (dict "root" . "containers" .Values.initContainers) | fromJsonArray -}}
{{- if include "doorward.hasNativeSidecars" . -}}
  {{- $sidecars := dict "root" . "containers" .Values.sidecars "fields" (dict "restartPolicy" "Always") -}}
  {{- $all = concat $all (include "doorward.extraContainers" $sidecars | fromJsonArray) -}}
{{- end -}}
{{- toJson $all -}}
{{- end }}

{{/*
The spec of a pod that runs `doorward check --live` on what the gateway would see. Takes `root`, `serviceAccountName`,
and optionally the `suffix` of the objects that hold the config.
*/}}
{{- define "doorward.checkPod" -}}
{{- $container := include "doorward.container" .root | fromYaml -}}
{{- $shared := dict -}}
{{- range $container.volumeMounts }}{{ $_ := set $shared .name true }}{{ end -}}
{{- /* A container that shares a volume with the gateway may bring a file that the config names. No other one runs. */ -}}
{{- $mounted := deepCopy $shared -}}
{{- $before := list -}}
{{- range include "doorward.initContainers" .root | fromJsonArray -}}
  {{- $shares := false -}}
  {{- range .volumeMounts }}{{ $shares = or $shares (hasKey $shared .name) }}{{ end -}}
  {{- if $shares -}}
    {{- $before = append $before . -}}
    {{- range .volumeMounts }}{{ $_ := set $mounted .name true }}{{ end -}}
  {{- end -}}
{{- end -}}
restartPolicy: Never
{{ include "doorward.podSettings" .root }}
{{- with .serviceAccountName }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- with $before }}
initContainers:
  {{- toYaml . | nindent 2 }}
{{- end }}
containers:
  {{- list (merge (dict "name" "check" "args" (list "check" "--live" "-c" "/etc/doorward/config.toml")) $container) | toYaml | nindent 2 }}
volumes:
  {{- /* Without the programs' claim, which only one pod may use. */}}
  {{- range include "doorward.volumes" (pick . "root" "suffix") | fromYamlArray }}
  {{- if hasKey $mounted .name }}
  {{- toYaml (list .) | nindent 2 }}
  {{- end }}
  {{- end }}
affinity:
  {{- with (.root.Values.affinity).nodeAffinity }}
  nodeAffinity:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- /* A claim among the extra volumes may be attached to a replica's node. */}}
  podAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - weight: 100
        podAffinityTerm:
          topologyKey: kubernetes.io/hostname
          labelSelector:
            matchLabels:
              {{- include "doorward.selector" .root | nindent 14 }}
{{- end }}

{{/* Takes `root`, and optionally the `claim` for /data and the `suffix` of the objects that hold the config. */}}
{{- define "doorward.volumes" -}}
{{- $name := print (include "doorward.fullname" .root) (.suffix | default "") -}}
{{- /* One volume for both, so that the config and the secrets taken out of it change together. */ -}}
- name: config
  projected:
    sources:
      - configMap:
          name: {{ $name }}
      - secret:
          name: {{ $name }}-config
{{- range (include "doorward.sideVolumes" . | fromYamlArray) }}
{{ toYaml (list .volume) }}
{{- end }}
{{- with .root.Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- if include "doorward.runsPrograms" .root }}
{{- $scratch := dict "sizeLimit" .root.Values.programs.sizeLimit | toJson }}
- {name: programs-tmp, emptyDir: {{ $scratch }}}
- {name: programs-home, emptyDir: {{ $scratch }}}
{{- with .claim }}
- {name: programs-data, persistentVolumeClaim: {claimName: {{ quote . }}}}
{{- else }}
- {name: programs-data, emptyDir: {{ $scratch }}}
{{- end }}
{{- end }}
{{- end }}

{{/* Empty unless an upstream has a `command`. */}}
{{- define "doorward.runsPrograms" -}}
{{- range include "doorward.upstreams" . | fromJsonArray }}{{ if .command }}true{{ end }}{{ end -}}
{{- end }}

{{/* The optional volumes, each with its folder under /var/run/doorward. Takes `root` and `suffix`, as above. */}}
{{- define "doorward.sideVolumes" -}}
{{- $values := .root.Values -}}
{{- with $values.serverSecret.existingSecret }}
- folder: server-secret
  volume: {name: server-secret, secret: {secretName: {{ quote . }}}}
{{- end }}
{{- range $index, $name := $values.secretMounts }}
- folder: secrets/{{ $name }}
  volume: {name: secret-{{ $index }}, secret: {secretName: {{ quote $name }}}}
{{- end }}
{{- with $values.caBundle.existingConfigMap }}
- folder: ca
  volume: {name: ca, configMap: {name: {{ quote . }}}}
{{- end }}
{{- if or $values.assets $values.binaryAssets }}
- folder: assets
  volume: {name: assets, configMap: {name: {{ include "doorward.fullname" .root }}{{ .suffix }}-assets}}
{{- end }}
{{- end }}

{{/* The egress rules of a pod that reads the config. */}}
{{- define "doorward.egress" -}}
- ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
{{ toYaml .Values.networkPolicy.egress }}
{{- end }}
