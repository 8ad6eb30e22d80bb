"""A later leg takes each sample on from where an earlier run ended."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import Rows
from ergoflow.errors import InputError
from ergoflow.job.case import Case
from ergoflow.job.identity import differences, identity
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.observers.fields import KEPT
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.reading import Header, read_header, read_run_state

KEY = "flow.initial"
# Without these, an earlier state is no state of this flow, or the path is another.
SAME = ("mesh.", "boundary.", "flow.leaky_corners", "ensemble.seed")
NOISE = ("flow.noise", "flow.kraichnan", "flow.additive_noise", "flow.multiplicative_noise")
WARNED = ("fluid.law", "fluid.convection", "flow.force", *NOISE, "time.scheme")


def _path(job: Job) -> Path:
    assert job.settings.flow.earlier
    return job.named_file(job.settings.flow.earlier.results)


def _earlier_run(job: Job) -> Header:
    """Every rank reads this, so it has none of the numbers."""
    path = _path(job)
    try:
        earlier = read_header(path)
    except InputError as error:
        raise job.error(KEY, str(error)) from None
    if not earlier.settings.ensemble.keep_states:
        raise job.error(KEY, f"{path} has no states; run its job with ensemble.keep_states = true")
    if not earlier.complete or earlier.shard != Shard():
        raise job.error(KEY, f"{path} is unfinished or a shard; finish it, and merge its shards")
    return earlier


def _predecessors(job: Job, earlier: Settings, path: Path) -> dict[str, Case]:
    """For each of the job's cases, the earlier one with its values and its step."""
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


def as_later_leg(job: Job) -> Job:
    """The job with the time at which it starts, and with the earlier leg's kind of domain."""
    path, leg, earlier = _path(job), job.settings.flow.earlier, _earlier_run(job).settings
    assert leg
    start = earlier.time.end
    if leg.time not in (None, start):
        raise job.error(f"{KEY}.time", f"{path} ends at {start:g}; leave this key out")
    if job.settings.time.end <= start * (1 + 1e-11):
        raise job.error(
            "time.end", f"it counts from time 0, so it must lie after {start:g}, where {path} ends"
        )
    domain = {
        "flow.leaky_corners": earlier.flow.leaky_corners,
        "mesh.regions": earlier.mesh.regions,
    }
    inherited = {key: value for key, value in domain.items() if value and not job.states(key)}
    return job.with_values({f"{KEY}.time": start, **inherited})


def check_burn_in(job: Job) -> None:
    """Refuse a new leg whose stationary window would begin before it does."""
    burn_in, start = job.settings.time.burn_in, job.settings.flow.start
    if burn_in < start * (1 - 1e-11):
        cause = (
            f"{burn_in:g} lies before {start:g}, where this leg starts, as it counts from time 0"
        )
        raise job.error("time.burn_in", f"{cause}; give {start:g} or more, or leave it out")


def check_later_leg(job: Job) -> None:
    """Refuse a leg that cannot go on from the earlier one, and warn of what it changes."""
    path, earlier, start = _path(job), _earlier_run(job), job.settings.flow.start
    changed = differences(identity(job.resolved, {}), identity(earlier.settings, {}))
    for key, (ours, theirs) in changed.items():
        cause = f"it is {ours} here, but {theirs} in {path}"
        if key.startswith(SAME) and key not in job.settings.lists:
            raise job.error(key, f"{cause}; a later leg must keep it")
        if key.startswith(WARNED):
            job.warnings.append(f"{key}: {cause}; it changes at time {start:g}")
    # The mesh's digest covers the sides whose forces are recorded, which a leg may change.
    forces = [side for side in earlier.settings.observe.forces if side in job.domain.sides]
    digest = earlier.file_digests.get("mesh.file")
    if digest and digest != job.mesh_digest(forces):
        raise job.error("mesh.file", f"it is not the mesh of {path}; a later leg must keep it")
    if any(time <= start for time in job.settings.observe.snapshots):
        job.warnings.append(f"observe.snapshots: those up to {start:g} belong to the earlier leg")
    _predecessors(job, earlier.settings, path)


def start_alike(ours: Mapping[str, Rows], theirs: Mapping[str, Rows]) -> bool:
    """Whether two later legs start from the same states, in the cases and samples that both have.

    An earlier leg that was run again on groups of ranks may differ in its last digits.
    """
    for name in ours.keys() & theirs.keys():
        _, rows, others = np.intersect1d(ours[name].samples, theirs[name].samples, True, True)
        states, other_states = ours[name].values[rows], theirs[name].values[others]
        if not np.allclose(states, other_states, 0, 1e-6 * np.abs(states).max(initial=0)):
            return False
    return True


def take_starts(job: Job, run_state: RunState) -> None:
    """Give a later leg the last state of each of its samples, and of the noise-free runs."""
    if not job.settings.flow.earlier:
        return
    path, starts = _path(job), {}
    earlier, complete = read_run_state(path)
    refuse_if_solved_wrongly(earlier.job(path), earlier, path)
    if not complete or earlier.settings.time.end != job.settings.flow.start:
        raise job.error(KEY, f"{path} has changed since the job was loaded")
    for name, before in _predecessors(job, earlier.settings, path).items():
        statistics = earlier.statistics[before.name]
        # Every shard has sample 0 too, so that a merge can see that all had one earlier leg.
        share = [0, *run_state.shard.share(job.settings.case(name).samples)]
        states = [rows for kept in KEPT if isinstance(rows := statistics.outputs[kept], Rows)]
        ours = np.isin(states[0].samples, share)
        samples, values = states[0].samples[ours], np.stack([s.values[ours] for s in states], 1)
        if statistics.noise_free and not statistics.noise_free.failed:
            noise_free = np.array([[statistics.noise_free.outputs[kept] for kept in KEPT]])
            samples, values = np.append(NOISE_FREE, samples), np.concatenate([noise_free, values])
        starts[name] = Rows(samples, values.reshape(*values.shape[:2], math.prod(values.shape[2:])))
    if not start_alike(starts, run_state.starts):
        raise job.error(KEY, f"{path} is no longer the run that this leg began from")
    run_state.time_unit, run_state.starts = earlier.time_unit, starts
