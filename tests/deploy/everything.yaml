# Every option of the chart that can be on at once, in every version of Kubernetes that it supports.
image: {digest: "sha256:0000000000000000000000000000000000000000000000000000000000000000"}
imagePullSecrets: [{name: registry}]
serverSecret: {existingSecret: signing, keys: [new, old]}
secretMounts: [upstream]
files: {card.html: "<p>card</p>"}
assets: {card.js: "export {}"}
binaryAssets: {dot.gif: R0lGODlh}
caBundle: {existingConfigMap: roots}
extraEnv: [{name: KEY, valueFrom: {secretKeyRef: {name: upstream, key: key}}}]
extraEnvFrom: [{configMapRef: {name: settings}}]
extraVolumes: [{name: more, configMap: {name: more}}]
extraVolumeMounts: [{name: more, mountPath: /more}]
autoscaling: {enabled: true}
podDisruptionBudget: {maxUnavailable: 50%}
service:
  type: LoadBalancer
  port: 8000
  annotations: {team: mcp}
  labels: {exposed: "true"}
  externalTrafficPolicy: Local
  internalTrafficPolicy: Cluster
  sessionAffinity: ClientIP
  nodePort: 30080
  loadBalancerClass: example.com/balancer
  loadBalancerSourceRanges: [203.0.113.0/24]
  ipFamilyPolicy: PreferDualStack
  ipFamilies: [IPv4, IPv6]
initContainers: [{name: fetch, image: fetch, volumeMounts: [{name: more, mountPath: /more}]}]
readinessProbe: {failureThreshold: 5}
livenessProbe: {periodSeconds: 30}
startupProbe: {failureThreshold: 60}
upgradeCheck: {timeoutSeconds: 300, podAnnotations: {sidecar.istio.io/inject: "false"}}
commonLabels: {cost-center: "42"}
serviceAccount: {create: true, annotations: {iam.example.com/role: mcp}}
routing: {extraPaths: [/health]}
ingress: {enabled: true, className: nginx, tlsSecretName: tls, annotations: {cert-manager.io/issuer: acme}}
httpRoute: {enabled: true, parentRefs: [{name: public}], annotations: {team: mcp}}
networkPolicy:
  enabled: true
  from: [{namespaceSelector: {matchLabels: {role: ingress}}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {role: monitoring}}}]
  egress: [{ports: [{port: 443}]}]
serviceMonitor: {enabled: true, labels: {release: prometheus}}
prometheusRule: {enabled: true, labels: {release: prometheus}}
grafanaDashboard: {enabled: true}
podAnnotations: {team: mcp}
podLabels: {team: mcp}
serviceAccountName: mesh
priorityClassName: high
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: edge, operator: Exists}]
affinity:
  podAntiAffinity:
    requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: kubernetes.io/hostname}]
topologySpreadConstraints: [{topologyKey: rack, maxSkew: 1, whenUnsatisfiable: DoNotSchedule}]
