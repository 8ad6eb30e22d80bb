"""The recurrence of solvers/series.py for one lane after the other, on a group of ranks."""

import numpy as np

from ergoflow.solvers.projection import Projection
from ergoflow.solvers.saddle import Saddle
from ergoflow.solvers.system import System


class MumpsRecurrence:
    def __init__(self, system: System, saddle: Saddle, projection: Projection) -> None:
        self._system, self._saddle, self._projection = system, saddle, projection
        self._noise = saddle.velocity_block(system.pair.mass.data)
        self._x, self._load = self._noise.createVecs()

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        pair, unknowns = self._system.pair, self._system.unknowns
        sums = [pair.scalar_matrix(np.abs(lane @ self._system.noise)).sum(axis=1) for lane in dW.T]
        rows = (unknowns.of_velocity.restrict(np.repeat(lane, pair.dimension)) for lane in sums)
        return np.array([pair.largest(lane / unknowns.mass_diagonal) for lane in rows])

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        total, growth = velocity.copy(), np.zeros(len(terms))
        multiplier = np.zeros((len(self._system.pair.pressure.index), len(terms)))
        for lane in np.flatnonzero(terms):
            total[:, lane], multiplier[:, lane], growth[lane] = self._sum_lane(
                velocity[:, lane], dW[:, lane], coefficients[: terms[lane], lane]
            )
        return total, multiplier, growth

    def _sum_lane(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        pair, unknowns = self._system.pair, self._system.unknowns
        entries, n = dW @ self._system.noise, unknowns.velocities
        self._saddle.refill(self._noise, entries)
        lift = unknowns.lift(entries) + unknowns.of_velocity.restrict(
            self._system.source(dW[:, None])[:, 0]
        )
        previous, phi = np.zeros((2, unknowns.size))
        phi[:n] = velocity[unknowns.free]
        total, sizes = coefficients[0] * phi, [np.abs(phi[:n]).max(initial=0)]
        for k in range(1, len(coefficients)):
            self._x.array[:] = phi
            self._noise.mult(self._x, self._load)
            if k % 2:
                self._load.array[:n] += lift
            rate = self._projection.solve(self._load.array_r)
            previous, phi = phi, min(k, 2) * rate + previous
            total += coefficients[k] * phi
            sizes.append(np.abs(phi[:n]).max(initial=0))
        growth = pair.largest(np.array(sizes)) / (pair.largest(np.array(sizes[:2])) or 1)
        multiplier = self._projection.pressure_scale * unknowns.pressure(total)
        return unknowns.velocity(total), multiplier, growth
