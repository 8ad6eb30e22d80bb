"""Matrices that are the same in every lane, and so are factorised once, in double precision.

Two kinds of solve have such a matrix. One is the step of a linear drift whose noise, if any, is
additive (`LinearStep`). The other is the projection in each term of the noise's series
(recurrence.py). Their factors are kept as a list of panels, which panels.h applies to all lanes at
once.
"""

from collections.abc import Iterator
from ctypes import Structure
from itertools import pairwise

import numpy as np
from scipy import sparse

from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.batched.library import LINES, PANEL, SharedKernels, aligned, pack
from ergoflow.solvers.system import Drift, System


def _panels(
    matrix: sparse.csr_array, layout: Layout
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Factorise a symmetric matrix, and yield each panel's `pivots`, `rest` and `values`.

    This is a multifrontal block LDLᵀ, with each front's pivots cut into panels of about equal size.
    """
    size, entries = layout.pivots, matrix.tocoo()
    rows, columns = (np.append(layout.of_unknowns[k], layout.held) for k in entries.coords)
    values = np.append(entries.data, np.ones(len(layout.held)))
    by_slots = sparse.coo_array((values, (rows, columns)), shape=(size, size))
    upper = sparse.triu(by_slots, format="csr")
    upper_rows = np.repeat(np.arange(size), np.diff(upper.indptr))
    position, first = np.zeros(size, dtype=int), 0
    complements: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for f, front in enumerate(layout.fronts):
        k, rest = len(front.pivots), layout.of_pivots[front.rest]
        members = np.concatenate([np.arange(first, first + k), rest])
        position[members] = np.arange(len(members))
        frontal, own = np.zeros((len(members),) * 2), slice(*upper.indptr[[first, first + k]])
        i, j = upper_rows[own] - first, position[upper.indices[own]]
        frontal[i, j] = frontal[j, i] = upper.data[own]
        for slots, complement in map(complements.pop, front.children):
            frontal[np.ix_(position[slots], position[slots])] += complement
        eliminated, count = np.zeros((k, len(members))), -(-k // PANEL)
        for a, b in pairwise(k * np.arange(count + 1) // max(count, 1)):
            solved = np.linalg.solve(
                frontal[a:b, a:b], np.hstack([np.eye(b - a), -frontal[a:b, b:]])
            )
            eliminated[a:b, a:] = solved
            frontal[b:k, b:] += frontal[a:b, b:k].T @ eliminated[a:b, b:]
            lines = np.flatnonzero(eliminated[a:b, b:].any(axis=0)) + b
            # The lines that only fill up the last group are zeros, so any slot serves for them.
            slots = np.append(members[lines], np.full(-len(lines) % LINES, members[a]))
            padded = np.zeros((b - a, len(slots)))
            padded[:, : len(lines)] = eliminated[a:b, lines]
            grouped = padded.reshape(b - a, -1, LINES).swapaxes(0, 1)
            yield len(solved), slots, np.append(solved[:, : b - a], grouped)
        complements[f] = rest, frontal[k:, k:] + frontal[:k, k:].T @ eliminated[:, k:]
        first += k


class SharedFactors:
    """The factors of [[K, −Bᵀ], [−B, 0]]. K is symmetric, and has the given velocities too.

    `kernels` are those in double precision.
    """

    def __init__(
        self, system: System, layout: Layout, kernels: SharedKernels, K: sparse.csr_array
    ) -> None:
        P, B = system.unknowns.of_velocity.matrix(), system.unknowns.divergence()
        self.matrix = sparse.block_array([[P.T @ K @ P, -B.T], [-B, None]], format="csr")
        self._unknowns, self._divergence = system.unknowns, B
        pivots, rests, values = zip(*_panels(self.matrix, layout), strict=True)
        lines, flat = list(map(len, rests)), map(np.concatenate, (rests, values))
        self._panels = pack("Panels", len(pivots), pivots, lines, *flat)
        self._slots, self._size, self._kernels = layout.of_unknowns, layout.pivots, kernels

    def panels(self, real: np.dtype) -> Structure:
        """Return the `Panels` of structs.h, with values of this type."""
        members = self._panels.kept
        return pack("Panels", **members | {"values": members["values"].astype(real, copy=False)})

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a right-hand side that is [unknown, lane]."""
        work = aligned(self._size, rhs.shape[1])
        work[self._slots] = rhs
        self._kernels.call("solve_shared", self._panels, rhs.shape[1], work)
        return work[self._slots]

    def solve_one(self, rhs: np.ndarray) -> np.ndarray:
        """Solve for a single vector."""
        return self.solve(np.repeat(rhs[:, None], self._kernels.lanes, axis=1))[:, 0]

    def divergent_part(self, field: np.ndarray) -> np.ndarray:
        """Return the least field, in K's norm, with the divergence of these free velocities."""
        unknowns, width = self._unknowns, field.shape[1]
        rhs = np.zeros((unknowns.size, width + -width % self._kernels.lanes))
        rhs[unknowns.velocities :, :width] = -(self._divergence @ field[unknowns.free])
        free = self.solve(rhs)[: unknowns.velocities, :width]
        return unknowns.of_velocity.prolong(free, np.zeros_like(field))

    def error(self, velocities: int) -> float:
        """Measure the relative error of a trial solve's velocity, by one step of refinement."""
        numbers = np.arange(len(self._slots))
        rhs = np.sin(numbers**2.0) * (numbers < velocities)
        x = self.solve_one(rhs)
        correction = self.solve_one(rhs - self.matrix @ x)
        return float(np.abs(correction[:velocities]).max() / np.abs(x[:velocities]).max())


class LinearStep:
    """The implicit step of a linear drift, with no noise but additive noise."""

    def __init__(self, drift: Drift, layout: Layout, kernels: SharedKernels, tau: float) -> None:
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
