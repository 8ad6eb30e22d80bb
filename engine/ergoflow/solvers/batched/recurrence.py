"""The recurrence of the noise's series for the batched solver, which series.h runs."""

from collections.abc import Callable

import numpy as np

from ergoflow.solvers.batched.library import SharedKernels, pack
from ergoflow.solvers.batched.shared import SharedFactors
from ergoflow.solvers.series import Sums

# With more modes than this, it is quicker to keep each lane's noise matrix than to sum it anew.
FEW_MODES = 2


class BatchedRecurrence:
    """A `Recurrence` of solvers/series.py, in the precision of its `kernels`."""

    def __init__(self, kernels: SharedKernels, mass_factors: SharedFactors) -> None:
        self._kernels, self._panels = kernels, mass_factors.panels(kernels.real)
        self.project: Callable[[np.ndarray], np.ndarray] = mass_factors.solve_one
        self._noise = np.asarray(kernels.problem.kept["noise"], kernels.real)
        self._summed = self._noise.shape[1] if len(self._noise) > FEW_MODES else 0
        self._room: dict[tuple[int, int], list[np.ndarray]] = {}

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        kernels = self._kernels
        padded = np.ascontiguousarray(np.pad(dW, [(0, 0), (0, -dW.shape[1] % kernels.lanes)]))
        sums = np.zeros(padded.shape[1])
        kernels.call("row_sums", kernels.problem, len(sums), padded, sums)
        return sums[: dW.shape[1]]

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> Sums:
        kernels, problem = self._kernels, self._kernels.problem
        width, count, sums = len(terms), int(np.count_nonzero(terms)), coefficients.shape[1]
        order, parts = np.argsort(-terms)[:count], -(-count // kernels.lanes)

        def table(by_lane: np.ndarray, dtype: np.dtype) -> np.ndarray:
            values = np.zeros((*by_lane.shape[:-1], parts * kernels.lanes), dtype)
            values[..., :count] = by_lane[..., order]
            return values

        if (width, sums) not in self._room:
            most = -(-width // kernels.lanes)
            sizes = (3 + sums) * problem.slots, self._summed
            self._room[width, sums] = [kernels.room(most * size) for size in sizes]
        tables = table(terms, terms.dtype), *(table(t, kernels.real) for t in (dW, coefficients))
        totals = np.repeat(velocity[None], sums, axis=0)
        results = Sums(totals, np.zeros((problem.pressures, width)), np.zeros(width))
        given = width, count, parts, sums, order, *tables, self._noise, velocity
        series = pack("Sum", *given, *results, *self._room[width, sums], self._summed)
        kernels.call("sum_series", problem, self._panels, series)
        return results
