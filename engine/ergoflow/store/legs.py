"""Start a run from the end of another, with `flow.initial = {results = "first.h5"}`.

The two runs are the earlier and the later leg. Each sample of the later leg goes on from its own
last state, along its own Brownian path, and time still counts from 0. So two legs give the same
paths as one long run. Unlike a run that gets longer, a later leg may change the flow, and takes
only the velocity from the last states. `ensemble.keep_states` makes sure that all samples have one.

`as_later_leg` and `check_later_leg` are part of loading the job, and read no field of the earlier
file. `take_starts` reads its states, on the root rank, when the run begins or continues.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import CaseStatistics, Rows
from ergoflow.errors import InputError
from ergoflow.job.identity import differences, identity
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.observers.fields import LAST_STATES
from ergoflow.store.lengthening import with_longer_tables
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.reading import Header, read_header, read_run_state, samples_without_states

KEY = "flow.initial"
# If one of these keys changed, the earlier state would not fit, or the noise would be another.
MUST_STAY = ("mesh.", "boundary.", "flow.leaky_corners", "ensemble.seed")
NOISE = (
    *("flow.noise", "flow.kraichnan", "flow.additive_noise", "flow.random_force"),
    *("flow.multiplicative_noise", "flow.ito_noise"),
)
# To change one of these is a valid experiment, but may be a slip, so it gets a warning.
MAY_CHANGE = ("fluid.law", "fluid.convection", "fluid.drag", "flow.force", *NOISE, "time.scheme")


def as_later_leg(job: Job, stored: Settings | None) -> Job:
    """Return the job with the time at which it starts, and with the earlier leg's kind of domain.

    `stored` is this leg's own run, if it has been begun.
    """
    path, earlier = _earlier_path(job), _earlier_header(job).settings
    leg, start = job.settings.flow.earlier, earlier.time.end
    if leg and leg.time not in (None, start):
        raise job.error(f"{KEY}.time", f"{path} ends at {start:g}; leave this key out")
    if job.settings.time.end <= start * (1 + 1e-11):
        cause = f"it counts from time 0, so it must lie after {start:g}, where {path} ends"
        raise job.error("time.end", cause)
    leaky, regions = earlier.flow.leaky_corners, earlier.mesh.regions
    domain = {"flow.leaky_corners": leaky, "mesh.regions": regions}
    domain["mesh.curved"] = earlier.mesh.curved
    inherited = {k: value for k, value in domain.items() if value is not None and not job.states(k)}
    job = job.with_values({f"{KEY}.time": start, **inherited})

    # A run that has such a burn-in already goes on with it, and averages from its start.
    burn_in = job.settings.time.burn_in
    if burn_in < start * (1 - 1e-11) and not (stored and stored.time.burn_in == burn_in):
        cause = f"{burn_in:g} lies before {start:g}, where this run starts; it counts from time 0"
        raise job.error("time.burn_in", f"{cause}, so give {start:g} or more, or leave it out")
    return job


def check_later_leg(job: Job) -> None:
    """Refuse a leg that cannot go on from the earlier one, and warn of what it changes."""
    path, earlier, start = _earlier_path(job), _earlier_header(job), job.settings.flow.start
    before = _with_longer_tables(earlier.settings, job, path)
    changed = differences(identity(job.resolved, {}), identity(before, {}))
    for key, (ours, theirs) in changed.items():
        cause = f"it is {ours} here, but {theirs} in {path}"
        if key.startswith(MUST_STAY) and key not in job.settings.lists:
            raise job.error(key, f"{cause}; this run must keep it")
        if key.startswith(MAY_CHANGE):
            job.warnings.append(f"{key}: {cause}; it changes at time {start:g}")
    # The mesh's digest covers the sides whose forces are recorded, which a leg may change.
    observed = [side for side in earlier.settings.observe.loaded_sides if side in job.domain.sides]
    digest = earlier.file_digests.get("mesh.file")
    if digest and digest != job.mesh_digest(observed):
        raise job.error("mesh.file", f"it is not the mesh of {path}; this run must keep it")
    if any(time <= start for time in job.settings.observe.snapshots):
        job.warnings.append(f"observe.snapshots: those up to {start:g} belong to the earlier run")
    for name, case in _earlier_cases(job, earlier.settings, path).items():
        if earlier.settings.ensemble.keep_states:
            continue
        lacking = samples_without_states(path, case)
        if len(lacking) and lacking[0] < job.settings.case(name).samples:
            cause = f"{path} has no last state of sample {lacking[0]} in {case.name}"
            raise job.error(KEY, f"{cause}; run its job afresh with ensemble.keep_states = true")


def _with_longer_tables(earlier: Settings, job: Job, path: Path) -> Settings:
    """Return the earlier leg's settings with the job's [tables], which may have gained rows."""
    longer = with_longer_tables(earlier, job.settings)
    for name, table in job.settings.tables.items():
        if longer.tables.get(name, table) != table:
            cause = f"it does not begin with the rows that it has in {path}; this run may"
            raise job.error(f"tables.{name}", f"{cause} add rows, or a table of another name")
    return longer


def start_alike(ours: Mapping[str, Rows], theirs: Mapping[str, Rows]) -> bool:
    """Return whether two legs start from the same states, in the cases and samples of both.

    An earlier leg that was run again on groups of ranks may differ in its last digits.
    """
    for name in ours.keys() & theirs.keys():
        states = ours[name].values[np.isin(ours[name].samples, theirs[name].samples)]
        others = theirs[name].values[np.isin(theirs[name].samples, ours[name].samples)]
        if not np.allclose(states, others, rtol=0, atol=1e-6 * np.abs(states).max(initial=0)):
            return False
    return True


def take_starts(job: Job, run_state: RunState) -> None:
    """Give a later leg the last state of each of its samples, and of the noise-free runs."""
    if not job.settings.flow.earlier:
        return
    path, starts = _earlier_path(job), {}
    earlier, complete = read_run_state(path)
    refuse_if_solved_wrongly(earlier.job(path), earlier, path)
    if not complete or earlier.settings.time.end != job.settings.flow.start:
        raise job.error(KEY, f"{path} has changed since the job was loaded")
    for name, before in _earlier_cases(job, earlier.settings, path).items():
        # Every shard has sample 0 too, so that a merge can see that all had one earlier leg.
        samples = [0, *run_state.shard.share(job.settings.case(name).samples)]
        unknowns = earlier.grid(before).velocity_nodes.points.size
        starts[name] = _last_states(earlier.by_case[before.name], samples, unknowns)
    if not start_alike(starts, run_state.starts):
        raise job.error(KEY, f"{path} is no longer the run that this one began from")
    run_state.time_unit, run_state.starts = earlier.time_unit, starts


def _last_states(statistics: CaseStatistics, wanted: list[int], unknowns: int) -> Rows:
    """Return where the wanted samples and the noise-free run ended, unless they were lost.

    Each has the velocity and the last midpoint, as [sample, 2, unknown].
    """
    if LAST_STATES.keys().isdisjoint(statistics.outputs):  # it ran without `keep_states`
        held = statistics.last_states
        live = [
            k for k in sorted({NOISE_FREE, *wanted} & held.keys()) if held[k].array("failed_at") < 0
        ]
        fields = [[held[k].array(name) for name in LAST_STATES.values()] for k in live]
        return Rows(np.array(live), np.reshape(fields, (len(live), 2, unknowns)))
    states = [rows for name in LAST_STATES if isinstance(rows := statistics.outputs[name], Rows)]
    chosen = np.isin(states[0].samples, wanted)
    samples, values = states[0].samples[chosen], np.stack([s.values[chosen] for s in states], 1)
    if statistics.noise_free and not statistics.noise_free.failed:
        noise_free = np.array([[statistics.noise_free.outputs[name] for name in LAST_STATES]])
        samples, values = np.append(NOISE_FREE, samples), np.concatenate([noise_free, values])
    return Rows(samples, values.reshape(len(values), 2, unknowns))


def _earlier_path(job: Job) -> Path:
    assert job.settings.flow.earlier
    return job.named_file(job.settings.flow.earlier.results)


def _earlier_header(job: Job) -> Header:
    """Return the earlier leg's header, and refuse a file that cannot be an earlier leg."""
    path = _earlier_path(job)
    try:
        earlier = read_header(path)
    except InputError as error:
        raise job.error(KEY, str(error)) from None
    if not earlier.complete or earlier.shard != Shard():
        raise job.error(KEY, f"{path} is unfinished or a shard; finish it, and merge its shards")
    return earlier


def _earlier_cases(job: Job, earlier: Settings, path: Path) -> dict[str, Case]:
    """Return, by the name of each of the job's cases, the earlier one of its values and step."""
    shared = [name for name in earlier.cases[0].values if name in job.settings.cases[0].values]
    if dropped := [name for name in earlier.swept if name not in shared]:
        raise job.error(f"parameters.{dropped[0]}", f"{path} sweeps it; give it a value here too")
    known = {(*map(c.values.get, shared), c.steps): c for c in earlier.cases}
    found = {}
    for case in job.settings.cases:
        before = known.get((*map(case.values.get, shared), round(earlier.time.end / case.step)))
        if before is None or not math.isclose(before.step, case.step, rel_tol=1e-11):
            cause = f"{path} has no case with the values and the step of {case.name}"
            raise job.error(KEY, f"{cause}; add them to that run first")
        if before.samples < case.samples:
            cause = f"{case.samples} are more than the {before.samples} of {before.name} in {path}"
            raise job.error("ensemble.samples", f"{cause}; extend that run first")
        found[case.name] = before
    return found
