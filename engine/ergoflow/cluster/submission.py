"""Submit what is left of a job to SLURM."""

import shlex
import shutil
from dataclasses import dataclass

from ergoflow.cluster import slurm
from ergoflow.cluster.array_status import Record
from ergoflow.cluster.scripts import Request, Script, array_script, merge_script
from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError, RunError, suggestion, writing
from ergoflow.job.job import Job
from ergoflow.store.output import Output
from ergoflow.store.resuming import resume

MAX_SHARDS = 10_000


@dataclass(frozen=True)
class Submission:
    """The shards that are left, and the scripts for them. A finished output needs none."""

    unfinished: list[int]
    scripts: list[Script]


def plan(job: Job, request: Request) -> Submission:
    """Whatever would be refused on the cluster, hours later, is refused here."""
    most = min(max(case.samples for case in job.settings.cases), MAX_SHARDS)
    if request.shards > most:
        raise job.error("--shards", f"{request.shards} are too many; this job can fill {most}")
    if request.output.exists() and resume(job, Shard(), request.output)[1]:
        return Submission([], [])
    unfinished = [
        index
        for index, path in enumerate(request.shard_files)
        if not (path.exists() and resume(job, Shard(index, request.shards), path)[1])
    ]
    scripts = [array_script(request, unfinished)] if unfinished else []
    return Submission(unfinished, [*scripts, merge_script(request)])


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


def submit(job: Job, request: Request, plan: Submission) -> list[slurm.JobId]:
    """Queue the plan's scripts, each to start when the one before has succeeded."""
    _check_site(request)
    with Output(request.output):
        if (last := Record.read(request.output)) and last.jobs and (alive := last.alive()):
            cancel = shlex.join(["scancel", *last.jobs[0].where, *alive])
            cause = f"it is submitted already; wait, or first run: {cancel}"
            raise InputError(request.output, cause)
        with writing(request.folder):
            request.folder.mkdir(exist_ok=True)
            # A queued job must not change when its file is edited.
            request.job_copy.write_text(job.anchored.to_toml(), encoding="utf-8")
            for script in plan.scripts:
                (request.folder / script.name).write_text(script.text, encoding="utf-8")
        record = Record(request.output, [], request.shards, plan.unfinished)
        after, where = list[str](), request.clusters
        for script in plan.scripts:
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
