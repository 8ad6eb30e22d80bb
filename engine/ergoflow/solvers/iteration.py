"""The rules of a step's nonlinear iteration, which both solvers follow.

A step is first tried quickly. That attempt freezes the viscosity at first, takes Newton's tangent
every few iterations, and uses Anderson's acceleration in between. If it fails, a careful attempt
starts again and takes a new tangent at every iteration.

snes/newton.py applies these rules in Python, and batched/iterate.h in C.
"""

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from scipy.linalg import lapack

CAREFUL_ITERATIONS = 300  # the most that a careful attempt takes
# So that it stays regular in fluid at rest, the tangent sees no strain below this share of the
# last correction's strain.
STRAIN_FLOOR = 0.01
ANDERSON_DEPTH = 12  # how many earlier corrections the acceleration remembers


class Tangent(IntEnum):
    """How the stress is linearised; see `Fluid.tangent`."""

    KEEP = 0  # the last linearisation stays
    PICARD = 1
    NEWTON = 2
    PRIMAL_DUAL = 3
    # This is Picard's with each cell's mean of ν(1 + slope), which lies amid Newton's eigenvalues.
    # One step of noise shifts the viscosity's fine detail, so that of the guess would mislead.
    SMOOTHED = 4


def refresh_period(unknowns: int) -> int:
    """Return for how many iterations factors are kept: about what a factorisation costs."""
    return min(max(round(math.log2(unknowns / 80)), 3), 10)


def quick_iterations(unknowns: int) -> int:
    """Return the most iterations that a quick attempt takes."""
    return max(24, 4 * refresh_period(unknowns))


def slowest_krylov_rate(unknowns: int) -> float:
    """Return the rate of convergence beyond which factorising is cheaper than batched/krylov.h."""
    return 1 - 1.25 / refresh_period(unknowns)


def uniform_iterations(unknowns: int) -> int:
    """Return how many iterations of batched/uniform.h cost about as much as a quick attempt."""
    return 4 * refresh_period(unknowns)


def floor_per_norm(volume: float, dimension: int) -> float:
    """Return the tangent's least strain after a smooth correction whose L² norm is one."""
    return STRAIN_FLOOR * volume ** (-1 / 2 - 1 / dimension)


def error_estimate(correction: float, previous: float) -> float:
    """Estimate the error left after a correction, from the rate at which corrections shrink."""
    if not previous:
        return 100 * correction
    rate = correction / previous
    # Corrections stop shrinking at the level of rounding, and their size is then the error.
    return correction * (min(max(2 * rate / (1 - rate), 0.1), 100) if rate < 1 else 1)


class Anderson:
    """Anderson's acceleration of x ← x − correction, for as long as the Jacobian stays the same."""

    def __init__(
        self, size: int, velocities: slice | np.ndarray, total: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Vectors have this rank's `size` entries, of which the index picks the `velocities`.

        `total` sums over the ranks.
        """
        self._velocities, self._total, self._count = velocities, total, 0
        self._image = np.empty(size)  # x − correction, of the last step
        self._velocity = self._image[velocities]  # the last correction's velocities
        # The changes from each correction to the next, and from each x − correction to the next.
        self._changes = np.empty((ANDERSON_DEPTH, len(self._velocity)))
        self._moves = np.empty((ANDERSON_DEPTH, size))
        self._gram = np.empty((ANDERSON_DEPTH, ANDERSON_DEPTH))

    def forget(self) -> None:
        """Drop the history, as is needed after each new Jacobian."""
        self._count = 0

    def step(self, x: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Return what to subtract from x in the place of its correction."""
        velocity, image = correction[self._velocities].copy(), x - correction
        newest, known = (self._count - 1) % ANDERSON_DEPTH, min(self._count, ANDERSON_DEPTH)
        if known:
            np.subtract(velocity, self._velocity, out=self._changes[newest])
            np.subtract(image, self._image, out=self._moves[newest])
        self._velocity, self._image = velocity, image
        self._count += 1
        if not known:
            return correction
        changes, gram = self._changes[:known], self._gram[:known, :known]
        gram[newest], rhs = self._total(np.array([changes @ changes[newest], changes @ velocity]))
        gram[:, newest] = gram[newest]
        scale = 1 / np.sqrt(gram.diagonal() + 1e-300)
        matrix = scale[:, None] * gram * scale
        matrix.flat[:: known + 1] += 1e-10
        # NumPy's own `solve` spends far longer on its checks than on so small a system.
        _, _, weights, _ = lapack.dgesv(matrix, scale * rhs)
        return correction + (scale * weights) @ self._moves[:known]
