"""The force of the fluid on a side: minus a step's residual over τ, tested with a unit vector.

This converges faster than an integral of the stress over the side would.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ergoflow.fem.spaces import repeatable
from ergoflow.job.boundary import boundary_nodes
from ergoflow.solvers.interfaces import Step
from ergoflow.solvers.system import Drift, System


class Reactions:
    """Fields are [unknown, lane], as in solvers/interfaces.py."""

    def __init__(self, system: System, drift: Drift, sides: Sequence[str]) -> None:
        self._pair, self._additive = system.pair, system.additive
        pair, grid, velocity = system.pair, system.flow.grid, system.pair.velocity
        nodes = velocity.nodes[: velocity.owned // pair.dimension]
        on_side = [np.isin(nodes, boundary_nodes(grid.mesh, grid.velocity_nodes, s)) for s in sides]
        # [side and component, velocity of this rank]
        self._tests = tests = sparse.csr_array(np.kron(on_side, np.eye(pair.dimension)))

        def tested(matrix: sparse.csr_array, owned: int) -> sparse.csr_array:
            """The tests of all ranks, against the values that this one owns."""
            start, rows = pair.offset(owned), pair.total(tests @ matrix)
            return sparse.csr_array(rows[:, start : start + owned])

        self._mass, *self._noise = (
            tested(pair.on_components(entries), velocity.owned)
            for entries in (pair.mass.data, *system.noise)
        )
        self._gradient = tested(pair.gradient, pair.pressure.owned)
        self._sources = tests @ system.sources.T
        self._midpoint, self._drift = drift.midpoint, repeatable(reduce(add, drift.terms.values()))
        self._penalty = drift.penalty

    def add(
        self,
        step: Step,
        tau: float,
        old: np.ndarray,
        drift_at: np.ndarray,
        noise: Iterable[tuple[np.ndarray, np.ndarray]],
        live: np.ndarray,
    ) -> Step:
        """Gives the step with its forces.

        `drift_at` is the velocity at which the step took the drift. `noise` has each field that the
        noise acted on, with its ΔW.
        """
        pair, owned = self._pair, self._pair.velocity.owned
        gained = self._mass @ (old - step.velocity)[:owned]
        for field, dW in noise:
            gained += sum(
                h * (mode @ field[:owned]) for h, mode in zip(dW, self._noise, strict=True)
            )
            for h, source in zip(dW[self._additive], self._sources.T, strict=True):
                gained += source[:, None] * h
        forces = gained / tau + self._gradient @ step.pressure[: pair.pressure.owned]
        for lane in np.flatnonzero(live):
            self._midpoint.dat.data_wo.reshape(-1)[:] = drift_at[:owned, lane]
            forces[:, lane] -= self._tests @ self._drift()
            if self._penalty:
                whole = pair.whole(drift_at[:owned, lane])
                forces[:, lane] -= self._tests @ self._penalty.forces(whole)
        return replace(step, forces=pair.total(forces).reshape(-1, pair.dimension, len(live)))
