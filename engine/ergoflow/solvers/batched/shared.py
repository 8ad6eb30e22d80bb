"""Symmetric saddle-point systems that are the same for all samples, and so are factorised once."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.layout import Layout
from ergoflow.solvers.batched.library import BlockMatrix, Kernels, aligned
from ergoflow.solvers.system import Drift, System


def _substitutions(
    matrix: sparse.csr_array, layout: Layout
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A multifrontal block LDLᵀ, as the products that take [b; 0] to [junk; x], by slots."""
    order, size = np.argsort(layout.of_unknowns), layout.unknowns
    upper = sparse.csr_array(sparse.triu(matrix[order][:, order]))
    position, complements, backward = np.zeros(size, dtype=int), {}, []
    for f, front in enumerate(layout.fronts):
        pivots, rest = layout.of_unknowns[front.pivots], layout.of_unknowns[front.rest]
        members, k = np.concatenate([pivots, rest]), len(pivots)
        position[members] = np.arange(len(members))
        frontal, own = np.zeros((len(members),) * 2), upper[pivots].tocoo()
        frontal[own.row, position[own.col]] = frontal[position[own.col], own.row] = own.data
        for slots, complement in map(complements.pop, front.children):
            frontal[np.ix_(position[slots], position[slots])] += complement
        solved = np.linalg.solve(frontal[:k, :k], np.hstack([np.eye(k), -frontal[:k, k:]]))
        complements[f] = rest, frontal[k:, k:] + frontal[k:, :k] @ solved[:, k:]
        yield rest, pivots, solved[:, k:].T
        backward.append((size + pivots, np.concatenate([pivots, size + rest]), solved))
    yield from reversed(backward)


class SharedFactors:
    """Those of [[K, −Bᵀ], [−B, 0]], in double precision. K has all the velocity's entries."""

    def __init__(
        self, system: System, layout: Layout, kernels: Kernels, K: sparse.csr_array
    ) -> None:
        free, B = system.unknowns.free, system.unknowns.divergence()
        self.matrix = sparse.block_array([[K[free][:, free], -B.T], [-B, None]], format="csr")
        self.substitutions = BlockMatrix(kernels, _substitutions(self.matrix, layout))
        self._slots, self._lanes = layout.of_unknowns, kernels.lanes

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """On the free unknowns, as [unknown, lane]."""
        work = aligned(2 * len(rhs), rhs.shape[1])
        work[self._slots] = rhs
        self.substitutions.add(work, work)
        return work[len(rhs) + self._slots]

    def solve_one(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(np.repeat(rhs[:, None], self._lanes, axis=1))[:, 0]

    def error(self, velocities: int) -> float:
        """That of the velocity in a trial, as a share of it, by one step of refinement."""
        rhs = np.sin(np.arange(len(self._slots)) ** 2.0) * (
            np.arange(len(self._slots)) < velocities
        )
        x = self.solve_one(rhs)
        correction = self.solve_one(rhs - self.matrix @ x)
        return float(np.abs(correction[:velocities]).max() / np.abs(x[:velocities]).max())


class LinearStep:
    """The implicit step of a linear drift without noise."""

    def __init__(
        self, system: System, drift: Drift, layout: Layout, kernels: Kernels, tau: float
    ) -> None:
        self._pair, self._unknowns = pair, unknowns = system.pair, system.unknowns
        H = 2 * pair.on_components(pair.mass.data) + tau * drift.matrix
        self._factors = SharedFactors(system, layout, kernels, H)
        self._mass = 2 * pair.mass[unknowns.free[:: pair.dimension] // pair.dimension]
        self._steady = (tau * drift.load - H @ unknowns.boundary_values)[unknowns.free, None]
        self._error = self._factors.error(unknowns.velocities)

    def error(self, dW: np.ndarray) -> np.ndarray:
        """What rounding does to the solution, as a share of it."""
        return np.where(dW.any(axis=0), np.inf, self._error)

    def solve(self, old: np.ndarray, dW: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m, and the multiplier"""
        unknowns, n, width = self._unknowns, self._unknowns.velocities, old.shape[1]
        rhs = np.empty((unknowns.size, width))
        moments = self._mass @ old.reshape(-1, self._pair.dimension * width)
        np.add(moments.reshape(n, width), self._steady, out=rhs[:n])
        rhs[n:] = unknowns.constraint[:, None]
        x = self._factors.solve(rhs)
        midpoint = np.repeat(unknowns.boundary_values[:, None], width, axis=1)
        multiplier = np.zeros((self._pair.pressure.owned, width))
        midpoint[unknowns.free], multiplier[unknowns.unpinned] = x[:n], x[n:]
        return midpoint, multiplier
