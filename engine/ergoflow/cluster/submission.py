"""Submits the unfinished shards of a job to SLURM, with their merge, and follows those jobs.

Each submission leaves a record beside its scripts. By that record a second submission is refused
while the first is queued, and `ergoflow status` finds the state of each shard.
"""

import itertools
import os
import shlex
import shutil
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ergoflow.cluster import slurm
from ergoflow.cluster.scripts import Request, Script, batch_scripts, folder_of
from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError, RunError, suggestion, writing
from ergoflow.job.first_plan import degree_is_free, without_plan
from ergoflow.job.job import Job
from ergoflow.job.schema import toml_text
from ergoflow.store.output import ResultsWriter
from ergoflow.store.reading import open_file, read_header
from ergoflow.store.resuming import resume

MAX_SHARDS = 10_000


def work_left(
    job: Job, request: Request, warn: Callable[[str], None]
) -> tuple[list[Script], list[int]]:
    """The scripts to queue and the shards that they run. A finished output needs none.

    This also refuses now what the cluster would refuse hours later, and warns if a later end makes
    samples start again.
    """
    most = min(max(case.samples for case in job.settings.cases), MAX_SHARDS)
    most = MAX_SHARDS if job.settings.accuracy and job.settings.flow.noisy else most
    if request.shards > most:
        raise job.error("--shards", f"{request.shards} are too many; this job can fill {most}")
    if request.output.exists() and resume(job, Shard(), request.output).finished:
        return [], []
    seconds = _next_round_seconds(job, request.output) if job.settings.accuracy else None
    if seconds is not None and not 1 < request.shards <= seconds / request.least_work:
        return batch_scripts(request, None, seconds), []
    unfinished, restarts = [], tuple[str, ...]()
    for index, path in enumerate(request.shard_files):
        resumed = resume(job, Shard(index, request.shards), path) if path.exists() else None
        if not (resumed and resumed.finished):
            unfinished.append(index)
        if resumed and not restarts:  # one shard speaks for the others
            restarts = resumed.restarts
    for warning in restarts:
        warn(warning)
    return batch_scripts(request, unfinished, seconds), unfinished


def _next_round_seconds(job: Job, output: Path) -> float:
    """The cost of the round that an output has planned for this very job, or else 0."""
    header = read_header(output) if output.exists() else None
    if not (header and (record := header.rounds) and record.rounds) or record.ending:
        return 0.0
    same = record.accuracy == job.settings.accuracy and header.settings.plans == job.settings.plans
    return record.rounds[-1].seconds if same and not record.rounds[-1].standings else 0.0


def _check_site(request: Request) -> None:
    if not shutil.which("sbatch"):
        raise RunError("sbatch is not on PATH; --dry-run prints the scripts")
    if request.mpi and request.mpi not in (offered := [*slurm.plugins(), slurm.MPIEXEC]):
        raise InputError(
            "--mpi", f"this site lacks {request.mpi!r}; {suggestion(request.mpi, offered)}"
        )
    # scontrol takes one cluster at a time.
    first = [option.split(",")[0] for option in request.clusters]
    most = int(slurm.settings(first).get("MaxArraySize", MAX_SHARDS))
    if request.shards > most:
        cause = f"this site's arrays have at most {most} elements (MaxArraySize)"
        raise InputError("--shards", f"{cause}; take fewer, with more --tasks for each")


def submit(
    job: Job, request: Request, scripts: list[Script], unfinished: list[int]
) -> list[slurm.JobId]:
    """Queue the array of unfinished shards, and the merge to start once that has succeeded."""
    _check_site(request)
    with ResultsWriter(request.output):
        if (last := Submission.read(request.output)) and last.jobs:
            last.refuse_if_queued()
        with writing(request.folder):
            request.folder.mkdir(exist_ok=True)
            # A queued job must not change when its file is edited.
            request.job_copy.write_text(
                toml_text(without_plan(job.anchored, job.given, degree_is_free(job))),
                encoding="utf-8",
            )
            for script in scripts:
                (request.folder / script.name).write_text(script.text, encoding="utf-8")
        record = Submission(request.output, [], request.shards, unfinished)
        after, where = list[str](), request.clusters
        for script in scripts:
            try:
                queued = slurm.sbatch(request.folder / script.name, script.options + after, where)
            except RunError:
                if record.jobs:
                    slurm.ask("scancel", *where, record.jobs[0].number)
                raise
            record.jobs.append(queued)
            record.write()
            after = [f"--dependency=afterok:{queued.number}", "--kill-on-invalid-dep=yes"]
            where = queued.where
    return record.jobs


