"""Writes the batch scripts of an array job and of its merge.

All of a user's text is quoted, except the preamble, which is meant as shell code.
"""

import math
import os
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError

# The options of sbatch that a user must not set, and those that make no sense for the merge.
RESERVED = r"-[anto]|--(array|ntasks|time|output|signal|no-requeue|open-mode|wrap)\b(?!-)"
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
    site_options: Sequence[str]  # sbatch's options for the partition, account and memory
    mpi: str | None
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
            if re.match(RESERVED, option):
                raise InputError("--sbatch", f"{option!r} is set by ergoflow submit itself")
        if self.margin >= self.time:
            raise InputError("--margin", "it leaves nothing of --time")

    @property
    def clusters(self) -> list[str]:
        """The option that names the clusters to choose from, if the user gave one."""
        named = (re.fullmatch(r"(?:-M|--clusters?[= ])\s*(.+)", option) for option in self.sbatch)
        return [f"--clusters={match[1]}" for match in named if match][-1:]

    @property
    def folder(self) -> Path:
        return folder_of(self.output)

    @property
    def shard_files(self) -> list[Path]:
        return [Shard(index, self.shards).output(self.output) for index in range(self.shards)]

    @property
    def job_copy(self) -> Path:
        return self.folder / "job.toml"


@dataclass(frozen=True)
class Script:
    """A batch script. Its options go on sbatch's command line too, to override SBATCH_*."""

    name: str
    options: list[str]
    text: str


def folder_of(output: Path) -> Path:
    """The folder for a run's scripts and logs, and for its job as it was when submitted."""
    return output.with_suffix(".slurm")


def _ergoflow() -> list[str]:
    """The lines that find this very ergoflow, even under --export=NONE."""
    with_env = os.environ.get("ERGOFLOW_WITH_ENV")
    command = [with_env, "ergoflow"] if with_env else [sys.executable, "-P", "-m", "ergoflow"]
    cache = os.environ.get("ERGOFLOW_CACHE")
    exports = [f"export ERGOFLOW_CACHE={shlex.quote(cache)}"] if cache else []
    return [*exports, f"ergoflow=({shlex.join(command)})"]


def _script(request: Request, role: str, log: str, options: Sequence[str], body: str) -> Script:
    """Put a script together from its options, the command, the preamble and its body."""
    logs = str(request.folder).replace("%", "%%")
    common = [
        f"--job-name={request.output.stem}-{role}",
        f"--output={logs}/{log}",
        "--open-mode=append",
        f"--time={math.ceil(request.time / 60)}",
        *request.site_options,
    ]
    # "--qos long" is two words, and "--comment=a b" is one.
    words = [o.split(maxsplit=1) if re.match(r"[\w-]+\s", o) else [o] for o in (*common, *options)]
    head = [f"#SBATCH {shlex.join(option)}" for option in words]
    text = "\n".join(["#!/bin/bash", *head, "", *_ergoflow(), *request.preamble, body])
    name = "array.sh" if role == "shard" else "merge.sh"
    return Script(name, [word for option in words for word in option], text)


def shard_file(request: Request, index: str) -> str:
    """A shard's file as `Shard.output` names it, for an index that the shell fills in."""
    before, after = request.output.with_suffix(""), request.output.suffix
    parts = f"{before}.shard-", f"-of-{request.shards}{after}"
    return index.join(map(shlex.quote, parts))


def batch_scripts(request: Request, unfinished: Sequence[int]) -> list[Script]:
    """The scripts to queue: an array if any shard is unfinished, and then the merge."""
    array = [_array_script(request, unfinished)] if unfinished else []
    return [*array, _merge_script(request)]


def _array_script(request: Request, indices: Sequence[int]) -> Script:
    whole = list(indices) == list(range(request.shards))
    options = [
        "--array=" + (f"0-{request.shards - 1}" if whole else ",".join(map(str, indices))),
        f"--ntasks={request.tasks}",
        f"--signal=B:USR1@{math.ceil(request.margin)}",
        "--requeue",
        *request.sbatch,
    ]
    body = f"""
{Path(__file__).with_name("batch.sh").read_text()}
mpi={shlex.quote(request.mpi or "")}
shard={shard_file(request, '"$SLURM_ARRAY_TASK_ID"')}
steps() {{ "${{ergoflow[@]}}" status --steps "$shard" 2> /dev/null || echo 0; }}

before=$(steps)
launch {shlex.quote(str(request.job_copy))} \\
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
fi
# $SLURM_JOB_ID would, in the last element, name the whole array.
requeue "${{SLURM_ARRAY_JOB_ID}}_$SLURM_ARRAY_TASK_ID" {request.max_requeues}
exit 75
"""
    return _script(request, "shard", "shard-%a.log", options, body)


def _merge_script(request: Request) -> Script:
    others = (option for option in request.sbatch if not re.match(ARRAY_ONLY, option))
    shards = shard_file(request, f"{{0..{request.shards - 1}}}")
    body = f"""
"${{ergoflow[@]}}" merge {shards} \\
    --output {shlex.quote(str(request.output))}
"""
    return _script(request, "merge", "merge.log", ["--ntasks=1", *others], body)
