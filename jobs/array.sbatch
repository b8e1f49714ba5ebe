#!/bin/bash
#SBATCH --job-name=wrom
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --array=0-9
#SBATCH --signal=B:USR1@120
#SBATCH --output=%x-%A_%a.log
#SBATCH --open-mode=append
#
#   sbatch [SBATCH OPTIONS] THIS_FILE [FOLDER [DIR [OPTIONS OF wrom run]]]
#
# Task i runs the i-th *.toml of FOLDER, counted from 0 in byte order, into DIR/<its name>.
# Shortly before the time limit the run writes a checkpoint and stops.
# The job then ends with status 75; submit it again to carry on.
# The ranks start as `wrom doctor --launcher` says, or by WROM_LAUNCHER, such as "mpiexec".

# A trap interrupts `wait`, so the launcher runs in the background and is told from here.
warned='' terminated='' launcher_id=''
warn_ranks() { warned=yes; [ -z "$launcher_id" ] || kill -USR1 "$launcher_id" 2>/dev/null; }
trap warn_ranks USR1
trap 'terminated=yes; warn_ranks' TERM # SLURM may not send this one to the children of mpiexec

# The job inherits the environment of sbatch. Or set one up here: module load ..., source ...

study=studies
output=studies-out
if [ $# -gt 0 ]; then
    study=${1%/}
    output=${2:-${study%.toml}-out}
    shift $(($# > 1 ? 2 : 1))
fi

studies=("$study")
if [ -d "$study" ]; then
    mapfile -d '' studies < <(printf '%s\0' "$study"/*.toml | LC_ALL=C sort -z)
fi
count=${#studies[@]}
if [ "$SLURM_ARRAY_TASK_MAX" -lt $((count - 1)) ]; then
    echo "job: there are $count studies; --array=0-$((count - 1)) runs them all" >&2
elif [ "$SLURM_ARRAY_TASK_ID" -ge "$count" ]; then
    echo "job: there are only $count studies, so this task has nothing to do" >&2
    exit 0
fi
study=${studies[SLURM_ARRAY_TASK_ID]}
name=${study##*/}
output=$output/${name%.toml}

if ! command -v wrom >/dev/null; then
    echo "job: wrom is not on PATH; activate its environment before sbatch, or in this file" >&2
    exit 2
fi
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-${SLURM_CPUS_PER_TASK:-1}}
# srun does not inherit --cpus-per-task. Unasked for, it would put two ranks on a core's threads.
[ -z "${SLURM_CPUS_PER_TASK:-}" ] || export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK
# The ranks get this environment even after --export=NONE, and none outlives the first by long.
export SLURM_EXPORT_ENV=ALL SLURM_WAIT=${SLURM_WAIT:-60}
# Compiled kernels go where compute nodes can write, and where the next job finds them.
export WROM_JIT_CACHE=${WROM_JIT_CACHE:-${SCRATCH:-$PWD}/wrom-jit-cache}

read -ra launcher <<<"${WROM_LAUNCHER:-$(wrom doctor --launcher)}"

# This reads like 64(x3),32. SLURM_NTASKS may be unset, or stale after a requeue on fewer nodes.
IFS=, read -ra layout <<<"${SLURM_TASKS_PER_NODE:-${SLURM_NTASKS:-1}}"
ranks=0
for part in "${layout[@]}"; do
    [[ $part =~ ^([0-9]+)(\(x([0-9]+)\))?$ ]]
    ranks=$((ranks + BASH_REMATCH[1] * ${BASH_REMATCH[3]:-1}))
done
export SLURM_NTASKS=$ranks SLURM_NPROCS=$ranks
options=()
for option in "$@"; do
    # After a requeue, --force would throw away the work done so far.
    [ "$option" = --force ] && [ "${SLURM_RESTART_COUNT:-0}" -gt 0 ] || options+=("$option")
done

status=75
if [ -z "$warned" ]; then
    echo "job: ${launcher[*]} starts $ranks rank(s) on $study" >&2
    "${launcher[@]}" -n "$ranks" wrom run "$study" -o "$output" "${options[@]}" &
    launcher_id=$!
    [ -z "$warned" ] || kill -USR1 "$launcher_id"
    while kill -0 "$launcher_id" 2>/dev/null; do wait "$launcher_id"; done
    wait "$launcher_id"
    status=$?
fi
# A warning during start-up kills the launcher or the ranks before they can answer with 75.
if [ -n "$warned" ] && [ "$status" -gt 128 ]; then
    status=75
fi
exit "$status"
