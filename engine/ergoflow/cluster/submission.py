"""Submits the unfinished shards of a job to SLURM, and their merge."""

import shutil

from ergoflow.cluster import slurm
from ergoflow.cluster.array_status import Submission
from ergoflow.cluster.scripts import Request, batch_scripts
from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError, RunError, suggestion, writing
from ergoflow.job.job import Job
from ergoflow.store.output import ResultsWriter
from ergoflow.store.resuming import resume

MAX_SHARDS = 10_000


def unfinished_shards(job: Job, request: Request) -> list[int] | None:
    """The shards that still have work, or None if even the merged output is finished.

    This also refuses now what the cluster would refuse hours later.
    """
    most = min(max(case.samples for case in job.settings.cases), MAX_SHARDS)
    if request.shards > most:
        raise job.error("--shards", f"{request.shards} are too many; this job can fill {most}")
    if request.output.exists() and resume(job, Shard(), request.output)[1]:
        return None
    return [
        index
        for index, path in enumerate(request.shard_files)
        if not (path.exists() and resume(job, Shard(index, request.shards), path)[1])
    ]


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


def submit(job: Job, request: Request, unfinished: list[int]) -> list[slurm.JobId]:
    """Queue the array of unfinished shards, and the merge to start once that has succeeded."""
    _check_site(request)
    scripts = batch_scripts(request, unfinished)
    with ResultsWriter(request.output):
        if (last := Submission.read(request.output)) and last.jobs:
            last.refuse_if_queued()
        with writing(request.folder):
            request.folder.mkdir(exist_ok=True)
            # A queued job must not change when its file is edited.
            request.job_copy.write_text(job.anchored.to_toml(), encoding="utf-8")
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
