image:
  # Required: where you pushed the image built from the Dockerfile.
  repository: ""
  # Defaults to the chart's appVersion. A digest wins over the tag.
  tag: ""
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The same tree as config.toml. Running pods reload it, so changing it restarts nothing.
# The chart sets server.listen, server.admin_listen and server.secret, and moves every literal
# secret from here to its own Secret.
config:
  server:
    # Left unset, the gateway would start a thread for each core of the node.
    workers: 2
    # The memory limit must hold max_buffered (256 MiB), 64 KiB for each connection, and 128 MiB.
    max_connections: 6000
    # Keeps accepting calls after SIGTERM, until every proxy has dropped the pod's address.
    drain_delay: 5s
    # The pod's grace period is five seconds longer.
    drain_timeout: 25s

# The source of server.secret. By default it is generated once and kept across upgrades. That needs
# `lookup`, so name an existing Secret if you deploy with `helm template` or Argo CD.
serverSecret:
  existingSecret: ""
  # Keys of the existing Secret. The first signs; all verify.
  keys: [secret]

# Existing Secrets to mount. In `config`: {file: /var/run/doorward/secrets/SECRET/KEY}.
secretMounts: []

# Text files, by name, placed beside config.toml: widgets and public keys. In `config`: `file: NAME`.
files: {}
# Public files for widgets, as text or base64. In `config`: `assets_dir: /var/run/doorward/assets`.
assets: {}
binaryAssets: {}

# Roots to trust beside the system's: PEM text, or a key of an existing ConfigMap. Sets server.ca_file.
caBundle:
  pem: ""
  existingConfigMap: ""
  key: ca.crt

# For an endpoint with upstream.command. The pods then get a writable /tmp, home folder and /data.
programs:
  # An existing PersistentVolumeClaim to mount at /data. Without one, /data goes with its pod.
  dataClaim: ""
  # Of each volume that goes with its pod.
  sizeLimit: 1Gi

logLevel: info
extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []

replicaCount: 2
# Stops the old pods before new ones start, for a volume that only one pod may use.
recreate: false
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

resources:
  requests:
    cpu: 100m
    memory: 64Mi
  limits:
    memory: 768Mi

# "[::]" on an IPv6 or dual-stack cluster.
bindAddress: 0.0.0.0
service:
  type: ClusterIP
  port: 80
  annotations: {}

# The Ingress and the HTTPRoute take their host and paths from `config`.
routing:
  # Also claim the bare discovery paths, such as /.well-known/oauth-authorization-server, which
  # older clients read. auto: only if public_url has no path prefix.
  bareWellKnown: auto
  # More path prefixes to route, such as /health.
  extraPaths: []
ingress:
  enabled: false
  className: ""
  annotations: {}
  # The Secret with the host's certificate.
  tlsSecretName: ""
  # Prefix, ImplementationSpecific or auto. Some releases of ingress-nginx refuse a dot in a Prefix path,
  # so auto makes such paths ImplementationSpecific, unless the class is set and has no "nginx" in it.
  pathType: auto
  # Annotations that make your controller strip public_url's path prefix. Empty: ingress-nginx's.
  stripPrefixAnnotations: {}
httpRoute:
  enabled: false
  parentRefs: []
  annotations: {}

networkPolicy:
  enabled: false
  # Peers that may call the gateway. Empty: anyone.
  from: []
  # Peers that may read metrics. Empty: nobody.
  metricsFrom: []
  # Egress rules for your IdP, upstreams and Redis; DNS is added. Empty: egress is not restricted.
  egress: []

# Both need the Prometheus Operator. The rules are those of alerts.yaml.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
# dashboard.json as a ConfigMap. The label is the one that Grafana's sidecar looks for.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

fullnameOverride: ""
podAnnotations: {}
podLabels: {}
serviceAccountName: ""
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty: spread over nodes and zones where possible.
topologySpreadConstraints: []

# Together these meet the restricted Pod Security Standard.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# For `helm test`: any image with sh and curl.
testImage: curlimages/curl:8.16.0
