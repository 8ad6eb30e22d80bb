"""Recognise the runs of formats 1 and 2 that solved another equation than their job states.

Those releases had three faults. They took transport noise in its skew-symmetric form even where
that is not (σ·∇)u, which drains the flow. With convection, they let fluid come back through an
outflow side without the term that keeps its energy bounded. And they guessed at the sides of a mesh
file, as by making walls of a seam or of a periodic pair.

Such a run still opens and reports. But its samples must never be averaged with those of today's
equation, so it cannot be continued. With either of the first two faults it cannot be replayed or
merged with a new shard either.
"""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.job.mesh_checks import check_sides
from ergoflow.job.schema import Case, Settings
from ergoflow.job.transport_noise import skew_modes
from ergoflow.mesh.simplicial import unit_normals
from ergoflow.observers.moments import Moments

DEVIATIONS = 2  # how far from its mean a velocity is taken to have been
# The least inflow that counts, as a share of the largest velocity. The missing term is quadratic.
LEAST_BACKFLOW = 1e-3
AFRESH = "run it afresh, with --overwrite or another output"


def refuse_if_solved_wrongly(job: Job, run_state: RunState, path: Path) -> None:
    """Refuse to go on from a run of the wrong equation. `job` is the run's own."""
    if not _is_old(run_state):
        return
    if _noise_was_wrong(job):
        key, fault = "flow.noise", "took its transport noise in a form that drains this flow"
        key = key if job.settings.flow.noise else "flow.kraichnan"
    elif _had_backflow(job, run_state):
        key, fault = "boundary", "lacked the term for fluid that comes back through an outflow side"
    else:
        return
    cause = f"the release that began this run {fault}, so its numbers are not this job's"
    raise InputError(path, key, f"{cause}; {AFRESH}")


def refuse_if_sides_were_guessed(file: h5py.File, settings: Settings, path: Path) -> None:
    """Refuse to go on from a run whose job and mesh file leave in doubt what some side is.

    This comes before the new job is loaded. That would be refused too, but with no word of the run.
    """
    if file.attrs["format_version"] > 2 or "/checkpoint/mesh_file" not in file:
        return
    job = Job(path, settings)
    job.mesh_file = bytes(file["/checkpoint/mesh_file"][()])
    try:
        check_sides(path, job.domain, settings.boundary)
    except InputError as error:
        _, key, doubt = error.args
        cause = "the release that began this run guessed at its mesh, so it takes no more samples"
        raise InputError(path, key, f"{cause}; mend the job and {AFRESH}: {doubt}") from None


def refuse_to_mix(one: RunState, its_path: Path, other: RunState, other_path: Path) -> None:
    """Refuse to merge a shard of the wrong equation with one of today's."""
    for old, path, new in ((one, its_path, other), (other, other_path, one)):
        if not _is_old(new):  # its job is the same, and it has a copy of the mesh file
            refuse_if_solved_wrongly(new.job(path), old, path)


def _is_old(run_state: RunState) -> bool:
    """Return whether only the old releases have worked on a run.

    Once a newer one has, the old samples have passed these checks. Backflow in the new samples is
    then solved rightly, and is no reason for a refusal.
    """
    return {attempt.get("format") for attempt in run_state.attempts} == {2}


def _noise_was_wrong(job: Job) -> bool:
    """Return whether the old form of some transport noise differs from (σ·∇)u.

    In a closed domain every mode took the skew form, which is right only for some. With a
    discontinuous velocity, the fluxes between the cells were missing.
    """
    flows, forces = {job.flow(case) for case in job.settings.cases}, job.settings.observe.forces
    if not job.element.velocity.continuous:
        return any(flow.noise for flow in flows)
    closed = (flow for flow in flows if not flow.boundary.open)
    return not all(all(skew_modes(flow.boundary, flow.noise, forces)) for flow in closed)


def _variance_of_growth(energy: np.ndarray, case: Case) -> float:
    """Return the variance over the stationary window, for a mean of 1, that growth alone explains.

    A flow that starts from rest varies widely over time without ever turning back. Its size is
    taken to be the root of the highest energy so far, which leaves out all later oscillation.
    """
    size = np.sqrt(np.maximum.accumulate(energy))[:-1][case.kept[:-1] >= case.burn_in]
    return float(size.var() / size.mean() ** 2) if size.any() else 0.0


def _stored_fields(run_state: RunState, case: Case) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the means and variances of every field that a case has kept, as [field, unknown].

    The velocity's unknowns come first, and the pressure's may follow.
    """

    def of_paths(
        fields: np.ndarray, between: np.ndarray, series: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add a path's variance over time, its last field, to that of its mean over time."""
        energy = run_state.quantities.stored["kinetic_energy"].pick(series)
        variances = between[:-1].copy()
        of_growth = _variance_of_growth(energy, case) * fields[-2] ** 2
        variances[-1] += np.maximum(fields[-1] - of_growth, 0)
        return fields[:-1], variances

    statistics = run_state.by_case[case.name]
    moments = statistics.outputs["fields"]
    if isinstance(moments, Moments) and moments.count:
        yield of_paths(moments.mean, moments.sums[1] / moments.count, statistics.series.mean)
    if run := statistics.noise_free:
        yield of_paths(run.outputs["fields"], np.zeros_like(run.outputs["fields"]), run.series)
    for saved in run_state.saved_blocks.values():
        if saved.state and case.name in saved.block.cases:
            k = saved.block.cases.index(case.name)
            for fields in (saved.state[f"{k}/velocity"], *saved.state[f"{k}/velocity_fields"][:-1]):
                yield fields.T, np.zeros_like(fields.T)


def _had_backflow(job: Job, run_state: RunState) -> bool:
    """Return whether fluid came in through an outflow side, under convection.

    A lost sample counts as a sign of that: backflow made solves fail, and those left no fields.
    """
    for case in run_state.settings.cases:
        flow = job.flow(case)
        cells, opposite = flow.backflow_facets.nonzero()
        if not len(cells):
            continue
        if run_state.lost_samples:
            return True
        # Take each node of each outflow facet, with that facet's normal.
        nodes = flow.grid.velocity_nodes
        facets, places = np.nonzero(nodes.multi_index.T[opposite] == 0)
        on_side = nodes.cells[cells[facets], places]
        normals = unit_normals(flow.grid.mesh, cells, opposite)[facets]
        for stored in _stored_fields(run_state, case):
            mean, variance = (
                fields[:, : nodes.points.size].reshape(-1, *nodes.points.shape) for fields in stored
            )
            outward = (mean[:, on_side] * normals).sum(axis=2)
            spread = np.sqrt((variance[:, on_side] * normals**2).sum(axis=2))
            if (outward - DEVIATIONS * spread < -LEAST_BACKFLOW * np.abs(mean).max()).any():
                return True
    return False
