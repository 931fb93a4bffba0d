#!/usr/bin/env bash
# A real one-node Slurm on loopback, for tests. Needs root, and Debian's slurmctld, slurmd,
# slurm-client and munge.
#
#   cluster/one-node-slurm.sh start DIR     then: export SLURM_CONF=DIR/slurm.conf
#   cluster/one-node-slurm.sh stop DIR
set -euo pipefail
[[ $# == 2 && $1 =~ ^(start|stop)$ ]] || { echo "usage: $0 start|stop DIR" >&2; exit 2; }
mkdir -p "$2"
dir=$(realpath "$2")
export SLURM_CONF=$dir/slurm.conf

within_30s() {
  local end=$((SECONDS + 30))
  until "$@"; do
    ((SECONDS < end)) || return 1
    sleep 0.1
  done
}
has_no_jobs() { [[ -z $(timeout 10 squeue --noheader) ]]; }
has_ended() { ! grep -qsE '^State:\s+[^Z[:space:]]' "/proc/$1/status"; }  # a zombie has
is_idle() { [[ $(sinfo --noheader --format=%t 2>/dev/null) == idle ]]; }

if [[ $1 == stop ]]; then
  # Jobs and daemons write to DIR as they end, so wait for each: the caller may remove it next.
  if [[ -f $dir/slurmctld.pid ]] && timeout 10 scancel --user="$(id -un)"; then
    within_30s has_no_jobs || true
  fi
  for daemon in slurmd slurmctld munged; do
    if pid=$(cat "$dir/$daemon.pid" 2>/dev/null) && kill "$pid"; then
      within_30s has_ended "$pid" || kill -KILL "$pid"
    fi
  done
  exit 0
fi

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }
chmod 755 "$dir"
mkdir -p "$dir/state" "$dir/spool"
(umask 077; head -c 128 /dev/urandom > "$dir/munge.key")
munged --force --key-file="$dir/munge.key" --socket="$dir/munge.socket" \
  --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munged.seed"

cat > "$SLURM_CONF" <<CONF
ClusterName=reachstudy
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=2
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
slurmctld
slurmd -N localhost
within_30s is_idle && exit
echo "Slurm did not start; see $dir/slurmctld.log and $dir/slurmd.log" >&2
exit 1
