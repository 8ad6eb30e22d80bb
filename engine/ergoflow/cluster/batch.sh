# What a batch script needs to run ergoflow. The array `ergoflow` must have its command, and the
# script must ask for a warning of its time limit with --signal=B:USR1@SECONDS.

export SLURM_EXPORT_ENV=ALL  # or srun would inherit --export=NONE, and drop the site's modules
unset SLURM_CLUSTERS "${!SQUEUE_@}"  # these could hide this job from squeue
# A script that is submitted from inside another job inherits that job's memory and CPU masks, and
# srun would take them for options. Without them it uses what this job has.
export ERGOFLOW_MEM_PER_NODE=$SLURM_MEM_PER_NODE ERGOFLOW_MEM_PER_CPU=$SLURM_MEM_PER_CPU
unset "${!SLURM_MEM_PER_@}" "${!SLURM_STEP_@}"
[ -z "$SLURM_CPU_BIND_LIST" ] || unset "${!SLURM_CPU_BIND@}"
[ -z "$SLURM_MEM_BIND_LIST" ] || unset "${!SLURM_MEM_BIND@}"
# SLURM_NTASKS may be inherited too, or be unset. This turns "32(x4),8" into 32*(4)+8.
tasks=${SLURM_TASKS_PER_NODE//(x/*(}
tasks=$((${tasks//,/+}))
warned=
trap 'warned=yes' USR1  # unheard, an early warning would end this script without a word

# launch ARGUMENTS: `ergoflow run` on the job's tasks. `mpi` may name srun's plugin, or mpiexec.
launch() {
    local how pid status
    how=${mpi:-$("${ergoflow[@]}" doctor --launcher)} || return
    if [ -n "$warned" ]; then
        echo "ergoflow: the time was up before the run began; submit with a longer --time" >&2
        return 1
    fi
    if [ "$how" = mpiexec ]; then
        "${ergoflow[@]}" run -n "$tasks" "$@" &
    else
        # The first rank to exit with 75 must not get the others killed.
        srun --mpi="$how" --ntasks="$tasks" --kill-on-bad-exit=0 "${ergoflow[@]}" run "$@" &
    fi
    pid=$!
    trap 'warned=yes; kill -USR1 $pid' USR1
    until warned=; wait $pid; status=$?; [ -z "$warned" ]; do :; done
    trap '' USR1
    return $status
}

# requeue JOB MOST: queue a job again, unless it was cancelled or has been requeued MOST times.
requeue() {
    local pause
    if [ "${SLURM_RESTART_COUNT:-0}" -ge "$2" ]; then
        echo "ergoflow: the $2 requeues are used up; submit again to continue" >&2
        return
    fi
    for pause in 0 1 2 4 8 16 32; do  # a busy controller times out
        sleep $pause
        case $(squeue -h -t all -j "$1" -o %T) in
            RUNNING) scontrol requeue "$1" && return ;;
            ?*) return ;;
        esac
    done
    echo "ergoflow: SLURM would not requeue $1. The run is saved; submit again to continue" >&2
}
