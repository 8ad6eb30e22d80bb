#!/bin/bash
# A one-node SLURM in the folder $1, until its standard input closes. It authenticates nobody, so it
# must run under `unshare --net --mount --pid`, which also ends every process that it started.
set -euo pipefail
cd "$1"
host=$(hostname -s)
mkdir state spool tmp

ip link set lo up
ip address add 127.0.0.2/8 dev lo  # with a single address, SLURM resolves no name
echo "127.0.0.1 localhost $host $(hostname)" > hosts
mount --bind hosts /etc/hosts
mount -t tmpfs tmpfs /dev/shm

cat > slurm.conf << END
ClusterName=ergoflow
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=5
SlurmUser=root
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
TmpFS=$PWD/tmp
SlurmctldPidFile=$PWD/controller.pid
SlurmdPidFile=$PWD/node.pid
SlurmctldLogFile=$PWD/controller.log
SlurmdLogFile=$PWD/node.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=20
NodeName=$host NodeAddr=127.0.0.1 CPUs=8
PartitionName=main Nodes=ALL Default=YES
END
export SLURM_CONF=$PWD/slurm.conf PATH=$PATH:/usr/sbin
slurmctld
slurmd
timeout 60 sh -c 'until [ "$(sinfo -h -o %t)" = idle ]; do sleep 0.1; done'
echo ready
cat > /dev/null
