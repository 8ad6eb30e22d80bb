"""Fit orders of convergence, and extrapolate by Richardson's method, with sampling errors.

A *size* is a step τ or a mesh size h, and sizes always go from coarse to fine. A *difference* is a
mean at one size less that at the size before. If the error is C·size^q, then the ratio of two
neighbouring differences gives the order q, and the *remainder*, from the finest value to the limit,
is a multiple of the last difference.

At affordable sizes the order still changes. So the remainder is only trusted to lie between those
for a somewhat lower order and for the method's best one. docs/convergence.md explains the rules.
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
# The next three are shares of the quantity's scale.
SMALL = 0.01  # a difference below this needs no order
ROUNDING = 1e-7  # the solver's tolerance leaves such differences
FAR = 0.25  # a remainder that is less certain than this is a guess
CONFIDENCE = 0.99  # for the tests that decide whether there is a limit


class NoLimitReason(Enum):
    """These are the reasons for which a mean may get no limit."""

    TOO_FEW = auto()  # there are fewer than three steps or meshes
    STALLED = auto()  # the differences do not fall with an order
    NOISY = auto()  # they are large, and so are their sampling errors
    TOO_FAR = auto()  # the remainder is too uncertain
    UNPAIRED = auto()  # neighbouring meshes share no step
    LEAK = auto()  # a leak past the corners of a lid may be hidden by other errors
    DRIFT = auto()  # the mean is not stationary


@dataclass(frozen=True, eq=False)
class RichardsonCorrection:
    """This is the limit less the finest value: `factor` times the last difference, ± `error`.

    If there is a `reason`, there is no limit, and the numbers are NaN.
    """

    factor: float = math.nan
    error: float = math.nan
    order: float = math.nan  # NaN unless the differences show one
    reason: NoLimitReason | None = None


def fitted_order(sizes: Sequence[float], errors: Sequence[Estimate]) -> Estimate:
    """Return the least-squares slope of log |error| against log size."""
    x = np.log2(sizes) - np.log2(sizes).mean()
    return combination(x / (x @ x), [error.log2() for error in errors])


def local_orders(sizes: Sequence[float], errors: Sequence[Estimate]) -> list[Estimate]:
    """Return the experimental order of convergence between each two neighbouring sizes."""
    return [fitted_order(sizes[k : k + 2], errors[k : k + 2]) for k in range(len(sizes) - 1)]


def remainder_factor(sizes: Sequence[float], order: float) -> float:
    """Return the error that is left after the finest size, as a multiple of the last difference.

    If the error is C h^q and each size is r times the next, the differences still to come form a
    geometric series, whose sum is 1 / (r^q − 1).
    """
    return 1 / ((sizes[-2] / sizes[-1]) ** order - 1)


def _difference_ratio(sizes: Sequence[float], order: float | np.ndarray) -> np.ndarray:
    """Return the last difference over the one before it, for an error of this order."""
    coarse, middle, fine = (np.power(size / sizes[-1], order) for size in sizes[-3:])
    return (middle - fine) / (coarse - middle)


def _order_interval(sizes: Sequence[float], differences: Sequence[Estimate]) -> np.ndarray:
    """Return [low, order, high]: the order of the last two differences, and its 95% interval.

    The sizes need not fall by one factor, so `_difference_ratio` is inverted through a table.
    """
    ratio, orders = differences[-1] / differences[-2], np.linspace(8, 0.01, 800)
    ratios = ratio.value + ratio.half_width() * np.array([1, 0, -1])
    return np.interp(ratios, _difference_ratio(sizes, orders), orders)


def _measured_order(sizes: Sequence[float], differences: Sequence[Estimate]) -> tuple[float, float]:
    """Return the order and the lower end of its interval, or NaNs if the differences show none.

    The search goes from the finest pair of differences to coarser ones. Where the noise blurs the
    finest, coarser ones give the order, unless the finer ones contradict them.
    """
    found, ceiling = (math.nan, math.nan), math.inf  # the finer pairs allow no order above ceiling
    for k in range(len(differences), 1, -1):
        before, last = differences[k - 2 : k]
        if not before.is_significant(CONFIDENCE):
            continue
        low, order, high = _order_interval(sizes[: k + 1], differences[:k])
        changes_sign = before.value * last.value < 0
        if low > ceiling or (changes_sign and last.is_significant(CONFIDENCE)):
            break
        ceiling = min(ceiling, high)
        if low > LEAST_ORDER and not changes_sign and last.is_significant():
            found = order, low
            if low > SLOWDOWN * order:  # A coarser pair could not narrow the bound any further.
                break
    return found


def richardson(
    sizes: Sequence[float], differences: Sequence[Estimate], scale: float, best_order: float
) -> RichardsonCorrection:
    """Extrapolate a sequence of means to size 0, or give the reason why that cannot be done.

    `scale` is the quantity's magnitude, and `best_order` the highest that the method can keep up.
    """
    if len(sizes) < 3:
        return RichardsonCorrection(reason=NoLimitReason.TOO_FEW)
    before, last = map(abs, differences[-2:])
    # This is how far the last difference lies above one that falls with the least order.
    excess = last - before.scaled(float(_difference_ratio(sizes, LEAST_ORDER)))
    if math.isnan(excess.error):
        return RichardsonCorrection(reason=NoLimitReason.NOISY)
    if excess.value > max(excess.half_width(CONFIDENCE), ROUNDING * scale):
        return RichardsonCorrection(reason=NoLimitReason.STALLED)
    largest_last = last.value + last.half_width()
    # Two errors of opposite signs can make the last difference small by accident. So it counts for
    # no less than the one before it would after falling with the best order.
    fallen = (before.value - before.half_width()) * float(_difference_ratio(sizes, best_order))
    cautious_last = max(largest_last, fallen)
    order, low = _measured_order(sizes, differences)
    if math.isfinite(order) and before.value > ROUNDING * scale:
        orders = best_order, order, min(low, SLOWDOWN * order)
        least, factor, most = (remainder_factor(sizes, min(q, best_order)) for q in orders)
        error = max(cautious_last * most - largest_last * factor, cautious_last * (factor - least))
        found = RichardsonCorrection(factor, error, order)
    elif last.value <= max(SMALL * scale, last.half_width(CONFIDENCE)):
        found = RichardsonCorrection(0.0, cautious_last * remainder_factor(sizes, CAUTIOUS_ORDER))
    elif differences[-1].value * differences[-2].value < 0 and before.is_significant(CONFIDENCE):
        return RichardsonCorrection(reason=NoLimitReason.STALLED)
    else:
        return RichardsonCorrection(reason=NoLimitReason.NOISY)
    if found.error > FAR * scale:
        reason = NoLimitReason.TOO_FAR if last.is_significant(CONFIDENCE) else NoLimitReason.NOISY
        return RichardsonCorrection(reason=reason)
    return found
