"""The recurrence of solvers/series.py in the lanes, with one factorisation for all of them."""

import numpy as np

from ergoflow.solvers.batched.interface import Sum, pack
from ergoflow.solvers.batched.library import Kernels
from ergoflow.solvers.batched.shared import SharedFactors


class BatchedRecurrence:
    def __init__(self, kernels: Kernels, mass_factors: SharedFactors, pressures: int) -> None:
        self._kernels, self._factors, self._pressures = kernels, mass_factors, pressures

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        kernels = self._kernels
        padded = np.ascontiguousarray(np.pad(dW, [(0, 0), (0, -dW.shape[1] % kernels.lanes)]))
        sums = np.zeros(padded.shape[1])
        kernels.call("row_sums", kernels.problem, len(sums), padded, sums)
        return sums[: dW.shape[1]]

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kernels, width = self._kernels, len(terms)
        sums = np.zeros(velocity.shape), np.zeros((self._pressures, width)), np.zeros(width)
        series = Sum(width, np.argsort(terms), velocity, dW, coefficients, terms, *sums)
        substitutions = self._factors.substitutions.packed
        kernels.call("sum_series", kernels.problem, substitutions, kernels.work, pack(series))
        return sums
