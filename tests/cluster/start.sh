# shellcheck shell=bash
# Starts the control plane and the node, inside the namespaces. Pods get no cgroups, so no resource limit is enforced.
here=$PWD
start() { setsid "${@:2}" >"$STATE/log/$1" 2>&1 </dev/null & }

cd "$STATE/pki" || exit
key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
openssl req -x509 "${key[@]}" -subj /CN=ca -keyout ca.key -out ca.crt 2>/dev/null
# One certificate for every server and client: this cluster lives for minutes and nothing can reach it.
openssl req -x509 "${key[@]}" -CA ca.crt -CAkey ca.key -subj /O=system:masters/CN=admin -keyout all.key -out all.crt \
  -addext basicConstraints=CA:FALSE -addext "subjectAltName=IP:$NODE_IP,IP:10.96.0.1,DNS:idp.gw.svc.cluster.local" 2>/dev/null
openssl genrsa -out sa.key 2048 2>/dev/null
{ kubectl config set-cluster c --server "https://$NODE_IP:6443" --certificate-authority "$PWD/ca.crt"
  kubectl config set-credentials u --client-certificate "$PWD/all.crt" --client-key "$PWD/all.key"
  kubectl config set-context c --cluster c --user u; kubectl config use-context c; } >/dev/null

start etcd etcd --data-dir /var/lib/etcd --logger zap --listen-client-urls http://127.0.0.1:2379 \
  --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380
start apiserver kube-apiserver --etcd-servers http://127.0.0.1:2379 --bind-address "$NODE_IP" --advertise-address "$NODE_IP" \
  --service-cluster-ip-range 10.96.0.0/16 --authorization-mode RBAC --client-ca-file ca.crt \
  --tls-cert-file all.crt --tls-private-key-file all.key --kubelet-client-certificate all.crt --kubelet-client-key all.key \
  --kubelet-preferred-address-types InternalIP --service-account-issuer "https://$NODE_IP:6443" \
  --service-account-key-file sa.key --service-account-signing-key-file sa.key
timeout 180 sh -c 'until kubectl get --raw /readyz >/dev/null 2>&1; do sleep 1; done'
start controllers kube-controller-manager --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0 \
  --service-account-private-key-file sa.key --root-ca-file ca.crt --flex-volume-plugin-dir /run/flex
start scheduler kube-scheduler --kubeconfig "$KUBECONFIG" --leader-elect=false --secure-port 0
kubectl create namespace gw >/dev/null
kubectl label namespace gw pod-security.kubernetes.io/{enforce,warn}=restricted >/dev/null
kubectl config set-context c --namespace gw >/dev/null
timeout 120 sh -c 'until kubectl get serviceaccount default >/dev/null 2>&1; do sleep 1; done'

cd "$STATE" || exit
for name in ip{,6}tables{,-save,-restore}; do ln -sf "$TOOLS/deb/usr/sbin/xtables-nft-multi" "bin/$name"; done
printf '#!/bin/sh\nexec crun --cgroup-manager=disabled "$@"\n' >bin/runtime; chmod +x bin/runtime
cat >cni/pods.conflist <<E
{"cniVersion": "0.4.0", "name": "pods", "plugins": [{"type": "ptp",
  "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "10.96.0.0/12"}]}}]}
E
cat >containerd.toml <<E
version = 2
root = "$STATE/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
[grpc]
address = "$CONTAINERD_ADDRESS"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "registry.test/pause:1"
disable_cgroup = true
disable_apparmor = true
restrict_oom_score_adj = true # no pod is to be safer from the OOM killer than the machine's own processes
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "$TOOLS/deb/usr/lib/cni"
conf_dir = "$STATE/cni"
[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options = { BinaryName = "$STATE/bin/runtime" }
E
# The sync period and the way of watching ConfigMaps are left at their defaults, so that delays are real.
cat >kubelet.yaml <<E
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
containerRuntimeEndpoint: unix://$CONTAINERD_ADDRESS
authentication: {x509: {clientCAFile: $STATE/pki/ca.crt}}
cgroupsPerQOS: false
enforceNodeAllocatable: []
protectKernelDefaults: true
oomScoreAdj: 0
maxOpenFiles: $(ulimit -Hn)
localStorageCapacityIsolation: false
evictionHard: {memory.available: 1Mi}
imageGCHighThresholdPercent: 100
volumePluginDir: /run/flex
clusterDNS: [$NODE_IP]
clusterDomain: cluster.local
E
printf 'cluster.local {\n bind %s\n kubernetes cluster.local {\n kubeconfig %s c\n }\n}\n' "$NODE_IP" "$KUBECONFIG" >Corefile
start containerd containerd --config containerd.toml
timeout 60 sh -c 'until [ -S /run/containerd.sock ]; do sleep 0.2; done'
python "$here/images.py"
start kubelet kubelet --config kubelet.yaml --kubeconfig "$KUBECONFIG" --node-ip "$NODE_IP"
start proxy kube-proxy --kubeconfig "$KUBECONFIG" --cluster-cidr 10.244.0.0/24 --oom-score-adj 0 \
  --conntrack-max-per-core 0 --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0
start dns coredns -conf Corefile
kubectl create configmap roots --from-file pki/ca.crt >/dev/null
timeout 90 sh -c 'until kubectl get node node1 >/dev/null 2>&1; do sleep 1; done'
kubectl wait --for condition=Ready node/node1 --timeout 90s
