"""Recognise runs of formats 1 and 2 that solved another equation than their job states."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.job.transport_noise import skew_modes, unit_normals
from ergoflow.observers.moments import Moments

DEVIATIONS = 2  # how far from its mean a velocity is taken to have been
# As a share of the largest velocity. The term that was missing is quadratic in it.
LEAST_BACKFLOW = 1e-3


def refuse_if_solved_wrongly(job: Job, run_state: RunState, path: Path) -> None:
    """Keep new samples from joining those of another equation. `job` is the ledger's own."""
    if not any(attempt.get("format", 3) < 3 for attempt in run_state.attempts):
        return
    if _noise_was_wrong(job):
        key, fault = "flow.noise", "took its transport noise in a form that drains this flow"
        key = key if job.settings.flow.noise else "flow.kraichnan"
    elif _had_backflow(job, run_state):
        key, fault = "boundary", "let fluid come back through an outflow side with no brake on it"
    else:
        return
    cause = f"the release that began this run {fault}, so its numbers are not this job's"
    raise InputError(path, key, f"{cause}; run it afresh, with --overwrite or another output")


def _noise_was_wrong(job: Job) -> bool:
    """Whether the form of some transport noise was not that of (σ·∇)u.

    In a closed domain all of it took the skew form. A velocity that jumps had no fluxes.
    """
    flows, forces = {job.flow(case) for case in job.settings.cases}, job.settings.observe.forces
    if not job.element.velocity.continuous:
        return any(flow.noise for flow in flows)
    closed = (flow for flow in flows if not flow.boundary.open)
    return not all(all(skew_modes(flow.boundary, flow.noise, forces)) for flow in closed)


def _stored_fields(run_state: RunState, case: Case) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Means and variances of all that is left of a case, as [field, unknown], velocities first."""

    def of_paths(fields: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last two fields are the mean and the variance over time."""
        variances = between[:-1].copy()
        variances[-1] += fields[-1]
        return fields[:-1], variances

    statistics = run_state.statistics[case.name]
    moments = statistics.outputs["fields"]
    if isinstance(moments, Moments) and moments.count:
        yield of_paths(moments.mean, moments.sums[1] / moments.count)
    if statistics.noise_free:
        fields = statistics.noise_free.outputs["fields"]
        yield of_paths(fields, np.zeros_like(fields))
    for saved in run_state.saved_blocks.values():
        if saved.state and case.name in saved.block.cases:
            k = saved.block.cases.index(case.name)
            for fields in (saved.state[f"{k}/velocity"], *saved.state[f"{k}/velocity_fields"][:-1]):
                yield fields.T, np.zeros_like(fields.T)


def _had_backflow(job: Job, run_state: RunState) -> bool:
    """Whether fluid came in through an outflow side, under convection.

    A lost sample counts as a sign of that: backflow made solves fail, and those left no fields.
    """
    for case in run_state.settings.cases:
        flow = job.flow(case)
        cells, opposite = flow.backflow_facets.nonzero()
        if not len(cells):
            continue
        if run_state.lost_samples:
            return True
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
