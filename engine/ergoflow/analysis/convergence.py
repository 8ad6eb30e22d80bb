"""Strong and weak errors in the step size, and the orders with which they fall."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    deterministic_mean,
    exact_without_noise,
    mean_of,
    paired_differences,
    time_averages,
)
from ergoflow.analysis.extrapolation import fitted_order, local_orders, richardson
from ergoflow.analysis.stationarity import is_real_change
from ergoflow.store.results import ENERGY, INCREMENT, CaseResults, Scalar

FITTED = 4  # the finest so many sizes give the order
BENT = 0.15  # local orders that differ by more, and by more than chance, are not asymptotic
ROUNDING = 1e-12

ByStep = Mapping[float, PerSample]  # from coarse to fine


class Verdict(Enum):
    """How far a fitted order can be trusted."""

    NOISE = auto()  # the errors are lost in the sampling noise
    TOO_FEW = auto()  # there are too few step sizes to tell
    NOT_ASYMPTOTIC = auto()
    ASYMPTOTIC = auto()


@dataclass(frozen=True, eq=False)
class Decay:
    """The sizes of an error, from coarse to fine, and the order with which they fall."""

    sizes: Sequence[Estimate]
    verdict: Verdict
    order: Estimate = UNKNOWN
    fitted: Sequence[float] = (math.nan,)  # the steps that the order comes from
    ends_in_noise: bool = False  # whether finer steps were left out of the fit for their noise


def by_step(ladder: Sequence[CaseResults], scalar: Scalar, window: str = "stationary") -> ByStep:
    """The samples' time averages in cases that differ only in their step."""
    return {results.case.step: time_averages(results, scalar, window) for results in ladder}


def _decay(steps: Sequence[float], sizes: Sequence[Estimate], usable: int) -> Decay:
    # Fit the last unbroken run of resolved sizes, so that no chance survivor among noise is taken.
    chosen, run = list[int](), list[int]()
    for k in range(usable):
        run = [*run, k] if sizes[k].is_resolved else []
        chosen = run[-FITTED:] if len(run) > 1 else chosen
    if not chosen:
        return Decay(sizes, Verdict.TOO_FEW if usable < 2 else Verdict.NOISE)
    x, y = [steps[k] for k in chosen], [sizes[k] for k in chosen]
    order, local = fitted_order(x, y), local_orders(x, y)
    bend = local[-1] - local[0]
    bent = abs(bend.value) > BENT and bend.is_resolved
    if bent or order.value < 0.25 or len({size.value > 0 for size in y}) > 1:
        verdict = Verdict.NOT_ASYMPTOTIC
    else:
        verdict = Verdict.ASYMPTOTIC if len(chosen) > 2 else Verdict.TOO_FEW
    return Decay(sizes, verdict, order, x, chosen[-1] < usable - 1)


def strong(coarse: Sequence[CaseResults], name: str) -> Decay:
    """The root mean square of an error against the job's finest step."""
    errors = [results.outputs[f"errors/{name}"] for results in coarse]
    sizes = [Estimate.mean(rows.samples, rows.values**2).sqrt() for rows in errors]
    # The size next to the finest shares much of its error, and would steepen the slope.
    usable = len(coarse) - 1 if len(coarse) > 2 else len(coarse)
    return _decay([results.case.step for results in coarse], sizes, usable)


def weak(averages: ByStep) -> Decay:
    """A mean at each step, less that at the next finer one, on the same paths."""
    levels = list(averages.values())
    sizes = [
        gap.scaled(0 if abs(gap.value) < ROUNDING * abs(fine.mean().value) else -1)
        for gap, fine in zip(paired_differences(levels), levels[1:], strict=True)
    ]
    return _decay(list(averages), sizes, len(sizes))


def bias(averages: ByStep, best_order: float) -> Estimate:
    """The finest step's expectation less the limit's; NaN unless the differences show an order."""
    changes, scale = paired_differences(averages.values()), averages[min(averages)].scale
    left = richardson(list(averages), changes, scale, best_order)
    return changes[-1].scaled(-left.factor) if math.isfinite(left.order) else UNKNOWN


def last_change(ladder: Sequence[CaseResults], scalar: Scalar, tests: int) -> float:
    """The share by which the finest step changes a mean, or 0 if that is no real change."""
    coarse, fine = (time_averages(results, scalar) for results in ladder[-2:])
    change = exact_without_noise(ladder[-1], fine - coarse).mean()
    real = fine.scale and is_real_change(change, fine.scale, tests)
    return abs(change.value) / fine.scale if real else 0.0


def change_in_a_step(results: CaseResults, by_noise_alone: bool = False) -> float:
    """The ratio of ‖uⁿ⁺¹ − uⁿ‖ to ‖uⁿ‖, both as stationary root mean squares."""
    increment, energy = mean_of(results, INCREMENT).value, mean_of(results, ENERGY).value
    if by_noise_alone and math.isfinite(without_noise := deterministic_mean(results, INCREMENT)):
        increment -= without_noise
    return math.sqrt(max(increment, 0) / (2 * energy)) if energy > 0 else 0.0
