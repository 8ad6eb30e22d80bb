"""Find where a job's data jump, since no order of convergence holds across a jump.

Three steps or meshes that all misplace a jump alike agree with each other, and are all wrong. So
the rules of the bound ask the formulas themselves.
"""

import itertools
from collections.abc import Mapping

import numpy as np

from ergoflow.job.boundary import boundary_nodes
from ergoflow.job.flow import Flow
from ergoflow.job.formula import COMPARISONS, COORDINATES, Formula, nodes_of
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.simplicial import Mesh

JUMPING = ("sign", "floor", "ceil", "mod", *(symbol for symbol, _ in COMPARISONS.values()))
MOST_STEPS, MOST_POINTS = 2048, 32  # at which data are tried for a jump in time
Ends = Mapping[str, np.ndarray]  # for each variable, its values [end, …] at both ends of some lines


def may_jump(formula: Formula) -> bool:
    """Whether a formula has an operation that jumps. It may be continuous all the same."""
    return any(isinstance(node, tuple) and node[0] in JUMPING for node in nodes_of(formula.tree))


def _jumps_between(formula: Formula, ends: Ends) -> bool:
    """Whether a formula jumps on any of these lines. A jump at the very end of one does not count.

    The largest change between neighbouring points falls with their spacing, unless it is a jump.
    """

    def largest_change(points: int) -> float:
        shares = np.linspace(1e-6, 1 - 1e-6, points)
        values = formula(
            {x: a[..., None] + shares * (b - a)[..., None] for x, (a, b) in ends.items()}
        )
        changes = np.abs(np.diff(values + 0 * shares))
        return changes[np.isfinite(changes)].max(initial=0)

    return may_jump(formula) and largest_change(64) > largest_change(8) / 2


def _data(settings: Settings, case: Case, boundary: bool) -> list[Formula]:
    """Return the formulas that drive a case, with or without the boundary's."""
    left_out = ("flow.initial", "observe.", *(() if boundary else ["boundary."]))
    fields = (
        field for key, field in settings.flow_formulas.items() if not key.startswith(left_out)
    )
    return [
        formula.bound(case.values) for field in fields for formula in field if may_jump(formula)
    ]


def _trial_times(case: Case) -> np.ndarray:
    """Return some times of the stationary window, none of which is a round number."""
    shares = np.arange(1, 5) * 0.5**0.5 % 1
    return case.step * (case.burn_in + shares * (case.steps - case.burn_in))


def _edges(mesh: Mesh, simplices: np.ndarray, case: Case) -> Ends:
    """Return the ends of the edges of some cells or facets, at each trial time."""
    pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
    ends = mesh.points[simplices[:, pairs].reshape(-1, 2)].T[..., None]  # [axis, end, edge, time]
    return dict(zip(COORDINATES, ends, strict=False)) | {"t": np.tile(_trial_times(case), (2, 1))}


def within_steps(settings: Settings, case: Case, mesh: Mesh) -> bool:
    """Whether any data jump in time within one of the stationary window's last steps."""
    steps = np.arange(max(case.burn_in, case.steps - MOST_STEPS), case.steps)
    centres = mesh.corners[:: 1 + len(mesh.cells) // MOST_POINTS].mean(axis=1)
    ends = {x: np.tile(at, (2, 1)) for x, at in zip(COORDINATES, centres.T, strict=False)}
    ends["t"] = case.step * np.stack([steps, steps + 1])[..., None]
    return any(_jumps_between(formula, ends) for formula in _data(settings, case, boundary=True))


def within_cells(settings: Settings, case: Case, mesh: Mesh) -> bool:
    """Whether the force or the noise jumps within a cell."""
    formulas = _data(settings, case, boundary=False)
    return any(_jumps_between(formula, _edges(mesh, mesh.cells, case)) for formula in formulas)


def singular_sides(flow: Flow, case: Case) -> set[str] | None:
    """Return the sides that touch a jump of the boundary's velocity, or None if it has no jump."""
    mesh, nodes, boundary = flow.grid.mesh, flow.grid.velocity_nodes, flow.boundary
    places = [boundary.corners_that_jump(time) for time in _trial_times(case).tolist()]
    for side, field in boundary.sides.items():
        if any(_jumps_between(formula, _edges(mesh, mesh.sides[side], case)) for formula in field):
            places.append(boundary.nodes[side])
    if not len(at_jumps := flow.grid.velocity_masters[np.concatenate(places)]):
        return None
    on_side = {s: flow.grid.velocity_masters[boundary_nodes(mesh, nodes, s)] for s in mesh.sides}
    return {side for side, its_nodes in on_side.items() if np.isin(its_nodes, at_jumps).any()}
