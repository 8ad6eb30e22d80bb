"""The strong error in the mesh size, for `observe.convergence` without an exact solution.

Each mesh runs by itself, so its paths cannot be compared with the finest mesh's as they advance.
But a sample has the same Brownian path on every mesh, and the run keeps where it ended. So the
error at the end follows from the last states, for each sample that has one on both meshes.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import Rows
from ergoflow.job.schema import Case
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator
from ergoflow.mesh.simplicial import gauss_rule, volumes

MESH_ERROR = "mesh_errors/final_l2"
DEFINITION = "‖u − u_fine‖ at the end, where u_fine has the finest mesh and the same step"


def mesh_errors(run_state: RunState, case: Case) -> Rows | None:
    """Return each sample's error at the end, or None if no sample has one."""
    settings = run_state.settings
    if not settings.compares_meshes:
        return None
    finest = max(settings.plans[case.point].meshes)
    alike = (c for c in settings.cases if c.step == case.step and c.point == case.point)
    fine = next((c for c in alike if case.refinements < c.refinements == finest), None)
    if fine is None:
        return None
    ours, theirs = _last_velocities(run_state, case), _last_velocities(run_state, fine)
    samples, errors = np.array(sorted(ours.keys() & theirs.keys()), dtype=np.int64), []
    for sample in samples.tolist():
        of_ours, of_theirs, weights = _at_shared_points(run_state.grid(case), run_state.grid(fine))
        gap = of_ours @ ours[sample] - of_theirs @ theirs[sample]
        errors.append(np.sqrt(np.einsum("p,pi,pi->", weights, gap, gap)))
    return Rows(samples, np.array(errors)) if errors else None


def _last_velocities(run_state: RunState, case: Case) -> dict[int, np.ndarray]:
    """Return the velocity [node, component] at the end of each counted sample that has kept it."""
    statistics = run_state.by_case[case.name]
    counted = statistics.last_states.keys() & statistics.time_averages.samples.tolist()
    velocities = {sample: statistics.last_states[sample].array("velocity") for sample in counted}
    return {sample: u.reshape(-1, run_state.dimension) for sample, u in velocities.items()}


@lru_cache(maxsize=4)
def _at_shared_points(
    coarse: Grid, fine: Grid
) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Return the matrices that evaluate each grid's fields at a rule's points, and its weights.

    The rule is on the fine cells, and is exact if each of them lies within a coarse one. A point
    that a curved wall leaves outside the coarse mesh takes the value of the nearest one inside.
    """
    rule, weights = gauss_rule(fine.dimension, fine.velocity_nodes.degree + 1)
    corners, locator = fine.mesh.corners, Locator(coarse.mesh)
    in_coarse = locator(locator.nearest((rule @ corners).reshape(-1, fine.dimension)))
    in_fine = np.repeat(np.arange(len(corners)), len(rule)), np.tile(rule, (len(corners), 1))
    return (
        coarse.velocity_nodes.evaluation(*in_coarse),
        fine.velocity_nodes.evaluation(*in_fine),
        np.outer(volumes(corners), weights).ravel(),
    )
