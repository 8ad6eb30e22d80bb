"""Symmetric saddle-point systems that are the same for all samples, and so are factorised once.

The recurrence of solvers/series.py in the lanes, with one factorisation for all of them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.batched.interface import Sum, pack
from ergoflow.solvers.batched.library import Block, BlockMatrix, Kernels, aligned
from ergoflow.solvers.system import Drift, System


def _substitutions(matrix: sparse.csr_array, layout: Layout) -> Iterator[Block]:
    """A multifrontal block LDLᵀ, as the products that turn b into x, by slots."""
    size, entries = layout.pivots, matrix.tocoo()
    rows, columns = (np.append(layout.of_unknowns[k], layout.held) for k in entries.coords)
    values = np.append(entries.data, np.ones(len(layout.held)))
    upper = sparse.triu(
        sparse.coo_array((values, (rows, columns)), shape=(size, size)), format="csr"
    )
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
        yield Block(rest, pivots, solved[:, k:].T)
        backward.append(Block(pivots, members, solved, replaces=True))
    yield from reversed(backward)


class SharedFactors:
    """Those of [[K, −Bᵀ], [−B, 0]], in double precision. K has all the velocity's entries."""

    def __init__(
        self, system: System, layout: Layout, kernels: Kernels, K: sparse.csr_array
    ) -> None:
        P, B = system.unknowns.of_velocity.matrix(), system.unknowns.divergence()
        self.matrix = sparse.block_array([[P.T @ K @ P, -B.T], [-B, None]], format="csr")
        self.substitutions = BlockMatrix(kernels, _substitutions(self.matrix, layout))
        self._slots, self._size, self._lanes = layout.of_unknowns, layout.pivots, kernels.lanes

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """On the free unknowns, as [unknown, lane]."""
        work = aligned(self._size, rhs.shape[1])
        work[self._slots] = rhs
        self.substitutions.apply(work, work)
        return work[self._slots]

    def solve_one(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(np.repeat(rhs[:, None], self._lanes, axis=1))[:, 0]

    def error(self, velocities: int) -> float:
        """That of the velocity in a trial, as a share of it, by one step of refinement."""
        numbers = np.arange(len(self._slots))
        rhs = np.sin(numbers**2.0) * (numbers < velocities)
        x = self.solve_one(rhs)
        correction = self.solve_one(rhs - self.matrix @ x)
        return float(np.abs(correction[:velocities]).max() / np.abs(x[:velocities]).max())


class LinearStep:
    """The implicit step of a linear drift, with no noise but additive."""

    def __init__(
        self, system: System, drift: Drift, layout: Layout, kernels: Kernels, tau: float
    ) -> None:
        self._system, self._drift, self._tau, pair = system, drift, tau, system.pair
        self._H = 2 * pair.on_components(pair.mass.data) + tau * drift.matrix
        self._factors, self._mass = SharedFactors(system, layout, kernels, self._H), 2 * pair.mass
        self._error = self._factors.error(system.unknowns.velocities)

    def error(self, dW: np.ndarray) -> np.ndarray:
        """What rounding does to the solution, as a share of it."""
        others = np.delete(dW, self._system.additive, axis=0)
        return np.where(others.any(axis=0), np.inf, self._error)

    def solve(self, old: np.ndarray, dW: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m, and the multiplier"""
        system, unknowns, width = self._system, self._system.unknowns, old.shape[1]
        load = (self._mass @ old.reshape(-1, system.pair.dimension * width)).reshape(old.shape)
        load += (self._tau * self._drift.load - self._H @ unknowns.boundary_values)[:, None]
        if len(system.sources):
            load += system.source(dW)
        n, rhs = unknowns.velocities, np.empty((unknowns.size, width))
        rhs[:n], rhs[n:] = unknowns.of_velocity.restrict(load), unknowns.constraint[:, None]
        x = self._factors.solve(rhs)
        midpoint = np.repeat(unknowns.boundary_values[:, None], width, axis=1)
        multiplier = np.zeros((system.pair.pressure.owned, width))
        unknowns.of_velocity.prolong(x[:n], midpoint)
        unknowns.of_pressure.prolong(x[n:], multiplier)
        return midpoint, multiplier


FEW_MODES = 2  # beyond so many, it is quicker to keep each lane's matrix than to sum it anew


class BatchedRecurrence:
    def __init__(self, kernels: Kernels, mass_factors: SharedFactors, entries: int) -> None:
        """`entries` are those of a mode's matrix."""
        self._kernels, self._solve = kernels, mass_factors.substitutions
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
        vectors, gathered, summed = self._room[width]
        lanes = order, terms[order], dW[:, order], coefficients[:, order]
        sums = np.zeros(velocity.shape), np.zeros((problem.pressures, width)), np.zeros(width)
        series = Sum(width, *lanes, velocity, *sums, vectors, gathered, summed, self._summed)
        self._kernels.call("sum_series", problem, self._solve.packed, pack(series))
        return sums
