#!/bin/bash
# A SLURM of two nodes, a and b, in the folder $1, until its standard input closes. The line
# "kill b" ends that node at once, and "start b" brings it back.
#
# It authenticates nobody, so it must run under `unshare --net --mount --uts --pid`, which also ends
# every process that it started. Those namespaces are the login node. Each node has its own, and so
# its own host name, network, TMPDIR and /dev/shm. The bridge between them leads nowhere else.
#
# The site is an awkward one: see the last lines of slurm.conf, and b's TMPDIR is mounted noexec.
set -euo pipefail
cd "$1"
export SLURM_CONF=$PWD/slurm.conf PATH=$PATH:/usr/sbin
declare -A address=([login]=10.0.0.1 [a]=10.0.0.2 [b]=10.0.0.3) process

join() {  # Give these namespaces the name $1, with the interface $2.
    hostname "$1"
    ip link set lo up
    ip address add "${address[$1]}/24" dev "$2"
    ip link set "$2" up
    mount -t tmpfs tmpfs /dev/shm
    mount -t tmpfs -o "$([ "$1" = b ] && echo noexec || echo exec)" tmpfs tmp
}

if [ $# = 2 ]; then  # This is the node $2.
    until ip link show wire &> /dev/null; do sleep 0.05; done
    join "$2" wire
    slurmd -c
    sleep infinity &
    wait  # as the first process here, this shell must reap the orphans
fi

start() {
    unshare --net --mount --uts --ipc --pid --kill-child --mount-proc bash "$0" . "$1" < /dev/null &
    process[$1]=$!
    until [ "$(readlink /proc/$!/ns/net)" != "$(readlink /proc/self/ns/net)" ]; do sleep 0.05; done
    ip link add "to$!" master bridge up type veth peer name wire netns $!
    ip neighbour flush all
    until [ "$(sinfo -h -n "$1" -o %t)" = idle ]; do
        scontrol update nodename="$1" state=resume 2> /dev/null || true
        sleep 0.2
    done
}

mkdir state spool tmp plugins
ip link add bridge address 02:00:00:00:00:01 type bridge
join login bridge
for name in "${!address[@]}"; do echo "${address[$name]} $name"; done > hosts
echo "127.0.0.1 localhost" >> hosts
echo "hosts: files" | cat - <(grep -v ^hosts: /etc/nsswitch.conf) > nsswitch.conf
mount --bind hosts /etc/hosts
mount --bind nsswitch.conf /etc/nsswitch.conf
ln -s /usr/lib/*/slurm-wlm/*.so plugins  # so that a test can take one away

cat > slurm.conf << END
ClusterName=ergoflow
SlurmctldHost=login
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
PluginDir=$PWD/plugins
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool/%n
TmpFS=$PWD/tmp
SlurmctldPidFile=$PWD/controller.pid
SlurmdPidFile=$PWD/%n.pid
SlurmctldLogFile=$PWD/controller.log
SlurmdLogFile=$PWD/%n.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MessageTimeout=30
KillWait=20
ReturnToService=2
NodeName=a,b CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
KillOnBadExit=1
DefMemPerCPU=2000
MpiDefault=pmi2
MaxArraySize=10
END
slurmctld
start a
start b
echo ready
while read -r order name; do
    if [ "$order" = start ]; then start "$name"; else kill -KILL "${process[$name]}"; fi
    echo ready
done
