#!/bin/bash
# A job's strong scaling on 1, 2, 4, ... of the allocation's tasks.
#   sbatch --export=ALL slurm/scaling.sbatch JOB.toml [options of ergoflow scaling]
# Submit it from the clone, or set ERGOFLOW_CHECKOUT. The tables and plots go to scaling-JOBID/.
#SBATCH --job-name=ergoflow-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=2:00:00
# Other jobs on the same nodes would spoil the timings.
#SBATCH --exclusive

# Load your site's modules here. With its own Firedrake, use ergoflow=(ergoflow).
checkout=${ERGOFLOW_CHECKOUT:-$SLURM_SUBMIT_DIR}
ergoflow=("$checkout/with-env" ergoflow)
source "$checkout/engine/ergoflow/cluster/batch.sh" || {
    echo "submit from ergoflow's clone, or set ERGOFLOW_CHECKOUT and give --export=ALL" >&2
    exit 2
}

exec "${ergoflow[@]}" scaling --output "scaling-$SLURM_JOB_ID" "$@"
