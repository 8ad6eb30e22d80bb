"""The rules of a step's nonlinear iteration. batched/iterate.h follows the same ones."""

from enum import IntEnum

import numpy as np

# A quick attempt freezes the viscosity at first, takes Newton's tangent every few iterations,
# and accelerates in between.
REFRESH = 3
QUICK_ITERATIONS = 24
# A careful one takes a new tangent at each iteration.
CAREFUL_ITERATIONS = 300
# So that fluid at rest leaves it regular, the tangent sees no strain below this share of the
# last correction's.
FLOOR = 0.01


class Tangent(IntEnum):
    """How the stress is linearised; see `Fluid.tangent`."""

    KEEP = 0
    PICARD = 1
    NEWTON = 2
    PRIMAL_DUAL = 3


def floor_per_norm(volume: float, dimension: int) -> float:
    """The tangent's least strain after a smooth correction whose L² norm is one."""
    return FLOOR * volume ** (-1 / 2 - 1 / dimension)


def error_estimate(correction: float, previous: float) -> float:
    """The error that is left after a correction, from the rate at which corrections shrink."""
    if not previous:
        return 100 * correction
    rate = correction / previous
    # They stop shrinking at the level of rounding, which is then the error.
    return correction * (min(max(2 * rate / (1 - rate), 0.1), 100) if rate < 1 else 1)


class Anderson:
    """Anderson's acceleration of x ← x − correction, for as long as the Jacobian stays the same."""

    def __init__(self) -> None:
        self._corrections: list[np.ndarray] = []
        self._images: list[np.ndarray] = []

    def add(self, x: np.ndarray, correction: np.ndarray) -> None:
        self._corrections.append(correction.copy())
        self._images.append(x - correction)

    def __len__(self) -> int:
        return len(self._images)

    def gram(self, velocities: int) -> np.ndarray:
        """This rank's part of the inner products of the corrections' changes and the newest one."""
        corrections = np.array(self._corrections)[:, :velocities]
        corrections[:-1] -= corrections[-1]
        return corrections @ corrections.T

    def next(self, gram: np.ndarray) -> np.ndarray:
        scale = 1 / np.sqrt(gram.diagonal()[:-1] + 1e-300)
        matrix = scale[:, None] * gram[:-1, :-1] * scale + 1e-10 * np.eye(len(scale))
        weights = -scale * np.linalg.solve(matrix, scale * gram[:-1, -1])
        images = np.array(self._images)
        return images[-1] + weights @ (images[:-1] - images[-1])
