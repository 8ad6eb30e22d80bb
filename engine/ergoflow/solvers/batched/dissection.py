"""One pivot order for the saddle-point system, which serves every step of every sample.

Lanes cannot pivot each in their own way, so the order is fixed in advance, by nested dissection.
The cells are halved again and again, and an unknown is eliminated in the smallest part that holds
all of its cells. The unknowns that one part eliminates, with the later ones that they touch, are a
front.

The velocity block has a positive definite symmetric part, so any velocity is a safe pivot. A
pressure is safe once the velocities eliminated so far determine it. That depends on the divergence
matrix alone. So one trial factorisation, with the identity for the velocity block, finds how long
each pressure must wait.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ergoflow.fem.unknowns import Unknowns

# A pressure is a safe pivot above this size, if its row of the divergence has length one.
LEAST_PIVOT = 0.02
LEAF_UNKNOWNS = 30  # a part of the mesh with about so few unknowns is not halved again


class Layout:
    """The fronts of a flow's unknowns, and each value's slot in the kernels' vectors.

    The first `pivots` slots are the unknowns in the order of elimination, and the given values
    follow. Each array named `of_…` has the slots of what it names. A node with any free component
    has pivots for all its components. The given ones among them, as on a slip wall, are `held`:
    their rows and columns are those of the identity.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        pair, dimension = unknowns.pair, unknowns.pair.dimension
        last_rows = unknowns.velocity_rows.reshape(-1, dimension).max(axis=1)
        given = np.repeat(last_rows < 0, dimension)
        nodes = np.searchsorted(np.unique(last_rows[last_rows >= 0]), last_rows)
        # The pivot of each velocity and pressure, or −1.
        components = (nodes[:, None] * dimension + np.arange(dimension)).ravel()
        velocities = np.where(given, -1, components)
        count = velocities.max() + 1
        pressures, self.pivots = unknowns.of_pressure.numbers(count), count + len(unknowns.unpinned)

        in_cells = velocities.reshape(-1, dimension)[pair.velocity.cell_nodes]
        in_cells = in_cells.reshape(len(in_cells), -1)
        in_cells = np.hstack([in_cells, pressures[pair.pressure.cell_nodes]])
        B = unknowns.divergence()
        columns = velocities[unknowns.free][B.indices]
        divergence = sparse.csr_array((B.data, columns, B.indptr), shape=(B.shape[0], count))
        leaf = max(1, LEAF_UNKNOWNS * len(in_cells) // self.pivots)
        centres = pair.cells.corners.mean(axis=1)
        self.fronts = _Dissection(in_cells, centres, divergence, leaf).fronts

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
        """Return a load on the velocities as a vector by slots. Periodic copies add up."""
        return np.bincount(self.of_velocities, load, self.slots)[: self.pivots]

    @property
    def factor_entries(self) -> int:
        """The number of entries in L and U together."""
        return sum(front.entries for front in self.fronts)


@dataclass(frozen=True, eq=False)
class Front:
    """The unknowns that are eliminated together, `pivots`, and the later ones that they update."""

    pivots: np.ndarray
    rest: np.ndarray
    cells: np.ndarray  # those that it assembles; only a leaf of the tree has any
    children: tuple[int, ...]

    @property
    def entries(self) -> int:
        """The number of entries in this front's L and U."""
        return len(self.pivots) * (len(self.pivots) + 2 * len(self.rest))


class _Dissection:
    """The trial factorisation. It leaves the `fronts`, each after its children.

    `unknowns` lists each cell's unknowns, or −1. They are numbered first by `divergence`'s columns,
    and then by its rows. A part of at most `leaf` cells is not halved again.
    """

    def __init__(
        self, unknowns: np.ndarray, centres: np.ndarray, divergence: sparse.csr_array, leaf: int
    ) -> None:
        self.unknowns, self.leaf = unknowns, leaf
        self.velocities, size = divergence.shape[1], sum(divergence.shape)
        self.cell_counts = np.bincount(unknowns[unknowns >= 0], minlength=size)
        lengths = np.sqrt((divergence * divergence).sum(axis=1))
        unit_rows = sparse.diags_array(1 / lengths) @ divergence
        # The trial matrix, with each of its entries off the diagonal filed under its velocity.
        self.couplings = sparse.csr_array(unit_rows.T)
        # Cuts are tried across the axes and across their diagonals.
        signs = itertools.product((0, 1, -1), repeat=centres.shape[1])
        directions = [s for s in signs if s > (0,) * len(s) and np.abs(s).sum() <= 2]
        # The heights are rounded so that the cells of one row tie, whatever their last bits.
        extent = np.ptp(centres, axis=0).max() or 1.0
        self.heights = np.round(np.array(directions) @ centres.T / extent, 9)
        self.fronts: list[Front] = []
        self._position = np.zeros(size, dtype=np.int64)
        self.eliminate(np.arange(len(unknowns)))

    def halves(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split cells by the straight cut through the fewest unknowns, for the parts' sizes."""
        touched = self.unknowns[cells]
        rows = np.nonzero(touched >= 0)[0]
        distinct, labels = np.unique(touched[touched >= 0], return_inverse=True)
        count = len(cells)
        cuts = np.arange(max(1, count // 4), count - max(1, count // 4) + 1)
        options = []
        for heights in self.heights:
            order = np.argsort(heights[cells], kind="stable")
            ranks = np.argsort(order)[rows]
            first, last = np.full(len(distinct), count), np.zeros(len(distinct), dtype=np.int64)
            np.minimum.at(first, labels, ranks)
            np.maximum.at(last, labels, ranks)
            opened = np.bincount(first, minlength=count) - np.bincount(last, minlength=count)
            costs = (np.cumsum(opened)[cuts - 1] + 1) / (cuts * (count - cuts))
            options.append((costs.min(), cuts[costs.argmin()], order))
        _, cut, order = min(options, key=lambda option: option[0])
        return cells[order[:cut]], cells[order[cut:]]

    def eliminate(self, cells: np.ndarray) -> tuple[int, np.ndarray]:
        """Append the fronts of these cells. Return the last one's number and Schur complement."""
        halves = self.halves(cells) if len(cells) > self.leaf else ()
        parts = [self.eliminate(half) for half in halves]
        touched = self.unknowns[cells]
        members, counts = np.unique(touched[touched >= 0], return_counts=True)
        ready = counts == self.cell_counts[members]
        if parts:
            left = np.isin(members, np.concatenate([self.fronts[k].rest for k, _ in parts]))
            members, ready = members[left], ready[left]

        self._position[members] = np.arange(len(members))
        matrix = np.zeros((len(members), len(members)))
        for k, complement in parts:
            at = self._position[self.fronts[k].rest]
            matrix[np.ix_(at, at)] += complement
        # A leaf takes those couplings between its unknowns that no earlier leaf has taken.
        if not parts:
            self._add_couplings(matrix, members)
        velocities = np.flatnonzero(ready & (members < self.velocities))
        matrix[velocities, velocities] += 1
        pressures = np.flatnonzero(ready & (members >= self.velocities))
        safe = self._safe_pressures(matrix, velocities, pressures, len(cells) == len(self.unknowns))
        pivots = np.concatenate([velocities, safe])
        rest = np.setdiff1d(np.arange(len(members)), pivots)
        children = tuple(k for k, _ in parts)
        own_cells = cells[:0] if parts else cells
        self.fronts.append(Front(members[pivots], members[rest], own_cells, children))
        return len(self.fronts) - 1, _schur(matrix, pivots, rest)

    def _add_couplings(self, matrix: np.ndarray, members: np.ndarray) -> None:
        """Move the divergence's entries between these members into their front's matrix."""
        couplings = self.couplings
        for row, velocity in enumerate(members[members < self.velocities]):
            entries = np.arange(couplings.indptr[velocity], couplings.indptr[velocity + 1])
            pressures = couplings.indices[entries] + self.velocities
            at = self._position[pressures].clip(max=len(members) - 1)
            here = members[at] == pressures
            matrix[row, at[here]] = matrix[at[here], row] = couplings.data[entries[here]]
            couplings.data[entries[here]] = 0

    @staticmethod
    def _safe_pressures(
        matrix: np.ndarray, velocities: np.ndarray, pressures: np.ndarray, last: bool
    ) -> np.ndarray:
        """Return the pressures that the velocities determine, or all in the last front."""
        if not len(pressures):
            return pressures
        complement = -_schur(matrix, velocities, pressures)
        if not last and complement.diagonal().max() <= LEAST_PIVOT:
            return pressures[:0]
        _, order, rank, _ = lapack.dpstrf(complement, tol=LEAST_PIVOT)
        return pressures[order[: None if last else rank] - 1]


def _schur(matrix: np.ndarray, pivots: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """Return the Schur complement on `rest` of a symmetric matrix, once `pivots` are eliminated."""
    complement = matrix[np.ix_(rest, rest)]
    if len(pivots) and len(rest):
        coupling = matrix[np.ix_(pivots, rest)]
        complement -= coupling.T @ np.linalg.solve(matrix[np.ix_(pivots, pivots)], coupling)
    return complement
