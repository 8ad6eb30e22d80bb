"""Orders of convergence and Richardson's extrapolation, in τ or h, with sampling errors.

If the error is C·size^q, two neighbouring differences give q, and the rest of the way to the limit
is a multiple of the last difference. At affordable sizes the order still changes, so this
remainder is only trusted to lie between those for a somewhat lower order and for the method's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ergoflow.analysis.estimates import Estimate, combination

LEAST_ORDER = 0.5  # differences that fall more slowly may well add up to infinity
SLOWDOWN = 0.75  # the order may still drop to this share of the measured one
CAUTIOUS_ORDER = 1.0  # for differences that are too small to show their own
SMALL = 0.01  # of the quantity's scale
ROUNDING = 1e-7  # likewise; the solver's tolerance leaves such differences
FAR = 0.25  # likewise; a remainder that is less certain than this is a guess
CONFIDENCE = 0.99


class NoLimitReason(Enum):
    """Why there is no limit."""

    TOO_FEW = auto()  # there are fewer than three steps or meshes
    STALLED = auto()  # the differences do not fall with an order
    NOISY = auto()  # they are large, and so are their sampling errors
    TOO_FAR = auto()  # the remainder is too uncertain
    UNPAIRED = auto()  # neighbouring meshes share no step
    LEAK = auto()  # a leak past the corners of a lid may be hidden by other errors
    DRIFT = auto()  # the mean is not stationary


@dataclass(frozen=True, eq=False)
class RichardsonCorrection:
    """The limit less the finest value: `factor` times the last difference, ± `error`."""

    factor: float = math.nan
    error: float = math.nan
    order: float = math.nan  # NaN unless the differences show one
    reason: NoLimitReason | None = None


def fitted_order(sizes: Sequence[float], errors: Sequence[Estimate]) -> Estimate:
    """The least-squares slope of log |error| against log size."""
    x = np.log2(sizes) - np.log2(sizes).mean()
    return combination(x / (x @ x), [error.log2() for error in errors])


def local_orders(sizes: Sequence[float], errors: Sequence[Estimate]) -> list[Estimate]:
    """The experimental order of convergence between each two neighbouring sizes."""
    return [fitted_order(sizes[k : k + 2], errors[k : k + 2]) for k in range(len(sizes) - 1)]


def remainder_factor(sizes: Sequence[float], order: float) -> float:
    """The sum of all further differences, as a multiple of that between the last two sizes."""
    return 1 / ((sizes[-2] / sizes[-1]) ** order - 1)


def _difference_ratio(sizes: Sequence[float], order: float | np.ndarray) -> np.ndarray:
    """The ratio of the two differences between the last three sizes, for an error of this order."""
    coarse, middle, fine = (np.power(size / sizes[-1], order) for size in sizes[-3:])
    return (middle - fine) / (coarse - middle)


def _order_interval(sizes: Sequence[float], differences: Sequence[Estimate]) -> np.ndarray:
    """The order that the last two differences show, between the ends of its 95% interval."""
    ratio, orders = differences[-1] / differences[-2], np.linspace(8, 0.01, 800)
    ratios = ratio.value + ratio.half_width() * np.array([1, 0, -1])
    return np.interp(ratios, _difference_ratio(sizes, orders), orders)


def _measured_order(sizes: Sequence[float], differences: Sequence[Estimate]) -> tuple[float, float]:
    """The order, and the least that it may be, or NaN.

    Where the noise blurs the finest differences, coarser ones tell it, if the finer ones agree.
    """
    found, ceiling = (math.nan, math.nan), math.inf
    for k in range(len(differences), 1, -1):
        before, last = differences[k - 2 : k]
        if not before.is_significant(CONFIDENCE):
            continue
        low, order, high = _order_interval(sizes[: k + 1], differences[:k])
        turns = before.value * last.value < 0
        if low > ceiling or (turns and last.is_significant(CONFIDENCE)):
            break
        ceiling = min(ceiling, high)
        if low > LEAST_ORDER and not turns and last.is_significant():
            found = order, low
            if low > SLOWDOWN * order:
                break
    return found


def richardson(
    sizes: Sequence[float], differences: Sequence[Estimate], scale: float, best_order: float
) -> RichardsonCorrection:
    """Extrapolate a sequence to size 0, or say why that cannot be done.

    Sizes go from coarse to fine, and each difference is a value less the one before it.
    `scale` is the quantity's magnitude, and `best_order` the highest that the method can keep up.
    """
    if len(sizes) < 3:
        return RichardsonCorrection(reason=NoLimitReason.TOO_FEW)
    before, last = map(abs, differences[-2:])
    excess = last - before.scaled(float(_difference_ratio(sizes, LEAST_ORDER)))
    if math.isnan(excess.error):
        return RichardsonCorrection(reason=NoLimitReason.NOISY)
    if excess.value > max(excess.half_width(CONFIDENCE), ROUNDING * scale):
        return RichardsonCorrection(reason=NoLimitReason.STALLED)
    seen = last.value + last.half_width()
    # Two errors of opposite signs can make the last difference small by accident.
    size = max(
        seen, (before.value - before.half_width()) * float(_difference_ratio(sizes, best_order))
    )
    order, low = _measured_order(sizes, differences)
    if math.isfinite(order) and before.value > ROUNDING * scale:
        orders = best_order, order, min(low, SLOWDOWN * order)
        least, factor, most = (remainder_factor(sizes, min(q, best_order)) for q in orders)
        found = RichardsonCorrection(
            factor, max(size * most - seen * factor, size * (factor - least)), order
        )
    elif last.value <= max(SMALL * scale, last.half_width(CONFIDENCE)):
        found = RichardsonCorrection(0.0, size * remainder_factor(sizes, CAUTIOUS_ORDER))
    else:
        turns = differences[-1].value * differences[-2].value < 0 and before.is_significant(
            CONFIDENCE
        )
        return RichardsonCorrection(reason=NoLimitReason.STALLED if turns else NoLimitReason.NOISY)
    if found.error > FAR * scale:
        return RichardsonCorrection(
            reason=NoLimitReason.TOO_FAR if last.is_significant(CONFIDENCE) else NoLimitReason.NOISY
        )
    return found
