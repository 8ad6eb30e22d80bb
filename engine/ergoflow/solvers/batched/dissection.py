"""A pivot order for the saddle-point system that serves every step of every sample.

The cells are halved again and again, and an unknown is eliminated in the smallest part that holds
all of its cells. The velocity block has a positive definite symmetric part, so any velocity is a
safe pivot. A pressure is safe once the velocities eliminated so far determine it. That depends on
the divergence matrix alone, so one trial factorisation, with the identity for the velocity block,
finds how long each pressure must wait.

The order in which the kernels keep a flow's unknowns.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ergoflow.fem.unknowns import Unknowns

LEAST_PIVOT = 0.02  # of a pressure, whose row of the divergence has length one


@dataclass(frozen=True, eq=False)
class Front:
    """Unknowns that are eliminated together, and the later ones that this updates."""

    pivots: np.ndarray
    rest: np.ndarray
    cells: np.ndarray  # only a leaf has any
    children: tuple[int, ...]

    @property
    def entries(self) -> int:
        """Those of its factors."""
        return len(self.pivots) * (len(self.pivots) + 2 * len(self.rest))


class _Dissection:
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
        signs = itertools.product((0, 1, -1), repeat=centres.shape[1])
        directions = [s for s in signs if s > (0,) * len(s) and np.abs(s).sum() <= 2]
        # Rounded, so that the cells of a row tie, whatever their last bits.
        extent = np.ptp(centres, axis=0).max() or 1.0
        self.heights = np.round(np.array(directions) @ centres.T / extent, 9)
        self.fronts: list[Front] = []
        self._position = np.zeros(size, dtype=np.int64)

    def halves(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The straight cut through the fewest unknowns, for the size of its parts."""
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
        """Append the fronts of these cells. Gives the last one's number and Schur complement."""
        parts = (
            [self.eliminate(half) for half in self.halves(cells)] if len(cells) > self.leaf else []
        )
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
        # A cell's first front takes the couplings of its unknowns that no other has taken.
        if not parts:
            self._add_couplings(matrix, members)
        velocities = np.flatnonzero(ready & (members < self.velocities))
        matrix[velocities, velocities] += 1
        pressures = np.flatnonzero(ready & (members >= self.velocities))
        safe = self._safe(matrix, velocities, pressures, len(cells) == len(self.unknowns))
        pivots = np.concatenate([velocities, safe])
        rest = np.setdiff1d(np.arange(len(members)), pivots)
        children = tuple(k for k, _ in parts)
        self.fronts.append(
            Front(members[pivots], members[rest], cells[: 0 if parts else None], children)
        )
        return len(self.fronts) - 1, _schur(matrix, pivots, rest)

    def _add_couplings(self, matrix: np.ndarray, members: np.ndarray) -> None:
        couplings = self.couplings
        for row, velocity in enumerate(members[members < self.velocities]):
            entries = np.arange(couplings.indptr[velocity], couplings.indptr[velocity + 1])
            pressures = couplings.indices[entries] + self.velocities
            at = self._position[pressures].clip(max=len(members) - 1)
            here = members[at] == pressures
            matrix[row, at[here]] = matrix[at[here], row] = couplings.data[entries[here]]
            couplings.data[entries[here]] = 0

    @staticmethod
    def _safe(
        matrix: np.ndarray, velocities: np.ndarray, pressures: np.ndarray, last: bool
    ) -> np.ndarray:
        if not len(pressures):
            return pressures
        complement = -_schur(matrix, velocities, pressures)
        if not last and complement.diagonal().max() <= LEAST_PIVOT:
            return pressures[:0]
        _, order, rank, _ = lapack.dpstrf(complement, tol=LEAST_PIVOT)
        return pressures[order[: None if last else rank] - 1]


def _schur(matrix: np.ndarray, pivots: np.ndarray, rest: np.ndarray) -> np.ndarray:
    complement = matrix[np.ix_(rest, rest)]
    if len(pivots) and len(rest):
        coupling = matrix[np.ix_(pivots, rest)]
        complement -= coupling.T @ np.linalg.solve(matrix[np.ix_(pivots, pivots)], coupling)
    return complement


def dissect(
    unknowns: np.ndarray, centres: np.ndarray, divergence: sparse.csr_array, leaf: int
) -> list[Front]:
    """The fronts, each after its children.

    `unknowns` lists each cell's, or −1: first `divergence`'s columns, and then its rows. A part of
    at most `leaf` cells is not divided further.
    """
    dissection = _Dissection(unknowns, centres, divergence, leaf)
    dissection.eliminate(np.arange(len(unknowns)))
    return dissection.fronts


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
