"""Begin a run, or continue and grow it from the file that it left.

Keep what its owner has added to a results file, when a run or a merge writes that file anew.
"""

import copy
import glob
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import h5py

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.identity import differences, identity, shown
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.store.layout import lay_out, mesh_group
from ergoflow.store.legs import NOISE, take_starts
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.reading import open_file, read_header, read_run_state
from ergoflow.store.tree import DIMENSION_SCALES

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


def begin(job: Job, shard: Shard) -> RunState:
    """The ledger of a new run."""
    run_state = RunState.blank(job, shard)
    take_starts(job, run_state)
    return run_state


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


def resume(job: Job, shard: Shard, path: Path) -> tuple[RunState, bool]:
    """The ledger to go on with, and whether the file is already all that the job asks for."""
    try:
        run_state, complete = read_run_state(path)
    except InputError as error:
        raise InputError(f"{error}; {WAY_OUT}") from None
    lists = job.settings.lists
    if changed := differences(identity(job.resolved, job.file_digests), run_state.identity, lists):
        # One change can move defaults too, as a later end moves the burn-in.
        key = min(changed, key=lambda key: not _is_decided_by(job, key))
        hints = dict.fromkeys(lists, "A list may gain values, but must keep those that it has")
        hints |= dict.fromkeys(["time.end", "time.burn_in"], LEGS)
        (ours, theirs), hint = changed[key], f". {hints[key]}" if key in hints else ""
        raise job.error(key, f"it is {ours} here, but {theirs} in {path}; {WAY_OUT}{hint}")
    refuse_if_solved_wrongly(job, run_state, path)
    if run_state.shard != shard:
        raise InputError(
            path, "--shard", f"the file holds shard {run_state.shard}, not {shard}; {WAY_OUT}"
        )

    wanted = {case.key: case.samples for case in job.settings.cases}
    held = {case.key: case.samples for case in run_state.settings.cases}
    if complete and all(samples <= held.get(key, 0) for key, samples in wanted.items()):
        take_starts(job, copy.copy(run_state))  # to see that an earlier leg is still the same
        return run_state, True
    for case in run_state.settings.cases:
        started, samples = run_state.started(case).max(initial=0) + 1, wanted.get(case.key, 0)
        if started > samples:
            cause = f"{samples} is fewer than {path} has reached in {case.name}, {started}"
            raise job.error("ensemble.samples", f"{cause}; ask for as many, or {WAY_OUT}")
    before = copy.copy(run_state)
    run_state.take_on(job)
    run_state.partial_merge = False
    keep_owners_attributes(run_state, before, path)
    take_starts(job, run_state)
    return run_state, False


def keep_owners_attributes(run_state: RunState, stored: RunState, path: Path) -> None:
    """Give a run the attributes that were added to a file, which was read as `stored`.

    They follow a case or a mesh whose group has another name now. An added dataset is refused,
    since it would be dropped.
    """
    ours = lay_out(replace(stored, owners_attributes={}), complete=False).outline
    names = {case.key: case.name for case in run_state.settings.cases}
    moved = {f"/cases/{c.name}": f"/cases/{names[c.key]}" for c in stored.settings.cases}
    moved |= {
        mesh_group(r, len(stored.grids)): mesh_group(r, len(run_state.grids)) for r in stored.grids
    }

    def keep(name: str, member: h5py.HLObject) -> None:
        place = f"/{name}"
        if place.startswith("/checkpoint/"):
            return
        if isinstance(member, h5py.Dataset) and place not in ours.datasets:
            cause = (
                "ergoflow did not write this dataset, and would drop it; move it to another file"
            )
            raise InputError(path, place, cause)
        if added := member.attrs.keys() - {*ours.attributes.get(place, ()), *DIMENSION_SCALES}:
            old = next((group for group in moved if f"{place}/".startswith(f"{group}/")), "")
            kept = run_state.owners_attributes.setdefault(
                moved.get(old, "") + place[len(old) :], {}
            )
            kept.update({key: member.attrs[key] for key in added})

    with open_file(path) as file:
        keep("", file)
        file.visititems(keep)
