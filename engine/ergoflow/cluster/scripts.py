"""The batch scripts of an array job and its merge. Only the preamble is ever read as code."""

import math
import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ergoflow.errors import InputError
from ergoflow.sampling.block import Shard

# Options of sbatch that the scripts rely on, and those that make no sense for the merge.
OURS = r"-[anto]|--(array|ntasks|time|output|signal|no-requeue|open-mode|wrap)\b(?!-)"
ARRAY_ONLY = r"-[Ncd]|--(nodes|ntasks-per-\w+|cpus-per-task|exclusive|nodelist|dependency)\b"


@dataclass(frozen=True)
class Request:
    """What a user asks of SLURM. Durations are in seconds."""

    output: Path  # absolute
    shards: int
    tasks: int
    ranks_per_trajectory: int
    time: float
    margin: float
    checkpoint_every: float
    max_requeues: int
    partition: str | None
    account: str | None
    memory: str | None
    sbatch: Sequence[str]
    preamble: Sequence[str]

    def __post_init__(self) -> None:
        if "\\" in str(self.output):
            raise InputError(self.output, "SLURM cannot write logs under a path with a backslash")
        for text in (str(self.output), *self.site_options, *self.sbatch):
            if not text.isprintable():
                raise InputError(repr(text), "a batch script cannot hold a control character")
        for option in self.sbatch:
            if not option.startswith("-"):
                raise InputError("--sbatch", f"{option!r} is no option; write --sbatch=--qos=long")
            if re.match(OURS, option):
                raise InputError("--sbatch", f"{option!r} is set by ergoflow submit itself")
        if self.margin >= self.time:
            raise InputError("--margin", "it leaves nothing of --time")

    @property
    def site_options(self) -> list[str]:
        named = {"partition": self.partition, "account": self.account, "mem": self.memory}
        return [f"--{name}={value}" for name, value in named.items() if value]

    @property
    def folder(self) -> Path:
        """For the scripts, the logs, and the job as it stood when it was submitted."""
        return self.output.with_suffix(".slurm")

    @property
    def shard_files(self) -> list[Path]:
        return [Shard(index, self.shards).output(self.output) for index in range(self.shards)]

    @property
    def job_copy(self) -> Path:
        return self.folder / "job.toml"


def _ergoflow() -> str:
    with_env = os.environ.get("ERGOFLOW_WITH_ENV")
    command = [with_env, "ergoflow"] if with_env else [sys.executable, "-P", "-m", "ergoflow"]
    return shlex.join(command)


def _head(request: Request, role: str, log: str, options: Sequence[str]) -> str:
    logs = str(request.folder).replace("%", "%%")
    common = [
        f"--job-name={request.output.stem}-{role}",
        f"--output={logs}/{log}",
        "--open-mode=append",
        f"--time={math.ceil(request.time / 60)}",
        *request.site_options,
    ]
    lines = ["#!/bin/bash"]
    for option in (*common, *options):
        # "--qos long" is two words, and "--comment=a b" is one.
        words = option.split(maxsplit=1) if re.match(r"[\w-]+\s", option) else [option]
        lines.append(f"#SBATCH {shlex.join(words)}")
    return "\n".join([*lines, "", *request.preamble, f"ergoflow=({_ergoflow()})", ""])


def shard_file(request: Request, index: str) -> str:
    """As `Shard.output` names it, for an index that the shell fills in."""
    before, after = request.output.with_suffix(""), request.output.suffix
    parts = f"{before}.shard-", f"-of-{request.shards}{after}"
    return index.join(map(shlex.quote, parts))


def array_script(request: Request, indices: Sequence[int]) -> str:
    whole = list(indices) == list(range(request.shards))
    options = [
        "--array=" + (f"0-{request.shards - 1}" if whole else ",".join(map(str, indices))),
        f"--ntasks={request.tasks}",
        f"--signal=USR1@{math.ceil(request.margin)}",
        "--requeue",
        *request.sbatch,
    ]
    return f"""{_head(request, "shard", "shard-%a.log", options)}
shard={shard_file(request, '"$SLURM_ARRAY_TASK_ID"')}
# $SLURM_JOB_ID would, in the last element, name the whole array.
element=${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID
steps() {{ "${{ergoflow[@]}}" status --steps "$shard" 2> /dev/null || echo 0; }}

before=$(steps)
srun --mpi="${{SLURM_MPI_TYPE:-pmix}}" "${{ergoflow[@]}}" run \\
    {shlex.quote(str(request.job_copy))} \\
    --output "$shard" --shard "$SLURM_ARRAY_TASK_ID/{request.shards}" \\
    --ranks-per-trajectory {request.ranks_per_trajectory} \\
    --checkpoint-every {request.checkpoint_every:.3f}s
status=$?

# Lost samples must not hold up the merge, which reports them again.
[ $status = 3 ] && exit 0
[ $status = 75 ] || exit $status
if [ "$(steps)" -le "$before" ]; then
    echo "ergoflow: this attempt made no progress; submit again with a longer --time" >&2
    exit 1
elif [ "${{SLURM_RESTART_COUNT:-0}}" -ge {request.max_requeues} ]; then
    echo "ergoflow: --max-requeues is used up; submit again to continue" >&2
elif [ "$(squeue -h -j "$element" -o %T)" = RUNNING ]; then  # and so was not cancelled
    scontrol requeue "$element"
fi
exit 75
"""


def merge_script(request: Request) -> str:
    options = ["--ntasks=1", *(o for o in request.sbatch if not re.match(ARRAY_ONLY, o))]
    shards = shard_file(request, f"{{0..{request.shards - 1}}}")
    return f"""{_head(request, "merge", "merge.log", options)}
"${{ergoflow[@]}}" merge {shards} \\
    --output {shlex.quote(str(request.output))}
"""
