#!/bin/bash
# Strong scaling on 1, 2, 4, ... of the allocation's tasks.
#   sbatch --export=ALL slurm/scaling.sbatch [options of benchmarks/scaling.py]
# Submit it from the clone, or set ERGOFLOW_CHECKOUT. The tables and plots go to scaling-JOBID/.
#SBATCH --job-name=ergoflow-scaling
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=2:00:00
# Other jobs on the same nodes would spoil the timings.
#SBATCH --exclusive

checkout=${ERGOFLOW_CHECKOUT:-$SLURM_SUBMIT_DIR}
source "$checkout/engine/ergoflow/cluster/batch.sh" || exit  # prepares srun, and counts the tasks
mpi=${mpi:-$("$checkout/with-env" ergoflow doctor --launcher)} || exit
ranks=()
for ((n = 1; n <= tasks; n *= 2)); do ranks+=("$n"); done

# 32 samples are one block for each p, so this gives each rank of the largest run twelve blocks.
"$checkout/with-env" python "$checkout/benchmarks/scaling.py" --mpi "$mpi" --ranks "${ranks[@]}" \
    --samples $((128 * tasks)) --folder "scaling-$SLURM_JOB_ID" "$@"
