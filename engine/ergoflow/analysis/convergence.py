"""Measure how the error falls with the step size, and how far its fitted order can be trusted.

The *strong* error is the distance between two solutions on one Brownian path. The *weak* error is
the difference between two means. Both are taken along a ladder: cases that differ only in their
step, from coarse to fine. The limits themselves are found in limits.py.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    deterministic_mean,
    mean_of,
    paired_differences,
    time_averages,
)
from ergoflow.analysis.extrapolation import fitted_order, local_orders, richardson
from ergoflow.store.results import ENERGY, INCREMENT, CaseResults, Results, Scalar, grouped

FITTED_STEPS = 4  # at most so many of the finest steps give the order
ORDER_SPREAD = 0.15  # local orders that really differ by more than this are not asymptotic
ROUNDING = 1e-12  # a difference below this share of the mean counts as zero

ByStep = Mapping[float, PerSample]  # from coarse to fine


class Verdict(Enum):
    """A verdict says how far a fitted order can be trusted."""

    NOISE = auto()  # the errors are lost in the sampling noise
    TOO_FEW = auto()  # there are too few step sizes to tell
    NOT_ASYMPTOTIC = auto()
    ASYMPTOTIC = auto()


@dataclass(frozen=True, eq=False)
class Decay:
    """A decay holds an error at each step, from coarse to fine, and the order of its fall."""

    sizes: Sequence[Estimate]
    verdict: Verdict
    order: Estimate = UNKNOWN
    fitted: Sequence[float] = (math.nan,)  # the steps that the order comes from
    ends_in_noise: bool = False  # whether finer steps were left out of the fit for their noise


def by_step(ladder: Sequence[CaseResults], scalar: Scalar, window: str = "stationary") -> ByStep:
    """Return the samples' time averages at each step of a ladder."""
    return {results.case.step: time_averages(results, scalar, window) for results in ladder}


def _fit_decay(steps: Sequence[float], sizes: Sequence[Estimate], usable: int) -> Decay:
    """Fit an order to the errors at these steps, of which only the first `usable` may count."""
    # Take the last unbroken run of resolved errors. A lone one amid noise may be there by chance.
    chosen, run = list[int](), list[int]()
    for k in range(usable):
        run = [*run, k] if sizes[k].is_resolved else []
        chosen = run[-FITTED_STEPS:] if len(run) > 1 else chosen
    if not chosen:
        return Decay(sizes, Verdict.TOO_FEW if usable < 2 else Verdict.NOISE)
    x, y = [steps[k] for k in chosen], [sizes[k] for k in chosen]
    order, local = fitted_order(x, y), local_orders(x, y)
    spread, changes_sign = local[-1] - local[0], len({size.value > 0 for size in y}) > 1
    order_changes = abs(spread.value) > ORDER_SPREAD and spread.is_resolved
    if order_changes or changes_sign or order.value < 0.25:
        verdict = Verdict.NOT_ASYMPTOTIC
    else:
        verdict = Verdict.ASYMPTOTIC if len(chosen) > 2 else Verdict.TOO_FEW
    return Decay(sizes, verdict, order, x, ends_in_noise=chosen[-1] < usable - 1)


def ladders_with_strong_errors(run: Results) -> list[list[CaseResults]]:
    """Return each ladder's cases that have errors against the job's finest step, if any do."""
    finest = {ladder[-1] for ladder in run.settings.ladders}
    compared = (r for r in run.begun if len(r.outputs.get("errors/final_l2", ())))
    return grouped((r for r in compared if r.case not in finest), "step")


def strong(coarse: Sequence[CaseResults], name: str) -> Decay:
    """Return the root mean square of the error `name` against the job's finest step.

    `coarse` is the ladder without that step.
    """
    errors = [results.outputs[f"errors/{name}"] for results in coarse]
    sizes = [Estimate.mean(rows.samples, rows.values**2).sqrt() for rows in errors]
    # The step next to the finest shares much of its error, and would steepen the slope.
    usable = len(coarse) - 1 if len(coarse) > 2 else len(coarse)
    return _fit_decay([results.case.step for results in coarse], sizes, usable)


def weak(averages: ByStep) -> Decay:
    """Return the mean at each step less that at the next finer one, on the same paths."""
    levels = list(averages.values())
    sizes = [
        gap.scaled(0 if abs(gap.value) < ROUNDING * abs(fine.mean().value) else -1)
        for gap, fine in zip(paired_differences(levels), levels[1:], strict=True)
    ]
    return _fit_decay(list(averages), sizes, len(sizes))


def bias(averages: ByStep, best_order: float) -> Estimate:
    """Return the finest step's mean less the limit, or NaN if the differences show no order."""
    changes, scale = paired_differences(averages.values()), averages[min(averages)].scale
    left = richardson(list(averages), changes, scale, best_order)
    return changes[-1].scaled(-left.factor) if math.isfinite(left.order) else UNKNOWN


def change_by_noise(results: CaseResults) -> float:
    """Return the ratio of ‖uⁿ⁺¹ − uⁿ‖ to ‖uⁿ‖, without the noise-free run's part."""
    increment, energy = mean_of(results, INCREMENT).value, mean_of(results, ENERGY).value
    if math.isfinite(without_noise := deterministic_mean(results, INCREMENT)):
        increment -= without_noise
    return math.sqrt(max(increment, 0) / (2 * energy)) if energy > 0 else 0.0
