"""The order in which the kernels keep a flow's unknowns."""

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.dissection import dissect
from ergoflow.spaces.unknowns import Unknowns

LEAF_UNKNOWNS = 30  # parts of the mesh with about so few are not dissected further


class Layout:
    """The fronts of a nested dissection, and each value's slot; see interface.py.

    A node with any free component has pivots for all. Those that are given, as on a slip wall,
    are `held`: their rows and columns are the identity's.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        pair, dimension = unknowns.pair, unknowns.pair.dimension
        last_rows = unknowns.velocity_rows.reshape(-1, dimension).max(axis=1)
        given = np.repeat(last_rows < 0, dimension)
        nodes = np.searchsorted(np.unique(last_rows[last_rows >= 0]), last_rows)
        # The pivot of each velocity and pressure, or −1.
        velocities = np.where(
            given, -1, (nodes[:, None] * dimension + np.arange(dimension)).ravel()
        )
        count = velocities.max() + 1
        pressures, self.pivots = unknowns.of_pressure.numbers(count), count + len(unknowns.unpinned)

        in_cells = velocities.reshape(-1, dimension)[pair.velocity.cell_nodes]
        in_cells = np.hstack(
            [in_cells.reshape(len(in_cells), -1), pressures[pair.pressure.cell_nodes]]
        )
        B = unknowns.divergence()
        divergence = sparse.csr_array(
            (B.data, velocities[unknowns.free][B.indices], B.indptr), shape=(B.shape[0], count)
        )
        leaf = max(1, LEAF_UNKNOWNS * len(in_cells) // self.pivots)
        self.fronts = dissect(in_cells, pair.cells.corners.mean(axis=1), divergence, leaf)

        self.of_pivots = np.argsort(np.concatenate([front.pivots for front in self.fronts]))
        self.slots = self.pivots + int(given.sum()) + 1  # the last is the pinned pressure's
        behind = self.pivots + np.cumsum(given) - 1
        self.of_velocities = np.where(given, behind, self.of_pivots[velocities])
        self.of_pressures = np.append(self.of_pivots, self.slots - 1)[pressures]
        self.of_nodes = self.of_velocities[::dimension]
        self.of_free_nodes = np.unique(self.of_nodes[self.of_nodes < self.pivots])
        free = self.of_velocities[unknowns.free], self.of_pressures[unknowns.unpinned]
        self.of_unknowns = np.concatenate(free)
        self.held = np.setdiff1d(self.of_pivots, self.of_unknowns)

    def by_slots(self, load: np.ndarray) -> np.ndarray:
        """A load on the velocities, on the pivots' slots. Periodic copies add up."""
        return np.bincount(self.of_velocities, load, self.slots)[: self.pivots]

    @property
    def factor_entries(self) -> int:
        return sum(front.entries for front in self.fronts)
