"""The order in which the kernels keep a flow's unknowns."""

import numpy as np

from ergoflow.solvers.batched.dissection import dissect
from ergoflow.spaces.unknowns import Unknowns

LEAF_UNKNOWNS = 30  # parts of the mesh with about so few are not dissected further


class Layout:
    """The fronts of a nested dissection, and each value's slot; see interface.py."""

    def __init__(self, unknowns: Unknowns) -> None:
        pair, self.unknowns = unknowns.pair, unknowns.size
        velocities = unknowns.velocity_rows.reshape(-1, pair.dimension)[pair.velocity.cell_nodes]
        pressures = unknowns.pressure_rows[pair.pressure.cell_nodes]
        in_cells = np.hstack([velocities.reshape(len(velocities), -1), pressures])
        leaf = max(1, LEAF_UNKNOWNS * len(in_cells) // unknowns.size)
        self.fronts = dissect(
            in_cells, pair.cells.corners.mean(axis=1), unknowns.divergence(), leaf
        )

        self.of_unknowns = np.argsort(np.concatenate([front.pivots for front in self.fronts]))
        given = unknowns.velocity_rows < 0
        self.slots = unknowns.size + int(given.sum()) + 1  # the last is the pinned pressure's
        behind = unknowns.size + np.cumsum(given) - 1
        self.of_velocities = np.where(given, behind, self.of_unknowns[unknowns.velocity_rows])
        self.of_pressures = np.append(self.of_unknowns, self.slots - 1)[unknowns.pressure_rows]
        self.of_nodes = self.of_velocities[:: pair.dimension]
        self.free_nodes = np.argsort(self.of_nodes)[: unknowns.velocities // pair.dimension]

    @property
    def factor_entries(self) -> int:
        return sum(len(f.pivots) * (len(f.pivots) + 2 * len(f.rest)) for f in self.fronts)
