#!/bin/bash
# A Cu-Au campaign through a real SLURM, with PostgreSQL and two daemon workers.
#
#     apt-get install slurmctld slurmd slurm-client munge postgresql iproute2
#     benchmarks/slurm_campaign.sh OUT        # as root, with csplattice and verdi on PATH
#
# The relaxer is `vasp` with the tests' stand-in executable, so no energy is DFT. The stand-in hangs on Au2Cu until
# SLURM cancels it. Fits and searches go through the queue too.
#
# Everything runs in namespaces of its own: loopback is the only network, and no process outlives the script.
set -euo pipefail
out=$(realpath -m "${1:?a folder for the results}")
repo=$(realpath "$(dirname "$0")/..")

if [ $$ -ne 1 ]; then
    exec unshare --net --uts --pid --fork --mount-proc --kill-child bash "$0" "$out"
fi
hostname localhost
ip link set lo up
# SLURM resolves names only if some address other than 127.0.0.1 is configured.
ip address add 127.0.0.2/8 dev lo

work=$(mktemp -d)
chmod 755 "$work"
mkdir -p "$out" "$work"/{state,spool,postgres}
cd "$work"
export AIIDA_PATH=$work SLURM_CONF=$work/slurm.conf
postgres_bin=$(find /usr/lib/postgresql -name pg_ctl -printf '%h\n' | sort -V | tail -1)
as_postgres() { LC_ALL=C runuser -u postgres -- "$postgres_bin/$1" "${@:2}"; }

finish() {
    set +e
    verdi daemon stop
    scontrol shutdown
    as_postgres pg_ctl --pgdata postgres --mode fast stop
    cp ./*.log .aiida/daemon/log/* "$out"
    cd / && rm -rf "$work"
}
trap 'finish > /dev/null 2>&1' EXIT
trap 'exit 130' INT TERM

start_slurm() {
    cat > slurm.conf <<CONF
ClusterName=csplattice
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=localhost Default=YES State=UP
CONF
    mungekey --create --keyfile munge.key
    munged --force --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munge.pid" \
        --log-file "$work/munge.log" --seed-file "$work/munge.seed"
    slurmctld
    slurmd
    timeout 120 bash -c 'until [ "$(sinfo --noheader --format=%t)" = idle ]; do sleep 1; done'
    sinfo --version
}

start_postgres() {
    chown postgres postgres
    as_postgres initdb --pgdata postgres --encoding UTF8 --auth trust > /dev/null
    as_postgres pg_ctl --pgdata postgres --log postgres/log --options "-k $work/postgres" --wait start > /dev/null
    as_postgres createdb --host localhost aiida
    as_postgres postgres --version
}

set_up_profile() {
    verdi profile setup core.psql_dos -n --profile-name slurm --broker core.zeromq --set-as-default \
        --email slurm@localhost --first-name A --last-name B --institution C \
        --database-hostname localhost --database-username postgres --database-password unused --database-name aiida \
        --repository-uri "file://$work/repository"
    verdi config set daemon.timeout 60
    cat > set_up.py <<PYTHON
import sys
from aiida import orm
from support.vasp_setup import stand_in_code, upload_family

cluster = orm.Computer("cluster", "localhost", "", "core.local", "core.slurm", "$work/scratch").store()
cluster.set_default_mpiprocs_per_machine(1)
cluster.set_minimum_job_poll_interval(2)
cluster.configure(safe_interval=0, use_login_shell=False)
orm.InstalledCode(computer=cluster, filepath_executable=sys.executable, label="python").store()
stand_in_code("$work", "slow:Au2Cu", computer=cluster)
upload_family("$work")
PYTHON
    PYTHONPATH=$repo/tests verdi run set_up.py
}

start_slurm
start_postgres
set_up_profile
cat > campaign.yaml <<'YAML'
elements: [Cu, Au]
lattice: fcc
label: slurm
protocol: fast
max_atoms: 4
budget: 10
batch: 3
reference: Au2Cu.extxyz
compute: {when: always, code: python@cluster}
relaxer:
  name: vasp
  code: stand-in@cluster
  options: {resources: {num_machines: 1}, max_wallclock_seconds: 120}
  by_size:
    - {from_atoms: 3, options: {max_wallclock_seconds: 60}}
YAML
python -c '
from ase.build import bulk
cell = bulk("Au", "fcc", a=3.9).repeat((1, 1, 3))
cell.symbols[0] = "Cu"
cell.write("Au2Cu.extxyz")'

verdi daemon start 2
csplattice run campaign.yaml --submit
began=$SECONDS
until csplattice status slurm --json > "$out/status.json" && ! grep -q '"state": *"running"' "$out/status.json"; do
    [ $((SECONDS - began)) -lt 3600 ] || break
    sleep 30
done

csplattice status slurm
verdi daemon status
echo "Campaign: $((SECONDS - began)) s. SLURM jobs by state and limit in minutes:"
grep -o 'JobState=[A-Z]*\|TimeLimit=[A-Z0-9]*' jobs.log | paste - - | sort | uniq -c
grep -q '"state": *"finished"' "$out/status.json"
csplattice report slurm --out "$out"
