"""Submit what is left of a job to SLURM."""

import getpass
import subprocess
from dataclasses import dataclass

from ergoflow.cluster.scripts import Request, array_script, merge_script
from ergoflow.errors import InputError, RunError, writing
from ergoflow.job.job import Job
from ergoflow.sampling.block import Shard
from ergoflow.store.output import Output
from ergoflow.store.resuming import resume

MAX_SHARDS = 10_000


@dataclass(frozen=True)
class Plan:
    unfinished: list[int]  # shards
    scripts: dict[str, str]  # by file name; none if the output is finished


def plan(job: Job, request: Request) -> Plan:
    """Whatever would be refused on the cluster, hours later, is refused here."""
    most = min(job.settings.cases[0].samples, MAX_SHARDS)
    if request.shards > most:
        raise job.error("--shards", f"{request.shards} are too many; this job can fill {most}")
    if request.output.exists() and resume(job, Shard(), request.output)[1]:
        return Plan([], {})
    unfinished = [
        index
        for index, path in enumerate(request.shard_files)
        if not (path.exists() and resume(job, Shard(index, request.shards), path)[1])
    ]
    scripts = {"array.sh": array_script(request, unfinished)} if unfinished else {}
    return Plan(unfinished, scripts | {"merge.sh": merge_script(request)})


def _slurm(*command: str) -> str:
    try:
        result = subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError:
        raise RunError(f"{command[0]} is not on PATH; --dry-run prints the scripts") from None
    if result.returncode:
        raise RunError(f"{command[0]} failed: {' '.join(result.stderr.split())}")
    return result.stdout


def _sbatch(*arguments: str) -> str:
    return _slurm("sbatch", "--parsable", *arguments).split()[-1].split(";")[0]


def _job_copy(job: Job) -> str:
    """A queued job must not change when its file is edited."""
    settings = job.resolved
    for table, key in (("mesh", "file"), ("ensemble", "wiener_increments")):
        if name := getattr(getattr(settings, table), key):
            moved = getattr(settings, table).model_copy(update={key: str(job.named_file(name))})
            settings = settings.model_copy(update={table: moved})
    return settings.to_toml()


def submit(job: Job, request: Request, plan: Plan) -> dict[str, str]:
    """Gives SLURM's id for each script."""
    folder, ids = request.folder, {}
    record = folder / "submitted"
    queued = _slurm("squeue", "--noheader", f"--user={getpass.getuser()}", "--format=%F").split()
    with Output(request.output):
        if record.exists() and (alive := [n for n in record.read_text().split() if n in queued]):
            cause = f"it is submitted already; wait, or first run: scancel {' '.join(alive)}"
            raise InputError(request.output, cause)
        with writing(folder):
            folder.mkdir(exist_ok=True)
            for name, text in (plan.scripts | {request.job_copy.name: _job_copy(job)}).items():
                (folder / name).write_text(text, encoding="utf-8")
        after: list[str] = []
        for name in plan.scripts:
            try:
                ids[name] = _sbatch(*after, str(folder / name))
            except RunError:
                if ids:
                    _slurm("scancel", *ids.values())
                raise
            record.write_text(" ".join(ids.values()))
            after = [f"--dependency=afterok:{ids[name]}", "--kill-on-invalid-dep=yes"]
    return ids
