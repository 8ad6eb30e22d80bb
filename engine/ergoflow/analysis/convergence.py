"""Strong and weak errors in the step size, and their orders."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import Estimate, order

FITTED = 4  # the finest so many sizes give the order
BENT = 0.15  # local orders that differ by more, and by more than chance, are not asymptotic
ROUNDING = 1e-12

NOISE = "lost in the sampling noise"
TOO_FEW = "too few step sizes to tell whether they are in the asymptotic range"
NOT_ASYMPTOTIC = "not yet in the asymptotic range"
ASYMPTOTIC = "consistent with one order"


@dataclass(frozen=True, eq=False)
class Decay:
    """Sizes of an error, from coarse to fine, and the order at which they fall."""

    steps: Sequence[float]
    sizes: Sequence[Estimate]
    fitted: Sequence[float]  # the steps that the order comes from
    order: Estimate
    verdict: str


def is_resolved(size: Estimate) -> bool:
    """With one sample, there is no telling, and the value is taken as it is."""
    return abs(size.value) > 0 and (size.count == 1 or size.is_significant())


def _decay(steps: Sequence[float], sizes: Sequence[Estimate], usable: int) -> Decay:
    resolved = [k for k in range(usable) if is_resolved(sizes[k])]
    # The last unbroken run of them, so that no chance survivor among noise is taken.
    runs = [[k for _, k in run] for _, run in itertools.groupby(enumerate(resolved), _offset)]
    chosen = next((run for run in reversed(runs) if len(run) > 1), [])[-FITTED:]
    if not chosen:
        return Decay(steps, sizes, [], Estimate.exact(math.nan), TOO_FEW if usable < 2 else NOISE)
    x, y = [steps[k] for k in chosen], [sizes[k] for k in chosen]
    slope = order(x, y)
    local = [order(x[k : k + 2], y[k : k + 2]) for k in range(len(x) - 1)]
    bend = local[-1] - local[0]
    bent = abs(bend.value) > BENT and is_resolved(bend)
    if bent or slope.value < 0.25 or len({size.value > 0 for size in y}) > 1:
        verdict = NOT_ASYMPTOTIC
    else:
        verdict = ASYMPTOTIC if len(chosen) > 2 else TOO_FEW
    if chosen[-1] < usable - 1:
        verdict += f"; at finer steps, {NOISE}"
    return Decay(steps, sizes, x, slope, verdict)


def _offset(pair: tuple[int, int]) -> int:
    return pair[1] - pair[0]


def strong(coarse: Sequence[CaseResults], name: str) -> Decay:
    """The root mean square of an error against the job's finest step."""
    sizes = [Estimate.mean(r["errors/sample"], r[f"errors/{name}"] ** 2).sqrt() for r in coarse]
    # The size next to the finest shares much of its error, and would steepen the slope.
    usable = len(coarse) - 1 if len(coarse) > 2 else len(coarse)
    return _decay([results.case.step for results in coarse], sizes, usable)


def weak(ladder: Sequence[CaseResults], name: str, window: str = "stationary") -> Decay:
    """A time average at each step, less that at the next finer one, on the same paths."""
    sizes = []
    for coarse, fine in itertools.pairwise(ladder):
        gap = coarse.minus(fine, name, window)
        negligible = abs(gap.value) < ROUNDING * abs(fine.estimate(name, window).value)
        sizes.append(gap.scaled(0) if negligible else gap)
    return _decay([results.case.step for results in ladder[:-1]], sizes, len(sizes))
