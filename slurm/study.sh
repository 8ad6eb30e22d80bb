#!/bin/bash
# The paper's study as two array jobs, each with its merge. Run this on a login node, in the folder
# that is to hold the results. It is no batch script: ergoflow submit writes those.
#
# Arguments go on to ergoflow submit, and win over the ones below:
#   slurm/study.sh --partition short --account my-project
# If anything fails, run it again: only what is left is submitted.
set -euo pipefail

# In a copy of this script, name the clone here, or set ERGOFLOW_CHECKOUT.
checkout=${ERGOFLOW_CHECKOUT:-$(dirname "$(readlink -f "$0")")/..}

for job in exp1-forced exp2-cavity; do
    # A shard of 250 samples is 8 blocks for each of the 9 cases, enough to keep 8 ranks busy.
    "$checkout/with-env" ergoflow submit "$checkout/jobs/$job.toml" --output "$job.h5" \
        --shards 4 --tasks 8 --time 30m "$@"
done

echo "when both are merged: ergoflow report exp1-forced.h5 exp2-cavity.h5 -o report"
