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
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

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
        self.fronts = _trial_factorisation(in_cells, *_bisect(in_cells, centres, leaf), divergence)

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


class _Part(NamedTuple):
    """A part of the mesh, as a range in the order of the cells, and the numbers of its halves."""

    start: int
    end: int
    children: tuple[int, ...]


def _bisect(unknowns: np.ndarray, centres: np.ndarray, leaf: int) -> tuple[np.ndarray, list[_Part]]:
    """Halve the mesh down to parts of at most `leaf` cells.

    `unknowns` lists each cell's unknowns, or −1. Return an order of the cells, and the parts, each
    after its halves. A part is split by the straight cut through the fewest unknowns, for the sizes
    of its halves. All parts of one level are cut together, since most are too small for NumPy.
    """
    # Cuts are tried across the axes and across their diagonals.
    signs = itertools.product((0, 1, -1), repeat=centres.shape[1])
    directions = [s for s in signs if s > (0,) * len(s) and np.abs(s).sum() <= 2]
    # The heights are rounded so that the cells of one row tie, whatever their last bits.
    extent = np.ptp(centres, axis=0).max() or 1.0
    heights = np.round(np.array(directions) @ centres.T / extent, 9)
    levels = [np.unique(along, return_inverse=True)[1] for along in heights]

    count, places = len(centres), np.arange(len(centres))
    order, starts = places, np.array([0])
    cuts: dict[tuple[int, int], int] = {}  # where each range of places is cut
    # An unknown has a label of its own in each part that touches it.
    cells, labels = np.nonzero(unknowns >= 0)[0], unknowns[unknowns >= 0]
    while (sizes := np.diff(starts, append=count)).max() > leaf:
        # For a cut before each place: its part, and the cells on either side.
        part = np.repeat(np.arange(len(starts)), sizes)
        before = places - starts[part]
        after = sizes[part] - before
        allowed = np.minimum(before, after) >= np.maximum(1, sizes[part] // 4)
        orders = np.array(
            [order[np.argsort(part * count + h[order], kind="stable")] for h in levels]
        )
        crossed = np.array([_crossed(trial, cells, labels) for trial in orders])
        costs = np.where(allowed, (crossed + 1) / np.maximum(1, before * after), np.inf)
        best = np.minimum.reduceat(costs, starts, axis=1).argmin(axis=0)[part]
        is_cut = sizes > leaf
        middles = np.lexsort((costs[best, places], part))[starts]
        order = np.where(is_cut[part], orders[best, places], order)
        ranges = zip(starts[is_cut].tolist(), (starts + sizes)[is_cut].tolist(), strict=True)
        cuts |= dict(zip(ranges, middles[is_cut].tolist(), strict=True))
        in_second_half = np.zeros(count, dtype=bool)
        in_second_half[order] = places >= middles[part]
        labels = 2 * labels + in_second_half[cells]
        labels = np.cumsum(np.bincount(labels) > 0)[labels] - 1
        starts = np.union1d(starts, middles[is_cut])

    parts: list[_Part] = []

    def add(start: int, end: int) -> int:
        middle = cuts.get((start, end))
        parts.append(_Part(start, end, (add(start, middle), add(middle, end)) if middle else ()))
        return len(parts) - 1

    add(0, count)
    return order, parts


def _spans(order: np.ndarray, cells: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the first and the last place in `order` of the cells that have each label."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    first, last = np.full(labels.max() + 1, len(order)), np.full(labels.max() + 1, 0)
    np.minimum.at(first, labels, places := places[cells])
    np.maximum.at(last, labels, places)
    return first, last


def _crossed(order: np.ndarray, cells: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for a cut before each place in `order`, how many labels lie on both of its sides."""
    opened, closed = (np.bincount(at, minlength=len(order)) for at in _spans(order, cells, labels))
    return np.cumsum(opened - closed) - (opened - closed)


def _smallest_parts(parts: list[_Part], first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the number of the smallest part that includes each range of places."""
    starts, ends = np.array([(part.start, part.end) for part in parts]).T
    parents = np.zeros(len(parts), dtype=np.int64)
    for number, part in enumerate(parts):
        for child in part.children:
            parents[child] = number
    found = np.searchsorted(ends, last, "right")  # the leaf that has the last place
    while (too_small := starts[found] > first).any():
        found = np.where(too_small, parents[found], found)
    return found


def _trial_factorisation(
    unknowns: np.ndarray, order: np.ndarray, parts: list[_Part], divergence: sparse.csr_array
) -> list[Front]:
    """Return the front of each part.

    The unknowns are numbered first by `divergence`'s columns, and then by its rows. Each is ready
    for elimination in the smallest part that has all of its cells.
    """
    spans = _spans(order, np.nonzero(unknowns >= 0)[0], unknowns[unknowns >= 0])
    ready_in, velocities = _smallest_parts(parts, *spans), divergence.shape[1]
    lengths = np.sqrt((divergence * divergence).sum(axis=1))
    unit_rows = (sparse.diags_array(1 / lengths) @ divergence).tocoo()
    # An entry joins the first front in which its row or its column is ready.
    rows, columns = unit_rows.row + velocities, unit_rows.col
    owners = np.minimum(ready_in[rows], ready_in[columns])
    by_owner = np.argsort(owners, kind="stable")
    rows, columns, values = rows[by_owner], columns[by_owner], unit_rows.data[by_owner]
    bounds = np.searchsorted(owners[by_owner], np.arange(len(parts) + 1)).tolist()

    fronts: list[Front] = []
    complements: dict[int, np.ndarray] = {}
    position = np.zeros(len(ready_in), dtype=np.int64)
    for number, (start, end, children) in enumerate(parts):
        cells = order[:0] if children else order[start:end]
        touched = np.concatenate([unknowns[cells].ravel(), *(fronts[k].rest for k in children)])
        touched.sort()
        members = touched[touched > np.concatenate([[-1], touched[:-1]])]
        # The ready velocities come first, then the ready pressures, and then all others.
        is_ready = ready_in[members] <= number
        ready = members[is_ready]
        members = np.concatenate([ready, members[~is_ready]])
        position[members] = np.arange(len(members))

        matrix, own = np.zeros((len(members),) * 2), slice(bounds[number], bounds[number + 1])
        i, j = position[rows[own]], position[columns[own]]
        matrix[i, j] = matrix[j, i] = values[own]
        for k in children:
            at = position[fronts[k].rest]
            flat = (len(members) * at[:, None] + at).ravel()
            np.add.at(matrix.ravel(), flat, complements.pop(k).ravel())
        count = int(ready.searchsorted(velocities))
        safe, rest, complements[number] = _eliminate(
            matrix, count, len(ready) - count, is_last=number == len(parts) - 1
        )
        pivots = np.concatenate([members[:count], members[count:][safe]])
        fronts.append(Front(pivots, members[count:][rest], cells, children))
    return fronts


def _eliminate(
    matrix: np.ndarray, velocities: int, pressures: int, is_last: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eliminate a front's ready velocities, and then those ready pressures that are safe.

    In the last front all are taken. Return the safe pressures and the remaining unknowns, both
    counted from the first pressure, and the Schur complement on the latter.
    """
    # Both eliminations change the complement in one product, since it is by far the largest block.
    coupling, later = matrix[:velocities, velocities:], matrix[velocities:, velocities:]
    if velocities:
        factor, _ = lapack.dpotrf(matrix[:velocities, :velocities] + np.eye(velocities))
        coupling = blas.dtrsm(1, factor, coupling, trans_a=1)
    rest = np.arange(len(later))
    safe, left, right = rest[:0], coupling, coupling
    # These are the pressures' rows once the velocities are eliminated, with the opposite sign.
    rows = coupling[:, :pressures].T @ coupling - later[:pressures]
    if pressures and (is_last or rows.diagonal().max() > LEAST_PIVOT):
        factor, order, rank, _ = lapack.dpstrf(rows[:, :pressures], tol=LEAST_PIVOT)
        if is_last:
            return order - 1, rest[:0], later[:0, :0]
        safe, unsafe = order[:rank] - 1, np.sort(order[rank:]) - 1
        rest = np.concatenate([unsafe, rest[pressures:]])
        second = blas.dtrsm(1, factor[:rank, :rank], rows[safe], trans_a=1)
        left, right = (np.concatenate([coupling, c])[:, rest] for c in (second, -second))
        later = later[rest].take(rest, axis=1) if len(unsafe) else later[pressures:, pressures:]
    update = left.T @ right
    return safe, rest, np.subtract(later, update, out=update)
