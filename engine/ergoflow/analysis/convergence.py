"""Measure how the error falls with the step size, and how far its fitted order can be trusted.

The *strong* error is the distance between two solutions on one Brownian path. The *weak* error is
the difference between two means. Both are taken along a ladder: cases that differ only in their
step, from coarse to fine. A `Curve` has the strong errors against the step or the mesh size, as a
convergence study shows them. The limits themselves are found in limits.py.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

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
from ergoflow.ensemble.mesh_errors import MESH_ERROR
from ergoflow.store.results import (
    ENERGY,
    INCREMENT,
    CaseResults,
    Results,
    Scalar,
    SweepPoint,
    grouped,
)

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
    """A decay has an error at each step, from coarse to fine, and the order of its fall."""

    sizes: Sequence[Estimate]
    verdict: Verdict
    order: Estimate = UNKNOWN
    fitted: Sequence[float] = (math.nan,)  # the steps that the order comes from
    ends_in_noise: bool = False  # whether finer steps were left out of the fit for their noise


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve is a strong error against the step or the mesh size, from coarse to fine."""

    cases: Sequence[CaseResults]
    sizes: Sequence[float]  # τ or h
    decay: Decay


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
    """Return each ladder's cases that have errors against the exact solution or the finest step."""
    finest = () if run.settings.observe.exact else {ladder[-1] for ladder in run.settings.ladders}
    compared = (r for r in run.begun if len(r.outputs.get("errors/final_l2", ())))
    return grouped((r for r in compared if r.case not in finest), "step")


def strong(ladder: Sequence[CaseResults], name: str, exact: bool = False) -> Decay:
    """Return the root mean square of the error `name`, along a ladder of the cases that have it."""
    return _strong(ladder, [results.case.step for results in ladder], f"errors/{name}", exact)


def _strong(cases: Sequence[CaseResults], sizes: Sequence[float], path: str, exact: bool) -> Decay:
    """Fit an order to an error against the `exact` solution, or else against the finest size."""
    errors = [results.outputs[path] for results in cases]
    means = [Estimate.mean(rows.samples, rows.values**2).sqrt() for rows in errors]
    # The size next to the finest shares much of its error, and would steepen the slope. That is
    # less so for a mesh, whose order is higher.
    enough = not exact and len(cases) > (3 if path == MESH_ERROR else 2)
    return _fit_decay(sizes, means, len(cases) - 1 if enough else len(cases))


def mesh_size(results: CaseResults) -> float:
    """Return h, the length of the mesh's longest edge."""
    corners = results.grid.mesh.corners
    return float(np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max())


def curves(run: Results, point: SweepPoint, name: str) -> dict[str, Curve]:
    """Return a strong error against "τ" and against "h", as far as a point's cases give it."""
    exact, found = bool(run.settings.observe.exact), {}
    ladders = ladders_with_strong_errors(run)
    compared = {r for ladder in ladders for r in ladder if f"errors/{name}" in r.outputs}
    in_mesh = f"errors/{name}" if exact else f"mesh_errors/{name}"
    if line := _finest_line([r for r in point.cases if r in compared], "step", exact):
        found["τ"] = Curve(line, [r.case.step for r in line], strong(line, name, exact))
    measured = [results for results in point.cases if len(results.outputs.get(in_mesh, ()))]
    if line := _finest_line(measured, "refinements", exact):
        sizes = list(map(mesh_size, line))
        found["h"] = Curve(line, sizes, _strong(line, sizes, in_mesh, exact))
    return found


def _finest_line(cases: Sequence[CaseResults], varied: str, exact: bool) -> list[CaseResults]:
    """Return the cases that differ in `varied` alone, and are finest in the other size.

    Three cases are better than fewer, whatever that size. If no two differ in this one alone, but
    each mesh has a step of its own, then τ and h fall together, and all cases make the line.
    """
    cases = sorted(cases, key=lambda results: (results.case.refinements, -results.case.step))
    lines = grouped(cases, varied)
    if (
        exact
        and cases
        and len(grouped(cases, "step")) == len(grouped(cases, "refinements")) == len(cases)
    ):
        lines = [cases]

    def merit(line: list[CaseResults]) -> tuple[int, int, float]:
        return min(len(line), 3), line[-1].case.refinements, -line[-1].case.step

    best = max(lines, key=merit, default=[])
    return best if len(best) > 1 or not exact else []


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
