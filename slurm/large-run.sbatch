#!/bin/bash
# One run on a large mesh over several nodes, with a group of ranks for each trajectory.
#   sbatch --export=ALL slurm/large-run.sbatch JOB.toml [options of ergoflow run]
# Submit it from the clone, or set ERGOFLOW_CHECKOUT. Options of sbatch win over the lines below,
# and so do variables such as SBATCH_PARTITION, which `ergoflow doctor` lists.
#SBATCH --job-name=ergoflow
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=4:00:00
# The run saves within a few steps of this warning. Leave time for them, and for the write.
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. With its own Firedrake, use ergoflow=(ergoflow).
checkout=${ERGOFLOW_CHECKOUT:-$SLURM_SUBMIT_DIR}
ergoflow=("$checkout/with-env" ergoflow)
source "$checkout/engine/ergoflow/cluster/batch.sh" || {
    echo "submit from ergoflow's clone, or set ERGOFLOW_CHECKOUT and give --export=ALL" >&2
    exit 2
}

# The group size should divide the tasks of a node.
launch --ranks-per-trajectory 8 --checkpoint-every 20m "$@"
status=$?
[ $status = 75 ] && requeue "$SLURM_JOB_ID" 50  # saved, with work left
exit $status
