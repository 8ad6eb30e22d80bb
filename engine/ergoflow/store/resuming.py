"""Begin a run, or continue and grow it from the file that it left."""

import copy
import glob
from contextlib import suppress
from pathlib import Path

from ergoflow.errors import InputError
from ergoflow.job.identity import differences, identity, shown
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.additions import keep_owners_attributes
from ergoflow.store.legs import NOISE, take_starts
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.reading import read_header, read_ledger

WAY_OUT = "choose another output, or start afresh with --overwrite"
# To leave out one of these keys states another flow, where any other key just has a default.
TERMS = (
    *("parameters.", "mesh.cells", "mesh.periodic", "fluid.law", "fluid.convection"),
    *("flow.initial", "flow.force", *NOISE, "boundary."),
)
LEGS = (
    "To go on from a run's end, give it ensemble.keep_states = true, and give a later job with "
    'another output flow.initial = {results = "first-leg.h5"}'
)


def begin(job: Job, shard: Shard) -> Ledger:
    """The ledger of a new run."""
    ledger = Ledger.blank(job, shard)
    take_starts(job, ledger)
    return ledger


def stored_settings(output: Path, shard: Shard) -> Settings | None:
    """The settings of the run that an output continues, if there is one that can be read.

    A shard that has no file yet continues the run whose files differ only in the shard's number.
    """
    siblings = output.parent.glob(
        glob.escape(output.name).replace(f"shard-{shard.index}", "shard-*")
    )
    for path in [output] if output.exists() else siblings:
        with suppress(InputError):  # `resume` says what is wrong with the file
            header = read_header(path)
            if path == output or 1 < shard.count == header.shard.count:
                return header.settings
    return None


def with_stored_values(job: Job, stored: Settings) -> Job:
    """The job, in which each key that it leaves out has the value of the run that it continues.

    Its warnings say which values those are. A job that cannot continue that run stays as it is.
    """
    changed = differences(identity(job.settings, {}), identity(stored, {}), job.settings.lists)
    if any(_is_decided_by(job, key) for key in changed):
        return job
    tables, kept = stored.to_tables(), {}
    for table, name, *_ in (key.split(".") for key in changed):
        if name in tables[table]:
            kept[f"{table}.{name}"] = tables[table][name]
    continued = job.with_values(kept)
    # The degrees of the element and the quadrature have their defaults only once a mesh is read.
    defaults = job.with_values({"mesh.regions": stored.mesh.regions} if stored.mesh.regions else {})
    still_changed = differences(identity(defaults.resolved, {}), identity(stored, {}))
    named = [
        key
        for key in kept
        if key == "mesh.regions" or any(c.startswith(key) for c in still_changed)
    ]
    if not named:
        return job
    values = ", ".join(f"{key} = {shown(kept[key]):.80}" for key in named)
    continued.warnings.append(f"what the job leaves out stays as the run was begun: {values}")
    return continued


def _is_decided_by(job: Job, key: str) -> bool:
    """Whether the job states a key, or says by leaving it out that the flow has no such term."""
    return key.startswith(TERMS) or job.states(key)


def resume(job: Job, shard: Shard, path: Path) -> tuple[Ledger, bool]:
    """The ledger to go on with, and whether the file is already all that the job asks for."""
    try:
        ledger, complete = read_ledger(path)
    except InputError as error:
        raise InputError(f"{error}; {WAY_OUT}") from None
    lists = job.settings.lists
    if changed := differences(identity(job.resolved, job.file_digests), ledger.identity, lists):
        # One change can move defaults too, as a later end moves the burn-in.
        key = min(changed, key=lambda key: not _is_decided_by(job, key))
        hints = dict.fromkeys(lists, "A list may gain values, but must keep those that it has")
        hints |= dict.fromkeys(["time.end", "time.burn_in"], LEGS)
        (ours, theirs), hint = changed[key], f". {hints[key]}" if key in hints else ""
        raise job.error(key, f"it is {ours} here, but {theirs} in {path}; {WAY_OUT}{hint}")
    refuse_if_solved_wrongly(job, ledger, path)
    if ledger.shard != shard:
        raise InputError(
            path, "--shard", f"the file holds shard {ledger.shard}, not {shard}; {WAY_OUT}"
        )

    wanted = {case.key: case.samples for case in job.settings.cases}
    held = {case.key: case.samples for case in ledger.settings.cases}
    if complete and all(samples <= held.get(key, 0) for key, samples in wanted.items()):
        take_starts(job, copy.copy(ledger))  # to see that an earlier leg is still the same
        return ledger, True
    for case in ledger.settings.cases:
        started, samples = ledger.started(case).max(initial=0) + 1, wanted.get(case.key, 0)
        if started > samples:
            cause = f"{samples} is fewer than {path} has reached in {case.name}, {started}"
            raise job.error("ensemble.samples", f"{cause}; ask for as many, or {WAY_OUT}")
    before = copy.copy(ledger)
    ledger.take_on(job)
    ledger.partial_merge = False
    keep_owners_attributes(ledger, before, path)
    take_starts(job, ledger)
    return ledger, False