# The states of a job that has ended. SLURM keeps adding others, and all of those are alive.
ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"}
HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
WORDS = {"PENDING": "queued", "CONFIGURING": "queued", "COMPLETING": "running"}


def _in_words(job: slurm.JobId, state: str, requeued: bool, reason: str) -> str:
    """A job's state as `status` shows it."""
    if state in ENDED:
        return state.lower() if state in ("CANCELLED", "FAILED") else f"failed ({state})"
    if state in HELD or (state == "PENDING" and "held" in reason.lower()):
        return f"held; run: {shlex.join(['scontrol', *job.where, 'release', job.number])}"
    word = WORDS.get(state, state.lower().replace("_", " "))
    if requeued and word in ("queued", "running"):
        return "requeued" if word == "queued" else "running, after a requeue"
    return word


@dataclass(frozen=True)
class Submission:
    """The jobs that were last submitted for an output: an array, if need be, and the merge."""

    output: Path
    jobs: list[slurm.JobId]
    shards: int
    elements: list[int]  # the shards that the array runs

    @classmethod
    def read(cls, output: Path) -> "Submission | None":
        with suppress(OSError, ValueError, TypeError):
            jobs, _, array = (folder_of(output) / "submitted").read_text().partition("\n")
            shards, *elements = map(int, array.split() or "0")
            return cls(output, list(map(slurm.JobId.parse, jobs.split())), shards, elements)
        return None

    @classmethod
    def unmerged(cls, output: Path) -> "Submission | None":
        """The last submission, unless the output has been finished since."""
        record = cls.read(output)
        return record if record and record.shards and not record._has_finished(output) else None

    @property
    def shard_files(self) -> list[Path]:
        """The files that the shards have written so far."""
        paths = (Shard(index, self.shards).output(self.output) for index in range(self.shards))
        return [path for path in paths if path.exists()]

    def write(self) -> None:
        lines = (" ".join(map(str, words)) for words in (self.jobs, [self.shards, *self.elements]))
        (folder_of(self.output) / "submitted").write_text("\n".join(lines))

    def refuse_if_queued(self) -> None:
        """Refuse to submit again while any of these jobs is in the queue, and say what to do."""
        where = self.jobs[0].where
        queued = slurm.ask(*slurm.squeue(where, "--format=%F")).split()
        if os.environ.get("SLURM_JOB_ID") == self.jobs[-1].number:
            return  # This is their merge, which queues the next round.
        if alive := [job.number for job in self.jobs if job.number in queued]:
            states = (state for (number, _), state in self._queue().items() if number in alive)
            held = next((state for state in states if state.startswith("held")), None)
            advice = f", but {held}, or else" if held else "; wait, or first run"
            cancel = shlex.join(["scancel", *where, *alive])
            raise InputError(self.output, f"it is submitted already{advice}: {cancel}")

    def _has_finished(self, path: Path) -> bool:
        """Whether a results file has been finished since this submission."""
        submitted = (folder_of(self.output) / "submitted").stat().st_mtime
        with suppress(InputError), open_file(path) as file:
            return bool(file.attrs["complete"]) and path.stat().st_mtime >= submitted
        return False

    def _queue(self) -> dict[tuple[str, str], str]:
        """The state of each job and element that SLURM still remembers."""
        columns = "--Format=ArrayJobID:20,ArrayTaskID:20,State:20,RestartCnt:20,Reason:60"
        command = slurm.squeue(self.jobs[0].where, "--array", "--states=all", columns)
        states = {}
        for line in slurm.ask_once(*command, timeout=10).splitlines():
            if len(words := line.split(maxsplit=4)) >= 4:
                number, element, state, restarts, *reason = words
                job = slurm.JobId(number, self.jobs[0].cluster)
                states[number, element] = _in_words(job, state, restarts != "0", "".join(reason))
        return states

    def table(self) -> list[list[str]]:
        """A row for each state: the elements that are in it, and the log of the first."""
        queue, folder, by_state = self._queue(), folder_of(self.output), defaultdict(list)
        gone = "failed or cancelled"
        for index in self.elements:
            done = self._has_finished(Shard(index, self.shards).output(self.output))
            state = "done" if done else queue.get((self.jobs[0].number, str(index)), gone)
            by_state[state].append(index)
        rows = [
            [f"shard {_ranges(indices)}", state, str(folder / f"shard-{indices[0]}.log")]
            for state, indices in by_state.items()
        ]
        merge = queue.get((self.jobs[-1].number, "N/A"), gone)
        return [*rows, ["merge", merge, str(folder / "merge.log")]]


def _ranges(numbers: list[int]) -> str:
    """Write rising numbers as SLURM does, such as 0-3,7."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    parts = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{part[0]}-{part[-1]}" if len(part) > 1 else str(part[0]) for part in parts)
