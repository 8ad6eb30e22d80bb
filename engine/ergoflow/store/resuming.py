"""Begin a run, or continue one from the file that it left.

A job continues a stored run if it is the same but for more samples, more values in its lists, or a
later end (lengthening.py). Anything else that would change a number is refused, by the name of its
key. A key that the job leaves out keeps its stored value, so a run does not depend on the defaults
of a later release.

Continuing writes the file anew. Attributes that its owner has added are carried over.
"""

import copy
import glob
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py

from ergoflow.ensemble.block import Shard, whole_output
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.first_plan import degree_is_free
from ergoflow.job.identity import differences, identity, shown
from ergoflow.job.job import Job
from ergoflow.job.plan import DEGREE_KEYS, PLAN_KEYS, PLANNED_KEYS
from ergoflow.job.schema import Settings
from ergoflow.store.layout import lay_out, mesh_group
from ergoflow.store.legs import NOISE, take_starts
from ergoflow.store.lengthening import (
    end_of,
    is_longer,
    keys_that_follow_the_end,
    refused_changes,
    restarts,
    with_longer_tables,
)
from ergoflow.store.migrations.wrong_equations import (
    refuse_if_sides_were_guessed,
    refuse_if_solved_wrongly,
)
from ergoflow.store.output import UNTIL
from ergoflow.store.reading import open_file, read_header, read_run_state
from ergoflow.store.tree import DIMENSION_SCALES

WAY_OUT = "choose another output, or start afresh with --overwrite"
# A job that leaves out one of these keys states a flow without it, and not "as it was stored".
TERMS_OF_THE_FLOW = (
    *("parameters.", "tables.", "mesh.cells", "mesh.periodic", "fluid.law", "fluid.convection"),
    *("fluid.drag", "flow.initial", "flow.force", *NOISE, "boundary."),
)


class Resumed(NamedTuple):
    """This is a stored run, made ready for a job that continues it."""

    run_state: RunState
    finished: bool  # whether the file has all that the job asks for
    restarts: tuple[str, ...] = ()  # warnings of the samples that a later end makes start again
    old_end: float | None = None  # if the file has results that a checkpoint may lose


def begin(job: Job, shard: Shard) -> RunState:
    """Return the state of a new run."""
    run_state = RunState.blank(job, shard)
    take_starts(job, run_state)
    return run_state


def resume(job: Job, shard: Shard, path: Path) -> Resumed:
    """Read the run that a job continues, and let it grow to that job."""
    try:
        run_state, complete = read_run_state(path)
    except InputError as error:
        raise InputError(f"{error}; {WAY_OUT}") from None
    lists = job.settings.lists
    changed = refused_changes(job, run_state)
    # A shard takes the plan of the merged file, which may have dropped steps or replaced a pilot.
    follows = (
        job.settings.accuracy is not None and run_state.rounds is not None and shard != Shard()
    )
    if changed := {k: v for k, v in changed.items() if not (follows and k in PLANNED_KEYS)}:
        # Name a key that the user changed, and not a default that followed it, as a burn-in does.
        key = min(changed, key=lambda key: not _is_decided_by(job, key))
        ours, theirs = changed[key]
        cause = f"it is {ours} here, but {theirs} in {path}; {WAY_OUT}"
        if key in lists:
            cause += ". A list may gain values, but must keep those that it has"
        elif key == "time.end":
            cause += ". A run can get longer, but not shorter"
            if (shorter := Path(f"{path}{UNTIL}{job.settings.time.end:.12g}")).exists():
                cause += f"; {shorter} is the file as it was with that end"
        elif key == "time.burn_in":
            cause += ". It can move along with a later time.end, and `status --burn-in` takes"
            cause += " the means from a later one"
        raise job.error(key, cause)
    refuse_if_solved_wrongly(job, run_state, path)
    if run_state.shard != shard:
        cause = f"the file contains shard {run_state.shard}, not {shard}"
        raise InputError(path, "--shard", f"{cause}; {WAY_OUT}")

    wanted = {case.key: case.samples for case in job.settings.cases}
    held = {case.key: case.samples for case in run_state.settings.cases}
    longer = is_longer(job.settings, run_state.settings)
    if (
        complete
        and not longer
        and _has_ended_for(job, run_state)
        and all(samples <= held.get(key, 0) for key, samples in wanted.items())
    ):
        take_starts(job, copy.copy(run_state))  # to see that an earlier leg is still the same
        return Resumed(run_state, True)
    for case in run_state.settings.cases:
        with_state = max(run_state.by_case[case.name].last_states, default=0)
        started = run_state.started(case).max(initial=max(with_state, 0)) + 1
        samples = wanted.get(case.key, 0)
        if started > samples and not follows:
            cause = f"{samples} is fewer than {path} has reached in {case.name}, {started}"
            raise job.error("ensemble.samples", f"{cause}; ask for as many, or {WAY_OUT}")
    before, warnings = copy.copy(run_state), tuple(restarts(run_state, job.settings, path))
    has_results = warnings or any(done.settled for done in run_state.by_case.values())
    has_results = has_results and not follows
    # The rounds may lengthen a run that was made by hand, or drop its steps that lost samples.
    may_change = longer or (job.settings.accuracy is not None and not run_state.rounds)
    run_state.take_on(job)
    run_state.partial_merge = False
    keep_owners_attributes(run_state, before, path)
    take_starts(job, run_state)
    old_end = end_of(before.settings) if may_change and has_results else None
    return Resumed(run_state, False, warnings, old_end)


