"""Matrices that are the same in every lane, and so are factorised once, in double precision.

Two kinds of solve have such a matrix. One is the step of a linear drift whose noise, if any, is
additive (`LinearStep`). The other is the projection in each term of the noise's series
(`BatchedRecurrence`). Their factors are kept as a list of dense blocks, which products.h applies to
all lanes at once.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.batched.library import ROWS, Kernels, aligned, pack
from ergoflow.solvers.system import Drift, System

# With more modes than this, it is quicker to keep each lane's noise matrix than to sum it anew.
FEW_MODES = 2


class DenseBlock(NamedTuple):
    """A dense matrix that maps some rows of x, its `columns`, to some `rows` of y."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    replaces: bool = False  # whether the product replaces its rows of y, instead of adding to them


class BlockMatrix:
    """A matrix that all lanes share, as dense blocks that are applied in turn."""

    def __init__(self, kernels: Kernels, blocks: Iterable[DenseBlock]) -> None:
        # An empty block comes first, so that there is always something to concatenate.
        rows, columns, panels = [np.zeros(0)], [np.zeros(0)], [np.zeros((0, 0, ROWS))]
        replaces = [False]
        for block in blocks:
            if block.values.size:
                padding = (0, -len(block.rows) % ROWS)
                rows.append(np.pad(block.rows, padding, "edge"))
                columns.append(block.columns)
                padded = np.pad(block.values, [padding, (0, 0)])
                panels.append(padded.reshape(-1, ROWS, len(block.columns)).swapaxes(1, 2))
                replaces.append(block.replaces)
        counts, depths, _ = np.transpose([block.shape for block in panels])
        flat = (np.concatenate(part, axis=None) for part in (rows, columns, panels))
        self._kernels, self.depth = kernels, int(depths.max())
        self.packed = pack("Blocks", len(panels), counts, depths, replaces, *flat)
        self._gathered = cache(partial(aligned, self.depth))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add the product with x to y. Both are [row, lane], and they may be one array."""
        width = x.shape[1]
        self._kernels.call("product", self.packed, width, x, y, self._gathered(width))


def _substitutions(matrix: sparse.csr_array, layout: Layout) -> Iterator[DenseBlock]:
    """Factorise a symmetric matrix, and yield the products that turn b into x in place.

    This is a multifrontal block LDLᵀ. The forward substitution comes first, and then the backward
    one. The vector is by slots.
    """
    size, entries = layout.pivots, matrix.tocoo()
    rows, columns = (np.append(layout.of_unknowns[k], layout.held) for k in entries.coords)
    values = np.append(entries.data, np.ones(len(layout.held)))
    by_slots = sparse.coo_array((values, (rows, columns)), shape=(size, size))
    upper = sparse.triu(by_slots, format="csr")
    position, backward = np.zeros(size, dtype=int), []
    complements: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for f, front in enumerate(layout.fronts):
        pivots, rest = layout.of_pivots[front.pivots], layout.of_pivots[front.rest]
        members, k = np.concatenate([pivots, rest]), len(pivots)
        position[members] = np.arange(len(members))
        frontal, own = np.zeros((len(members),) * 2), upper[pivots].tocoo()
        frontal[own.row, position[own.col]] = frontal[position[own.col], own.row] = own.data
        for slots, complement in map(complements.pop, front.children):
            frontal[np.ix_(position[slots], position[slots])] += complement
        solved = np.linalg.solve(frontal[:k, :k], np.hstack([np.eye(k), -frontal[:k, k:]]))
        complements[f] = rest, frontal[k:, k:] + frontal[k:, :k] @ solved[:, k:]
        yield DenseBlock(rest, pivots, solved[:, k:].T)
        backward.append(DenseBlock(pivots, members, solved, replaces=True))
    yield from reversed(backward)


class SharedFactors:
    """The factors of [[K, −Bᵀ], [−B, 0]]. K is symmetric, and has the given velocities too."""

    def __init__(
        self, system: System, layout: Layout, kernels: Kernels, K: sparse.csr_array
    ) -> None:
        P, B = system.unknowns.of_velocity.matrix(), system.unknowns.divergence()
        self.matrix = sparse.block_array([[P.T @ K @ P, -B.T], [-B, None]], format="csr")
        self.substitutions = BlockMatrix(kernels, _substitutions(self.matrix, layout))
        self._slots, self._size, self._lanes = layout.of_unknowns, layout.pivots, kernels.lanes

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a right-hand side that is [unknown, lane]."""
        work = aligned(self._size, rhs.shape[1])
        work[self._slots] = rhs
        self.substitutions.apply(work, work)
        return work[self._slots]

    def solve_one(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a single vector."""
        return self.solve(np.repeat(rhs[:, None], self._lanes, axis=1))[:, 0]

    def error(self, velocities: int) -> float:
        """Measure the relative error of a trial solve's velocity, by one step of refinement."""
        numbers = np.arange(len(self._slots))
        rhs = np.sin(numbers**2.0) * (numbers < velocities)
        x = self.solve_one(rhs)
        correction = self.solve_one(rhs - self.matrix @ x)
        return float(np.abs(correction[:velocities]).max() / np.abs(x[:velocities]).max())


class LinearStep:
    """The implicit step of a linear drift, with no noise but additive noise."""

    def __init__(self, drift: Drift, layout: Layout, kernels: Kernels, tau: float) -> None:
        system, pair = drift.system, drift.system.pair
        self._system, self._drift, self._tau = system, drift, tau
        self._H = 2 * pair.on_components(pair.mass.data) + tau * drift.matrix
        self._factors, self._mass = SharedFactors(system, layout, kernels, self._H), 2 * pair.mass
        self._error = self._factors.error(system.unknowns.velocities)

    def error(self, dW: np.ndarray) -> np.ndarray:
        """Return each lane's relative error. It is infinite in a lane that has other noise."""
        return np.where(dW[self._system.acting].any(axis=0), np.inf, self._error)

    def solve(
        self, old: np.ndarray, dW: np.ndarray, sample_load: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the midpoint and the multiplier."""
        system, unknowns, width = self._system, self._system.unknowns, old.shape[1]
        load = (self._mass @ old.reshape(-1, system.pair.dimension * width)).reshape(old.shape)
        load += (self._tau * self._drift.load - self._H @ unknowns.boundary_values)[:, None]
        if len(system.sources):
            load += system.source(dW)
        if sample_load is not None:
            load += sample_load
        n, rhs = unknowns.velocities, np.empty((unknowns.size, width))
        rhs[:n], rhs[n:] = unknowns.of_velocity.restrict(load), unknowns.constraint[:, None]
        x = self._factors.solve(rhs)
        midpoint = np.repeat(unknowns.boundary_values[:, None], width, axis=1)
        multiplier = np.zeros((system.pair.pressure.owned, width))
        unknowns.of_velocity.prolong(x[:n], midpoint)
        unknowns.of_pressure.prolong(x[n:], multiplier)
        return midpoint, multiplier


class BatchedRecurrence:
    """A `Recurrence` of solvers/series.py, which series.h runs in all lanes at once."""

    def __init__(self, kernels: Kernels, mass_factors: SharedFactors, entries: int) -> None:
        """`entries` is the number of entries in a mode's matrix."""
        self._kernels, self._solve = kernels, mass_factors.substitutions
        self.project: Callable[[np.ndarray], np.ndarray] = mass_factors.solve_one
        self._summed = entries if kernels.problem.modes > FEW_MODES else 0
        self._room: dict[int, list[np.ndarray]] = {}

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        kernels = self._kernels
        padded = np.ascontiguousarray(np.pad(dW, [(0, 0), (0, -dW.shape[1] % kernels.lanes)]))
        sums = np.zeros(padded.shape[1])
        kernels.call("row_sums", kernels.problem, len(sums), padded, sums)
        return sums[: dW.shape[1]]

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem, width, order = self._kernels.problem, len(terms), np.argsort(-terms)
        if width not in self._room:
            rows = 4 * problem.slots, self._solve.depth, self._summed
            self._room[width] = [aligned(count, width) for count in rows]
        lanes = order, terms[order], dW[:, order], coefficients[:, order]
        sums = np.zeros(velocity.shape), np.zeros((problem.pressures, width)), np.zeros(width)
        series = pack("Sum", width, *lanes, velocity, *sums, *self._room[width], self._summed)
        self._kernels.call("sum_series", problem, self._solve.packed, series)
        return sums
