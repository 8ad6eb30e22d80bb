"""The recurrence of the noise's series for the batched solver, which series.h runs."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ergoflow.solvers.batched.library import SharedKernels, pack
from ergoflow.solvers.batched.shared import SharedFactors
from ergoflow.solvers.series import Sums

# With more modes than this, it is quicker to keep each lane's noise matrix than to sum it anew.
FEW_MODES = 2


class BatchedRecurrence:
    """A `Recurrence` of solvers/series.py, in the precision of its `kernels`.

    Most lanes need far fewer terms than the one with the largest ΔW. So the last terms are left to
    the `narrow` kernels, if there are any, whose vectors have fewer lanes and are quicker.
    """

    def __init__(
        self,
        mass_factors: SharedFactors,
        kernels: SharedKernels,
        narrow: SharedKernels | None = None,
    ) -> None:
        self._factors = mass_factors
        self._kernels = kernels
        self._narrow = narrow if narrow and narrow.lanes < kernels.lanes else None
        self._panels = mass_factors.panels(kernels.real)
        self.project: Callable[[np.ndarray], np.ndarray] = mass_factors.solve_one
        self._noise = np.asarray(kernels.problem.kept["noise"], kernels.real)
        self._summed = self._noise.shape[1] if len(self._noise) > FEW_MODES else 0
        self._rooms: dict[SharedKernels, np.ndarray] = {}

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        kernels = self._kernels
        padded = np.ascontiguousarray(np.pad(dW, [(0, 0), (0, -dW.shape[1] % kernels.lanes)]))
        sums = np.zeros(padded.shape[1])
        kernels.call("row_sums", kernels.problem, len(sums), padded, sums)
        return sums[: dW.shape[1]]

    def _room(self, kernels: SharedKernels, parts: int, sums: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `Sum`'s `vectors`, as [vector, part, slot, lane], and its `summed`."""
        shape = 3 + sums, parts, kernels.problem.slots, kernels.lanes
        size, summed = math.prod(shape[:-1]), parts * self._summed
        if len(self._rooms.get(kernels, ())) < size + summed:
            self._rooms[kernels] = kernels.room(size + summed)
        room = self._rooms[kernels]
        return room[:size].reshape(shape), room[size:]

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> Sums:
        problem, real = self._kernels.problem, self._kernels.real
        width, sums, order = len(terms), coefficients.shape[1], np.argsort(-terms)
        totals = np.repeat(velocity[None], sums, axis=0)
        multiplier, unit = np.zeros((problem.pressures, width)), np.zeros(width)
        sizes, first, vectors = np.zeros((2, width)), 0, None
        while count := int(np.count_nonzero(terms > first)):
            kernels, end, lanes = self._kernels, int(terms.max()), order[:count]
            if self._narrow and count <= self._narrow.lanes:
                kernels = self._narrow
            elif self._narrow:
                end = int(terms[order[self._narrow.lanes]])
            parts = -(-count // kernels.lanes)
            counts = _table(terms[lanes], parts * kernels.lanes, int)
            increments, factors, sorted_sizes = (
                _table(by_lane[..., lanes], len(counts), real)
                for by_lane in (dW, coefficients, sizes)
            )
            earlier, (vectors, summed) = vectors, self._room(kernels, parts, sums)
            if earlier is not None:
                vectors[:] = earlier[:, :1, :, : kernels.lanes]
            given = lanes, counts, increments, factors, self._noise, velocity
            results = totals, multiplier, unit, sorted_sizes, vectors, summed, self._summed
            series = pack("Sum", width, count, parts, sums, first, end, *given, *results)
            kernels.call("sum_series", problem, self._panels, series)
            sizes[:, lanes], first = sorted_sizes[:, :count], end
        with np.errstate(all="ignore"):
            # Floats leave a little divergence, which would drive errors in every later term.
            if real == np.float32:
                totals[0] -= self._factors.divergent_part(totals[0] - velocity)
            return Sums(totals, multiplier, np.where(sizes[1], sizes[1] / sizes[0], 0))


def _table(by_lane: np.ndarray, lanes: int, dtype: DTypeLike) -> np.ndarray:
    """Return an array whose last axis is filled up with zeros to so many lanes."""
    table = np.zeros((*by_lane.shape[:-1], lanes), dtype)
    table[..., : by_lane.shape[-1]] = by_lane
    return table