def _has_ended_for(job: Job, stored: RunState) -> bool:
    """Return whether a finished run needs no planning for this job's [accuracy], if it has one."""
    if not (job.settings.accuracy and (record := stored.rounds)):
        return not job.settings.accuracy
    is_same = (record.accuracy, record.given) == (job.settings.accuracy, job.given)
    # A round for which there was no memory may fit on this machine.
    return is_same and not record.refusal and job.settings.plans == stored.settings.plans


def follow_the_merge(run_state: RunState, path: Path) -> None:
    """Give a shard of a run with [accuracy] the rounds so far, which the merged file has."""
    if not run_state.rounds or run_state.shard == Shard():
        return
    if (whole := whole_output(path)) == path:
        cause = "with [accuracy], a shard finds its plan by its name; give it one such as"
        raise InputError(path, "--output", f"{cause} {run_state.shard.output(path).name}")
    if whole.exists() and (merged := read_header(whole)).rounds:
        run_state.rounds.rounds = merged.rounds.rounds
        if not run_state.attempts:  # A new shard begins with finer steps than the run did.
            run_state.time_unit = float(merged.time_unit)


def stored_settings(output: Path, shard: Shard) -> Settings | None:
    """Return the settings of the run that an output continues, if there is one that can be read.

    A shard that has no file yet takes them from another shard, so that the two can be merged.
    With [accuracy], all shards take them from the merged file, which has the next round's plan.
    """
    if (whole := whole_output(output)) != output and whole.exists():
        with suppress(InputError):
            if (header := read_header(whole)).rounds:
                return header.settings
    any_shard = glob.escape(output.name).replace(f"shard-{shard.index}", "shard-*")
    for path in [output] if output.exists() else output.parent.glob(any_shard):
        try:
            header = read_header(path)
        except InputError:  # `resume` says what is wrong with the file
            continue
        if path == output:
            with open_file(path) as file:
                refuse_if_sides_were_guessed(file, header.settings, path)
        if path == output or 1 < shard.count == header.shard.count:
            return header.settings
    return None


def with_stored_values(job: Job, stored: Settings) -> Job:
    """Return the job with the stored value for each key that it leaves out.

    Its first warning lists those values. A job that cannot continue that run stays as it is.
    """
    if following := keys_that_follow_the_end(job.settings, stored):
        stored = with_longer_tables(stored, job.settings)
    different = differences(identity(job.settings, {}), identity(stored, {}), job.settings.lists)
    changed = [key for key in different if not (key in following and job.states(key))]
    if job.settings.accuracy or job.settings.plan or stored.plan:  # `resume` compares those plans
        changed = [key for key in changed if key not in PLAN_KEYS.values()]
    if job.settings.accuracy and degree_is_free(job):  # it has the stored degree already
        changed = [key for key in changed if key not in DEGREE_KEYS]
    if any(_is_decided_by(job, key) for key in changed):
        return job
    tables, kept = stored.to_tables(), {}
    for table, name, *_ in (key.split(".") for key in changed):
        if name in tables[table]:
            kept[f"{table}.{name}"] = tables[table][name]
    # Some keys differ only because their default needs the mesh, such as the element's degree.
    # They are not worth a warning. But the mesh may not be readable without its regions.
    defaults = job.with_values({"mesh.regions": stored.mesh.regions} if stored.mesh.regions else {})
    differing = differences(identity(defaults.resolved, {}), identity(stored, {}))
    named = [key for key in kept if any(k.startswith(key) for k in ("mesh.regions", *differing))]
    if not named:
        return job
    continued = job.with_values(kept)
    values = ", ".join(f"{key} = {shown(kept[key]):.80}" for key in named)
    continued.warnings.append(f"what the job leaves out stays as the run was begun: {values}")
    return continued


def _is_decided_by(job: Job, key: str) -> bool:
    """Return whether the job states a key, or says by omitting it that there is no such term."""
    return key.startswith(TERMS_OF_THE_FLOW) or job.states(key)


def keep_owners_attributes(run_state: RunState, stored: RunState, path: Path) -> None:
    """Give a run the attributes that the owner added to a file, whose own state is `stored`.

    They are found by laying that state out again, and comparing. They follow a case or a mesh whose
    group has a new name. An added dataset is refused, since the next write would drop it.
    """
    ours = lay_out(replace(stored, owners_attributes={}), complete=False)
    names = {case.key: case.name for case in run_state.settings.cases}
    # A round of [accuracy] may have dropped a case or a mesh, which then has no new name.
    moved = {
        f"/cases/{case.name}": f"/cases/{names[case.key]}" if case.key in names else None
        for case in stored.settings.cases
    }
    for r in stored.grids:
        new = mesh_group(r, len(run_state.grids)) if r in run_state.grids else None
        moved[mesh_group(r, len(stored.grids))] = new

    def keep(name: str, member: h5py.HLObject) -> None:
        place = f"/{name}"
        if place.startswith("/checkpoint/"):
            return
        if isinstance(member, h5py.Dataset) and place not in ours.arrays:
            cause = "ergoflow did not write this dataset, and would drop it"
            raise InputError(path, place, f"{cause}; move it to another file")
        if added := member.attrs.keys() - {*ours.attributes.get(place, ()), *DIMENSION_SCALES}:
            old = next((group for group in moved if f"{place}/".startswith(f"{group}/")), "")
            if (new := moved.get(old, "")) is not None:
                kept = run_state.owners_attributes.setdefault(new + place.removeprefix(old), {})
                kept.update({key: member.attrs[key] for key in added})

    with open_file(path) as file:
        keep("", file)
        file.visititems(keep)
