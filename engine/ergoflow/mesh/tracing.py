"""Carry particles along a field by the classical Runge–Kutta method, each at its own pace."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ergoflow.mesh.piecewise import Piecewise
from ergoflow.mesh.walking import Passes, Places, Walker, times

TURN = 0.3  # the most that |∇u| times a substep may be
MOST_SUBSTEPS = 10_000


class Cloud(NamedTuple):
    """Particles, which change in place. Arrays end in one axis for [particle, lane]."""

    cells: np.ndarray
    points: np.ndarray
    origins: np.ndarray  # X₀, which moves with X through periodic sides
    deformations: np.ndarray  # ∂X/∂X₀, up to a factor
    left: np.ndarray  # nonzero once a particle has left the domain


def _product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Of matrices that are [i, j, point]."""
    product = A[:, 0, None] * B[0]
    for k in range(1, len(B)):
        product += A[:, k, None] * B[k]
    return product


def _pace(places: Places, u: np.ndarray, gradient: np.ndarray, span: float) -> np.ndarray:
    """How many substeps a unit of time needs here."""
    crossing = np.abs(times(places.slopes, u)).max(axis=0)
    squares = (gradient * gradient).reshape(-1, len(crossing))
    return np.maximum(np.sqrt(sum(squares)) / TURN, crossing / span)


def carry(
    walker: Walker,
    field: Piecewise,
    cloud: Cloud,
    moving: np.ndarray,
    span: float,
    passes: Callable[[np.ndarray], Passes],
) -> np.ndarray:
    """Solve dX/ds = field(X) from s = 0 to 1 in the lanes of a mask.

    A substep is at most `span` cells long, and `passes` takes the lane of each point.
    Gives the lanes whose field is too fast to follow.
    """
    on = np.flatnonzero((cloud.left.reshape(-1, len(moving)) == 0) & moving)
    remaining, too_fast = np.ones(len(on)), np.zeros(len(moving), dtype=bool)
    while len(on):
        lanes, F = on % len(moving), cloud.deformations.take(on, 2)
        start = walker.places(cloud.cells[on].astype(np.int64), cloud.points.take(on, 1))
        u, gradient = field(start, lanes)
        count = np.ceil(remaining * _pace(start, u, gradient, span)).clip(min=1)
        if not (count <= MOST_SUBSTEPS).all():
            too_fast[lanes[~(count <= MOST_SUBSTEPS)]] = True
            on, remaining = on[~too_fast[lanes]], remaining[~too_fast[lanes]]
            continue

        h, rate = remaining / count, _product(gradient, F)
        motion, change = u.copy(), rate.copy()
        for ahead, weight in ((h / 2, 2), (h / 2, 2), (h, 1)):
            u, gradient = field(walker.walk(start, start.points + ahead * u).places, lanes)
            rate = _product(gradient, F + ahead * rate)
            motion += weight * u
            change += weight * rate
        end, shifts, left = walker.walk(start, start.points + h / 6 * motion, passes(lanes))
        # NumPy writes to a slice much faster than to a list of places.
        to = slice(None) if len(on) == len(cloud.left) else on
        cloud.cells[to], cloud.points[:, to], cloud.left[to] = end.cells, end.points, left
        cloud.deformations[..., to] = F + h / 6 * change
        if shifts.any():
            cloud.origins[:, on] += shifts
        going = (count > 1) & ~left
        on, remaining = on[going], (remaining - h)[going]
    return too_fast
