#!/bin/bash
# One run on a large mesh over several nodes, with a group of ranks for each trajectory.
#   sbatch slurm/large-run.sbatch JOB.toml [options of ergoflow run]
# Submit it from the clone, or set ERGOFLOW_CHECKOUT. Options of sbatch win over the lines below.
#SBATCH --job-name=ergoflow
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --time=4:00:00
# The run saves within a few steps of this warning. Leave time for them, and for the write.
#SBATCH --signal=USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's modules here. With its own Firedrake, use ergoflow=(ergoflow).
ergoflow=("${ERGOFLOW_CHECKOUT:-$SLURM_SUBMIT_DIR}/with-env" ergoflow)

# Only PMIx joins the tasks into one MPI world. The group size should divide the tasks of a node.
srun --mpi=pmix "${ergoflow[@]}" run --ranks-per-trajectory 8 --checkpoint-every 20m "$@"
status=$?

# 75 means saved, with work left. A job that was cancelled is no longer RUNNING, and stays so.
if [ $status = 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ] &&
    [ "$(squeue -h -j "$SLURM_JOB_ID" -o %T)" = RUNNING ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
