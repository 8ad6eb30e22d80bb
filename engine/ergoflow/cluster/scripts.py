"""Writes the batch scripts of an array job and of its merge.

For a job with [accuracy], an array is one round. The script that merges it then runs the rounds
that are too small for an array, and submits the next that is not. With one shard, it runs them all.

All of a user's text is quoted, except the preamble, which is meant as shell code.
"""

import math
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ergoflow.cluster import local
from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError

# The options of sbatch that a user must not set, and those that make no sense for the merge.
RESERVED = r"-[anto]|--(array|ntasks|time|output|signal|no-requeue|open-mode|wrap)\b(?!-)"
ARRAY_ONLY = r"-[Ncd]|--(nodes|ntasks-per-\w+|cpus-per-task|exclusive|nodelist|dependency)\b"
FUNCTIONS = Path(__file__).with_name("batch.sh")
LARGER_ROUND = 76  # the status of `run --largest-round`, once it has planned a larger one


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
    least_work: float = 60.0  # a round of [accuracy] gets no more ranks than have so much each
    again: Sequence[str] = ()  # the options of `submit`, with which a merge queues the next round

    def __post_init__(self) -> None:
        if "\\" in str(self.output):
            raise InputError(self.output, "SLURM cannot write logs under a path with a backslash")
        for text in (str(self.output), *self.site_options, *self.sbatch):
            if not text.isprintable():
                raise InputError(repr(text), "a batch script cannot contain a control character")
        for option in self.sbatch:
            if not option.startswith("-"):
                raise InputError("--sbatch", f"{option!r} is no option; write --sbatch=--qos=long")
            if re.match(RESERVED, option):
                raise InputError("--sbatch", f"{option!r} is set by ergoflow submit itself")
        if self.margin >= self.time:
            raise InputError("--margin", "it leaves nothing of --time")

    def tasks_for(self, core_seconds: float) -> int:
        """The tasks of each shard, in whole groups, that a round of this cost can keep busy."""
        size = self.ranks_per_trajectory
        return min(
            self.tasks, size * max(1, int(core_seconds / self.least_work / self.shards / size))
        )

    def options_for(self, tasks: int) -> list[str]:
        """sbatch's options for so many tasks. The user's own layout is for the full number."""
        others = (option for option in self.sbatch if not re.match(ARRAY_ONLY, option))
        return [f"--ntasks={tasks}", *(self.sbatch if tasks == self.tasks else others)]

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
    command = [with_env, "ergoflow"] if with_env else list(local.ERGOFLOW)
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


def batch_scripts(
    request: Request, unfinished: Sequence[int] | None, round_seconds: float | None = None
) -> list[Script]:
    """The scripts to queue: an array if any shard is unfinished, and then the merge.

    A job with [accuracy] gives the cost of its next round. If that round takes no shards,
    `unfinished` is None.
    """
    if round_seconds is None:
        tasks, last = request.tasks, _merge_script(request)
    else:
        tasks = request.tasks_for(round_seconds)
        own = tasks if request.shards == 1 else request.ranks_per_trajectory
        last = _rounds_script(request, own, merges=unfinished is not None)
    return [_array_script(request, unfinished, tasks), last] if unfinished else [last]


def _time_limit_options(request: Request) -> list[str]:
    return [f"--signal=B:USR1@{math.ceil(request.margin)}", "--requeue"]


def _attempt(request: Request, output: str, option: str) -> str:
    """The lines that run the job until it ends or the time is up, and leave `status`."""
    return f"""mpi={shlex.quote(request.mpi or "")}
output={output}
steps() {{ "${{ergoflow[@]}}" status --steps "$output" 2> /dev/null || echo 0; }}

before=$(steps)
launch {shlex.quote(str(request.job_copy))} \\
    --output "$output" {option} \\
    --ranks-per-trajectory {request.ranks_per_trajectory} \\
    --checkpoint-every {request.checkpoint_every:.3f}s
status=$?"""


def _requeue(request: Request, job: str) -> str:
    """The lines that end a script, and queue it again if it has stopped at its time limit."""
    return f"""[ $status = 75 ] || exit $status
if [ "$(steps)" = "$before" ]; then
    echo "ergoflow: this attempt made no progress; submit again with a longer --time" >&2
    exit 1
fi
requeue "{job}" {request.max_requeues}
exit 75"""


def _array_script(request: Request, indices: Sequence[int], tasks: int) -> Script:
    whole = list(indices) == list(range(request.shards))
    array = "--array=" + (f"0-{request.shards - 1}" if whole else ",".join(map(str, indices)))
    first, *others = request.options_for(tasks)
    output = shard_file(request, '"$SLURM_ARRAY_TASK_ID"')
    # $SLURM_JOB_ID would, in the last element, name the whole array.
    element = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
    body = f"""
{FUNCTIONS.read_text()}
{_attempt(request, output, f'--shard "$SLURM_ARRAY_TASK_ID/{request.shards}"')}

# Lost samples must not block the merge, which reports them again.
[ $status = 3 ] && exit 0
{_requeue(request, element)}
"""
    options = [array, first, *_time_limit_options(request), *others]
    return _script(request, "shard", "shard-%a.log", options, body)


def _merge(request: Request) -> str:
    shards = shard_file(request, f"{{0..{request.shards - 1}}}")
    return f""""${{ergoflow[@]}}" merge {shards} \\
    --output {shlex.quote(str(request.output))}"""


def _merge_script(request: Request) -> Script:
    others = (option for option in request.sbatch if not re.match(ARRAY_ONLY, option))
    return _script(request, "merge", "merge.log", ["--ntasks=1", *others], f"\n{_merge(request)}\n")


def _rounds_script(request: Request, tasks: int, merges: bool) -> Script:
    """The script that merges a round, runs those that suit its own tasks, and submits the next."""
    size = request.ranks_per_trajectory
    is_full = request.shards == 1 and tasks == request.tasks
    largest = request.least_work * max(request.shards * size, tasks + size)
    limit = "" if is_full else f"--largest-round {largest!r}"
    merge = f"""{_merge(request)}
status=$?
[ $status = 75 ] || exit $status  # 75: the merge has planned another round
"""
    again = shlex.join([str(request.job_copy), "--output", str(request.output), *request.again])
    body = f"""
{FUNCTIONS.read_text()}
cores=$(nproc --all)
export ERGOFLOW_RANKS_ON_A_NODE=$(({request.tasks} < cores ? {request.tasks} : cores))
{merge if merges else ""}
{_attempt(request, shlex.quote(str(request.output)), limit)}

if [ $status = {LARGER_ROUND} ]; then
    "${{ergoflow[@]}}" submit {again} && exit 0
    echo "ergoflow: this job could not queue the next round; give the same submit command again" >&2
    exit 75
fi
{_requeue(request, "$SLURM_JOB_ID")}
"""
    first, *others = request.options_for(tasks)
    options = [first, *_time_limit_options(request), *others]
    return _script(request, "merge", "merge.log", options, body)
