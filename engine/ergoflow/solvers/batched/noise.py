"""The recurrence of solvers/series.py in the lanes, with one factorisation for all of them."""

import numpy as np

from ergoflow.solvers.batched.interface import Sum, pack
from ergoflow.solvers.batched.library import Kernels, aligned
from ergoflow.solvers.batched.shared import SharedFactors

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
