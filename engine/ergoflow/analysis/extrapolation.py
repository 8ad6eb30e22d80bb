"""Fit orders of convergence, and extrapolate by Richardson's method, with sampling errors.

A *size* is a step τ or a mesh size h, and sizes always go from coarse to fine. A *difference* is a
mean at one size less that at the size before. If the error is C·size^q, then the ratio of two
neighbouring differences gives the order q, and the *remainder*, from the finest value to the limit,
is a multiple of the last difference.

At affordable sizes the order still changes, and errors of two orders may cancel. So the remainder
is worked out for each of a few explanations of the same differences, and the error covers them all.
docs/bounds.md explains the rules.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ergoflow.analysis.estimates import Estimate, combination

LEAST_ORDER = 0.5  # differences that fall more slowly may well add up to infinity
SLOWDOWN = 0.75  # the order may still drop to this share of the measured one
IMPLAUSIBLE = 1.0  # an order that is so far above the method's best is an accident
SAFETY = 1.25  # on the remainder that such an accident may hide
# The next two are shares of the quantity's scale.
SMALL = 0.01  # a difference below this needs no order
FAR = 0.25  # a remainder that is less certain than this is a guess
CONFIDENCE = 0.99  # for the tests that decide whether there is a limit


class NoLimitReason(Enum):
    """These are the reasons for which a statistic may get no limit, the most important first."""

    LOST = auto()  # samples were lost to failed solves, and the others are no fair choice
    WANDERING = auto()  # the data move with a Wiener process, so there is no stationary state
    UNRESISTED = auto()  # nor is there one if a net force or noise meets no wall and no drag
    DRIFT = auto()  # it has not settled within the window
    RINGING = auto()  # the flow flips from step to step, however short the step
    JUMP_IN_TIME = auto()  # the data jump within a step, which several steps may misplace alike
    HEAVY_TAIL = auto()  # rare, large values carry it, so the samples' spread says nothing
    FEW_PATHS = auto()  # too few of the kept paths reach beyond a quantile
    THINNED_PATHS = auto()  # they may contain only a few phases of an oscillation
    NO_SQUARES = auto()  # a run from an older release has not kept what a variance needs
    LEAK = auto()  # a leak past the corners of a lid may be hidden by other errors
    JUMP_IN_FACET = auto()  # of the boundary's velocity, which several meshes may misplace alike
    SINGULAR = auto()  # it takes in the infinite stress at a jump of the boundary's velocity
    UNPAIRED = auto()  # neighbouring meshes share too few steps
    TOO_FEW = auto()  # there are fewer than three steps or meshes
    STALLED = auto()  # the differences do not fall with an order
    NOISY = auto()  # they are large, and so are their sampling errors
    TOO_FAR = auto()  # the remainder is too uncertain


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


def cautious_order(best_order: float) -> float:
    """Return the order to assume for an error that does not show its own.

    A corner or a kink in the data lowers a mean's order to about 1. The methods whose best order is
    1 fall to ½, while the noise is too rough for their steps.
    """
    return min(1, best_order / 2)


def _two_term_remainder(
    sizes: Sequence[float], differences: Sequence[Estimate], orders: tuple[float, float]
) -> Estimate:
    """Return the remainder if the last two differences are due to errors of these two orders."""
    terms = np.power.outer(np.divide(sizes[-3:], sizes[-1]), orders)  # [size, order]
    return combination(np.linalg.solve(np.diff(terms, axis=0).T, -terms[-1]), differences[-2:])


def _accident(sizes: Sequence[float], differences: Sequence[Estimate], best_order: float) -> float:
    """Return the remainder that may hide behind a last difference that is small by accident.

    That is so if it changes sign, or falls much faster than the method can. Otherwise this is 0.
    """
    before, last = differences[-2:]
    fastest = before.scaled(float(_difference_ratio(sizes, best_order + IMPLAUSIBLE)))
    shortfall = (fastest - last).scaled(math.copysign(1, before.value))
    if shortfall.value <= shortfall.error:
        return 0.0
    return SAFETY * abs(_two_term_remainder(sizes, differences, (1, 2)).value)


def richardson(
    sizes: Sequence[float],
    differences: Sequence[Estimate],
    scale: float,
    best_order: float,
    negligible: float = 0.0,
) -> RichardsonCorrection:
    """Extrapolate a sequence of means to size 0, or give the reason why that cannot be done.

    `scale` is the quantity's magnitude, and `best_order` the highest that the method can keep up.
    Differences below `negligible` have other causes than the size, and need not fall.
    """
    if len(sizes) < 3:
        return RichardsonCorrection(reason=NoLimitReason.TOO_FEW)
    before, last = map(abs, differences[-2:])
    # This is how far the last difference lies above one that falls with the least order.
    excess = last - before.scaled(float(_difference_ratio(sizes, LEAST_ORDER)))
    if math.isnan(excess.error):
        return RichardsonCorrection(reason=NoLimitReason.NOISY)
    if excess.value > max(excess.half_width(CONFIDENCE), negligible):
        return RichardsonCorrection(reason=NoLimitReason.STALLED)
    largest_last, cautious = last.value + last.half_width(), cautious_order(best_order)
    # The remainder if an error of a low order hides behind one of the best order.
    mixed = _two_term_remainder(sizes, differences, (cautious, best_order))
    order, low = _measured_order(sizes, differences)
    changes_sign = differences[-1].value * differences[-2].value < 0
    if math.isfinite(order):
        orders = best_order, order, min(low, SLOWDOWN * order)
        least, factor, most = (remainder_factor(sizes, min(q, best_order)) for q in orders)
        error = largest_last * max(most - factor, factor - least)
    elif last.value <= max(SMALL * scale, last.half_width(CONFIDENCE)):
        factor, error = 0.0, largest_last * remainder_factor(sizes, cautious)
    elif not last.error or (changes_sign and before.is_significant(CONFIDENCE)):
        return RichardsonCorrection(reason=NoLimitReason.STALLED)
    else:
        return RichardsonCorrection(reason=NoLimitReason.NOISY)
    if not order < cautious:
        beyond = mixed - differences[-1].scaled(factor)
        error = max(error, abs(beyond.value) - beyond.error)
    if accident := _accident(sizes, differences, best_order):
        error = max(error, accident + factor * last.value)
    if error > FAR * scale:
        reason = NoLimitReason.TOO_FAR if last.is_significant(CONFIDENCE) else NoLimitReason.NOISY
        return RichardsonCorrection(reason=reason)
    return RichardsonCorrection(factor, error, order)


def at_a_point(
    sizes: Sequence[float], differences: Sequence[Estimate], scale: float, order: float
) -> RichardsonCorrection:
    """Bound the error that is left in a value at a point, on the finest of several meshes.

    That error jumps about with the point's place in its cell, so it shows no order, and is not
    extrapolated. Only its envelope falls, with the element's `order`.
    """
    if len(sizes) < 3:
        return RichardsonCorrection(reason=NoLimitReason.TOO_FEW)
    before, last = (abs(one.value) + one.error for one in differences[-2:])
    order = min(order, 3)  # A higher order is seldom kept up between the first meshes.
    expected = before * float(_difference_ratio(sizes, order))
    error = max(last, expected) * max(
        remainder_factor(sizes, 1), 3 * remainder_factor(sizes, order)
    )
    if not error <= FAR * scale:
        return RichardsonCorrection(reason=NoLimitReason.TOO_FAR)
    return RichardsonCorrection(0.0, error)
