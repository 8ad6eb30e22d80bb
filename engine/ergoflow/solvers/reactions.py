"""The fluid's force and torque on the sides that [observe] names, computed as reactions.

A step's equations do not hold in the rows where the velocity is given. What is left there is the
force that holds the wall. So the force on a side is minus the step's residual over τ, tested with a
unit vector on the side's nodes. This converges faster than an integral of the stress over the side.
The torque is the same residual, tested with a rigid rotation on those nodes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ergoflow.fem.spaces import quick_assembler
from ergoflow.job.boundary import boundary_nodes, rotations
from ergoflow.job.tables import ObserveTable
from ergoflow.mesh.grid import Grid
from ergoflow.solvers.interfaces import Step
from ergoflow.solvers.system import Drift


def _motions(grid: Grid, observe: ObserveTable) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each side with each rigid motion that tests it, as [node, component]. Forces lead."""
    points, masters = grid.velocity_nodes.points, grid.velocity_masters
    for side in observe.forces:
        yield from ((side, np.broadcast_to(unit, points.shape)) for unit in np.eye(grid.dimension))
    # Periodic copies must move alike, so that the stress between the joined sides cancels.
    sums = np.column_stack([np.bincount(masters, x)[masters] for x in points.T])
    centres = sums / np.bincount(masters)[masters, None]
    for side, pivot in (observe.torques or {}).items():
        yield from ((side, rotation) for rotation in rotations(centres - pivot))


class Reactions:
    """The forces and torques on some sides, for one flow and fluid. Fields are [unknown, lane]."""

    def __init__(self, drift: Drift, observe: ObserveTable) -> None:
        system = drift.system
        self._pair = system.pair
        pair, grid, velocity = system.pair, system.flow.grid, system.pair.velocity
        nodes = velocity.nodes[: velocity.owned // pair.dimension]
        rows, self._sides = [], []
        for side, motion in _motions(grid, observe):
            on_side = np.isin(nodes, boundary_nodes(grid.mesh, grid.velocity_nodes, side))
            rows.append((motion[nodes] * on_side[:, None]).ravel())
            self._sides.append(side)
        # Each row is one motion of one side, at this rank's velocities.
        self._tests = tests = sparse.csr_array(np.array(rows))
        # A side's own given pressure is a part of its force, so the residual must leave it out.
        self._system, self._elsewhere = system, {s: ~grid.mesh.covered([s]) for s in self._sides}
        self._force_rows = len(observe.forces) * pair.dimension

        def tested(matrix: sparse.csr_array, owned: int) -> sparse.csr_array:
            """Apply all ranks' tests to a matrix, and return the columns that this rank owns."""
            start, rows = pair.offset(owned), pair.total(tests @ matrix)
            return sparse.csr_array(rows[:, start : start + owned])

        # The linear terms are tested once and for all.
        self._mass, *self._noise = (
            tested(pair.on_components(entries), velocity.owned)
            for entries in (pair.mass.data, *system.noise)
        )
        self._gradient = tested(pair.gradient, pair.pressure.owned)
        self._sources = tests @ system.sources.T
        self._midpoint, self._penalty = drift.midpoint, drift.penalty
        self._drift = quick_assembler(reduce(add, drift.terms.values()))

    def add(
        self,
        step: Step,
        tau: float,
        old: np.ndarray,
        drift_at: np.ndarray,
        noise: Iterable[tuple[np.ndarray, np.ndarray]],
        load: np.ndarray | None,
        live: np.ndarray,
    ) -> Step:
        """Return the step with its forces and torques filled in.

        `drift_at` is the velocity at which the step took the drift. `noise` has each field that the
        noise acted on, with its ΔW, and `load` is that of solvers/loads.py.
        """
        pair, owned = self._pair, self._pair.velocity.owned
        gained = self._mass @ (old - step.velocity)[:owned]
        for field, dW in noise:
            modes = zip(dW[self._system.acting], self._noise, strict=True)
            gained += sum(h * (mode @ field[:owned]) for h, mode in modes)
            for h, source in zip(dW[self._system.additive], self._sources.T, strict=True):
                gained += source[:, None] * h
        if load is not None:
            gained += self._tests @ load
        forces = gained / tau + self._gradient @ step.pressure[: pair.pressure.owned]
        for side, facets in self._elsewhere.items() if self._system.flow.pressures else ():
            pushes = self._tests @ self._system.pressure_term(facets)
            forces -= np.where(np.equal(self._sides, side), pushes, 0)[:, None]
        for lane in np.flatnonzero(live):
            self._midpoint.dat.data_wo.reshape(-1)[:] = drift_at[:owned, lane]
            forces[:, lane] -= self._tests @ self._drift()
            if self._penalty:
                whole = pair.all_ranks(drift_at[:owned, lane])
                forces[:, lane] -= self._tests @ self._penalty.forces(whole)
        forces, torques = np.split(pair.total(forces), [self._force_rows])
        return replace(step, forces=forces.reshape(-1, pair.dimension, len(live)), torques=torques)
