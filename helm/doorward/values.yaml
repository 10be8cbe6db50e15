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

# Before an upgrade changes anything, a Job runs `doorward check --live` on the new config, with the new image and
# secrets. If the config does not load or no provider is usable, Helm fails, and the running pods never see that config.
upgradeCheck:
  enabled: true
  # For the whole Job, with the pull of the image and the start of any program. A missing Secret fails it at this limit.
  timeoutSeconds: 180
  # The Job's pod has podAnnotations, and these on top. Turn off a mesh's sidecar here if it outlives the Job.
  podAnnotations: {}

# The source of server.secret. By default it is generated once and kept across upgrades. That needs
# `lookup`, so name an existing Secret if you deploy with `helm template` or Argo CD.
serverSecret:
  existingSecret: ""
  # Keys of the existing Secret. The first signs; all verify.
  keys: [secret]

# Existing Secrets to mount. In `config`: {file: /var/run/doorward/secrets/SECRET/KEY}.
secretMounts: []

# Text files, by name, placed beside config.toml: widgets, public keys and the lock. `config` refers to them by name.
files: {}
# Public files for widgets, as text or base64. In `config`: `assets_dir: /var/run/doorward/assets`.
assets: {}
binaryAssets: {}

# Roots to trust beside the system's: PEM text, or a key of an existing ConfigMap. Sets server.ca_file.
caBundle:
  pem: ""
  existingConfigMap: ""
  key: ca.crt

# For an upstream with a `command`. The pods then get a writable /tmp, home folder and /data.
programs:
  # An existing PersistentVolumeClaim to mount at /data. Without one, /data goes with its pod.
  dataClaim: ""
  # Of each volume that goes with its pod.
  sizeLimit: 1Gi

# Containers that run beside the gateway, such as the MCP server on 127.0.0.1. From Kubernetes 1.29 on they start
# before the gateway and stop after its drain. Ports 8080 and 9090 are the gateway's.
sidecars: []
# Containers that run first. One that shares a volume with the gateway also runs before each `doorward check`.
initContainers: []

logLevel: info
# An entry here replaces the chart's own HOME or DOORWARD_LOG.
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

# Settings of the gateway's probes, such as periodSeconds and failureThreshold. The chart sets what they ask.
# By default: every 2 s, with 2 s to answer.
readinessProbe: {}
# By default: every 10 s, with 5 s to answer.
livenessProbe: {}
# By default there is none. Set one if the start is slow, as with large OpenAPI documents.
startupProbe: {}

# "[::]" on an IPv6 or dual-stack cluster.
bindAddress: 0.0.0.0
service:
  type: ClusterIP
  port: 80
  annotations: {}
  labels: {}
  # The rest go into the Service as they are, unless empty. Local keeps the caller's address.
  externalTrafficPolicy: ""
  internalTrafficPolicy: ""
  trafficDistribution: ""
  sessionAffinity: ""
  nodePort: 0
  loadBalancerClass: ""
  loadBalancerSourceRanges: []
  ipFamilyPolicy: ""
  ipFamilies: []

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
  # Lifts the controller's limit on a reply's duration. auto: if the cluster's Gateway API has that field.
  timeouts: auto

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
# On every object and pod. Selectors do not use them.
commonLabels: {}
podAnnotations: {}
podLabels: {}
# The pods' ServiceAccount. With serviceAccount.create it defaults to the release's name.
serviceAccountName: ""
serviceAccount:
  create: false
  # Such as a cloud's workload identity.
  annotations: {}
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
# Also for each sidecar and init container that has none of its own.
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

# For `helm test`: any image with sh, sleep and curl.
testImage: curlimages/curl:8.16.0
