"""Continue a job from the file that an earlier run of it left."""

from pathlib import Path

from ergoflow.errors import InputError
from ergoflow.job.identity import difference, identity
from ergoflow.job.job import Job
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.reading import read_ledger

WAY_OUT = "choose another output, or start afresh with --overwrite"


def resume(job: Job, shard: Shard, path: Path) -> tuple[Ledger, bool]:
    """The ledger to go on with, and whether the file is already all that the job asks for."""
    try:
        ledger, complete = read_ledger(path)
    except InputError as error:
        raise InputError(f"{error}; {WAY_OUT}") from None
    if changed := difference(identity(job.resolved, job.file_digests), ledger.identity):
        key, ours, theirs = changed
        raise job.error(key, f"it is {ours} here, but {theirs} in {path}; {WAY_OUT}")
    if ledger.shard != shard:
        raise InputError(
            path, "--shard", f"the file holds shard {ledger.shard}, not {shard}; {WAY_OUT}"
        )

    pairs = list(zip(job.settings.cases, ledger.settings.cases, strict=True))
    if complete and all(now.samples <= before.samples for now, before in pairs):
        return ledger, True
    for case, _ in pairs:
        started = ledger.started(case).max(initial=-1) + 1
        if started > case.samples:
            cause = f"{case.samples} is fewer than {path} has reached in {case.name}, {started}"
            raise job.error("ensemble.samples", f"{cause}; ask for as many, or {WAY_OUT}")
    ledger.settings, ledger.partial_merge = job.resolved, False
    return ledger, False
