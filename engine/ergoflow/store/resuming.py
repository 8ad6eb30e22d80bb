"""Begin a run, or continue and grow it from the file that it left."""

from pathlib import Path

from ergoflow.errors import InputError
from ergoflow.job.identity import difference, identity
from ergoflow.job.job import Job
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.legs import take_starts
from ergoflow.store.reading import read_ledger

WAY_OUT = "choose another output, or start afresh with --overwrite"
LEGS = (
    "To go on from a run's end, give it ensemble.keep_states = true, and give a later job with "
    'another output flow.initial = {results = "first-leg.h5"}'
)


def begin(job: Job, shard: Shard) -> Ledger:
    """The ledger of a new run."""
    ledger = Ledger.blank(job, shard)
    take_starts(job, ledger)
    return ledger


def resume(job: Job, shard: Shard, path: Path) -> tuple[Ledger, bool]:
    """The ledger to go on with, and whether the file is already all that the job asks for."""
    try:
        ledger, complete = read_ledger(path)
    except InputError as error:
        raise InputError(f"{error}; {WAY_OUT}") from None
    lists = job.settings.lists
    if changed := difference(identity(job.resolved, job.file_digests), ledger.identity, lists):
        key, ours, theirs = changed
        hints = dict.fromkeys(lists, "A list may gain values, but must keep those that it has")
        hints |= dict.fromkeys(["time.end", "time.burn_in"], LEGS)
        hint = f". {hints[key]}" if key in hints else ""
        raise job.error(key, f"it is {ours} here, but {theirs} in {path}; {WAY_OUT}{hint}")
    if ledger.shard != shard:
        raise InputError(
            path, "--shard", f"the file holds shard {ledger.shard}, not {shard}; {WAY_OUT}"
        )

    wanted = {case.key: case.samples for case in job.settings.cases}
    held = {case.key: case.samples for case in ledger.settings.cases}
    if complete and all(samples <= held.get(key, 0) for key, samples in wanted.items()):
        return ledger, True
    for case in ledger.settings.cases:
        started, samples = ledger.started(case).max(initial=0) + 1, wanted.get(case.key, 0)
        if started > samples:
            cause = f"{samples} is fewer than {path} has reached in {case.name}, {started}"
            raise job.error("ensemble.samples", f"{cause}; ask for as many, or {WAY_OUT}")
    ledger.take_on(job)
    ledger.partial_merge = False
    take_starts(job, ledger)
    return ledger, False
