"""Richardson's extrapolation of a sequence in τ or h, whose differences have sampling errors.

If the error is C·size^q, two neighbouring differences give q, and the rest of the way to the limit
is a multiple of the last difference. At affordable sizes the order still changes, so the rest is
only trusted to lie between those for a somewhat lower order and for the method's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ergoflow.analysis.estimates import Estimate

LEAST_ORDER = 0.5  # differences that fall more slowly may well add up to infinity
SLOWDOWN = 0.75  # the order may still drop to this share of the measured one
CAUTIOUS_ORDER = 1.0  # for differences that are too small to show their own
SMALL = 0.01  # of the quantity's scale
ROUNDING = 1e-7  # likewise; the solver's tolerance leaves such differences
FAR = 0.25  # likewise; a rest that is less certain than this is a guess
SURE = 0.99


class Obstacle(Enum):
    """Why there is no limit."""

    TOO_FEW = auto()  # sizes
    STALLED = auto()  # the differences do not fall with an order
    NOISY = auto()  # they are large, and so are their sampling errors
    TOO_FAR = auto()
    UNPAIRED = auto()  # neighbouring meshes share no step
    LEAK = auto()  # past the corners of a lid
    DRIFT = auto()  # the mean is not stationary


@dataclass(frozen=True, eq=False)
class Tail:
    """The way from the finest value to the limit: `factor` times the last difference, ± `error`."""

    factor: float = math.nan
    error: float = math.nan
    order: float = math.nan  # NaN unless the differences show one
    obstacle: Obstacle | None = None


def rest(sizes: Sequence[float], order: float) -> float:
    """The sum of all further differences, as a multiple of that between the last two sizes."""
    return 1 / ((sizes[-2] / sizes[-1]) ** order - 1)


def _fall(sizes: Sequence[float], order: float | np.ndarray) -> np.ndarray:
    """The ratio of the two differences between the last three sizes."""
    coarse, middle, fine = (np.power(size / sizes[-1], order) for size in sizes[-3:])
    return (middle - fine) / (coarse - middle)


def _orders(sizes: Sequence[float], differences: Sequence[Estimate]) -> np.ndarray:
    """The order that the last two differences show, between the ends of its 95% interval."""
    ratio, orders = differences[-1] / differences[-2], np.linspace(8, 0.01, 800)
    ratios = ratio.value + ratio.half_width() * np.array([1, 0, -1])
    return np.interp(ratios, _fall(sizes, orders), orders)


def _measured(sizes: Sequence[float], differences: Sequence[Estimate]) -> tuple[float, float]:
    """The order, and the least that it may be, or NaN.

    Where the noise blurs the finest differences, coarser ones tell it, if the finer ones agree.
    """
    found, ceiling = (math.nan, math.nan), math.inf
    for k in range(len(differences), 1, -1):
        before, last = differences[k - 2 : k]
        if not before.is_significant(SURE):
            continue
        low, order, high = _orders(sizes[: k + 1], differences[:k])
        turns = before.value * last.value < 0
        if low > ceiling or (turns and last.is_significant(SURE)):
            break
        ceiling = min(ceiling, high)
        if low > LEAST_ORDER and not turns and last.is_significant():
            found = order, low
            if low > SLOWDOWN * order:
                break
    return found


def tail(
    sizes: Sequence[float], differences: Sequence[Estimate], scale: float, best_order: float
) -> Tail:
    """Sizes go from coarse to fine, and each difference is a value less the one before it.

    `scale` is the quantity's magnitude, and `best_order` the highest that the method can keep up.
    """
    if len(sizes) < 3:
        return Tail(obstacle=Obstacle.TOO_FEW)
    before, last = map(abs, differences[-2:])
    excess = last - before.scaled(float(_fall(sizes, LEAST_ORDER)))
    if math.isnan(excess.error):
        return Tail(obstacle=Obstacle.NOISY)
    if excess.value > max(excess.half_width(SURE), ROUNDING * scale):
        return Tail(obstacle=Obstacle.STALLED)
    seen = last.value + last.half_width()
    # Two errors of opposite signs can make the last difference small by accident.
    size = max(seen, (before.value - before.half_width()) * float(_fall(sizes, best_order)))
    order, low = _measured(sizes, differences)
    if math.isfinite(order) and before.value > ROUNDING * scale:
        orders = best_order, order, min(low, SLOWDOWN * order)
        least, factor, most = (rest(sizes, min(q, best_order)) for q in orders)
        found = Tail(factor, max(size * most - seen * factor, size * (factor - least)), order)
    elif last.value <= max(SMALL * scale, last.half_width(SURE)):
        found = Tail(0.0, size * rest(sizes, CAUTIOUS_ORDER))
    else:
        turns = differences[-1].value * differences[-2].value < 0 and before.is_significant(SURE)
        return Tail(obstacle=Obstacle.STALLED if turns else Obstacle.NOISY)
    if found.error > FAR * scale:
        return Tail(obstacle=Obstacle.TOO_FAR if last.is_significant(SURE) else Obstacle.NOISY)
    return found
