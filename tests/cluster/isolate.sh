# shellcheck shell=bash
# Sourced by PID 1 of the cluster's namespaces. It sees to it that nothing in them can change the machine or leave it.
[ $$ = 1 ] || exit 1
trap 'exit 130' INT TERM
hostname node1

# The node's address and the Services' range. There is no route out.
ip link set lo up
ip address add "$NODE_IP/32" dev lo
ip route add 10.96.0.0/16 dev lo src "$NODE_IP"

# A fresh /sys shows this network. The kubelet needs to see cgroups, so it gets them read-only.
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /sys/fs/cgroup
for name in cpu cpuacct cpuset memory devices freezer blkio pids; do
  mkdir "/sys/fs/cgroup/$name"
  mount -t cgroup -o "$name" cgroup "/sys/fs/cgroup/$name"
  mount -o remount,bind,ro "/sys/fs/cgroup/$name"
done
# Paths that the kubelet and containerd have built in.
for folder in /run /var/lib /var/log; do mount -t tmpfs tmpfs "$folder"; done
# The kubelet would set these for the whole machine. It gets private files instead.
for pair in vm/overcommit_memory=1 vm/panic_on_oom=0 kernel/panic=10 kernel/panic_on_oops=1 \
  kernel/keys/root_maxkeys=1000000 kernel/keys/root_maxbytes=25000000; do
  file=$(mktemp -p /run)
  echo "${pair#*=}" >"$file"
  mount --bind "$file" "/proc/sys/${pair%=*}"
done
# Nor need it read the machine's kernel log.
mount --bind /dev/null /dev/kmsg
echo "nameserver $NODE_IP" >/run/resolv.conf
mount --bind /run/resolv.conf /etc/resolv.conf
# Only within this namespace: unshare has cut the tie to the machine's mounts.
mount --make-rshared /
