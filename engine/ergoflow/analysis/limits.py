"""Find a stationary mean's limit as the step and the mesh size vanish, and bound its error.

`answers` does so for a run's results, and `limit` for plain arrays. There are two stages:

1. The step is extrapolated to τ = 0 on the *base* mesh, the finest that has the smallest step.
2. Each refinement adds its *gain*, the paired difference from the mesh before it, which is also
   taken to τ = 0. The gains are then extrapolated to h = 0.

A *level* is a case's (refinement, step). docs/convergence.md explains the rules.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    combination,
    exact_without_noise,
    paired_differences,
    telescoped,
    time_averages,
)
from ergoflow.analysis.extrapolation import (
    CAUTIOUS_ORDER,
    NoLimitReason,
    remainder_factor,
    richardson,
)
from ergoflow.analysis.stationarity import drifts, is_real_change
from ergoflow.store.results import Results, Scalar, SweepPoint

Level = tuple[int, float]  # a case's refinement and step
Levels = Mapping[Level, PerSample]
LEAK_ORDER = 1  # of a leak's error in h
MASKED_LEAK_ORDER = 1.5  # if the measured order is this high, other errors hide the leak's


@dataclass(frozen=True, eq=False)
class Limit:
    """A limit is an extrapolated mean with its errors.

    What was not measured is NaN. With a `reason` there is no limit, and every number is NaN.
    """

    base: int  # the refinement on which the step was extrapolated
    estimate: Estimate = UNKNOWN
    step_error: float = math.nan
    mesh_error: float = math.nan
    drift_error: float = math.nan
    step_order: float = math.nan
    mesh_order: float = math.nan
    reason: NoLimitReason | None = None
    in_step_alone: "Limit | None" = None  # the limit on the base mesh, if only that in h is lacking

    @property
    def bound(self) -> float:
        """Return the 95% bound on the whole error. With one mesh, it lacks the mesh's error."""
        mesh_error = 0.0 if math.isnan(self.mesh_error) else self.mesh_error
        return self.estimate.half_width() + self.step_error + mesh_error + self.drift_error

    @property
    def converged_in_step(self) -> bool:
        """Whether there is a limit, even if only in τ."""
        return self.reason is None or self.in_step_alone is not None


@dataclass(frozen=True, eq=False)
class Answer:
    """An answer is the limit of one scalar's stationary mean at one point of the sweep."""

    scalar: Scalar
    point: SweepPoint
    limit: Limit


def answers(results: Results, scalars: Sequence[Scalar]) -> list[Answer]:
    """Find the limit of each of these scalars at each point of the sweep."""
    settings, found = results.settings, []
    orders = settings.scheme.weak_order(settings.flow), 2 * (settings.mesh.degree or 2)
    for scalar, point in itertools.product(scalars, results.points):
        cases = {(r.case.refinements, r.case.step): r for r in point.cases}
        means, changes = (
            {level: exact_without_noise(r, values(r, scalar)) for level, r in cases.items()}
            for values in (time_averages, drifts)
        )
        leaks = any(r.case in results.leaking for r in point.cases)
        found.append(Answer(scalar, point, limit(means, changes, *orders, leaks)))
    return found


def _on_mesh(levels: Levels, refinement: int) -> dict[float, PerSample]:
    """Return the values on one mesh by their step, from coarse to fine."""
    steps = sorted((step for r, step in levels if r == refinement), reverse=True)
    return {step: levels[refinement, step] for step in steps}


def _multilevel_mean(levels: Levels, target: Level) -> Estimate:
    """Return the mean at a level, telescoped from cheaper levels where that lessens its error.

    A level is reached from the next coarser step or the next coarser mesh, if the chain that ends
    there starts with more samples than the level has itself.
    """
    best: dict[Level, list[PerSample]] = {}  # for each level, the chain of levels to telescope over
    for level in sorted(levels, key=lambda level: (level[0], -level[1])):
        own = levels[level]
        coarser_step = [best[other] for other in best if other[0] == level[0]][-1:]
        coarser_mesh = [best[other] for other in best if other[1] == level[1]][-1:]
        richer = [chain for chain in coarser_step + coarser_mesh if len(chain[0]) > len(own)]
        best[level] = min(([*c, own] for c in [[], *richer]), key=lambda c: telescoped(c).error)
    return telescoped(best[target])


def _mesh_correction(
    means: Levels, meshes: tuple[int, int], in_step: Limit, scale: float, best_order: float
) -> tuple[Estimate, float]:
    """Return the gain of one refinement as τ → 0, and the step's error that may be left in it."""
    coarse, fine = (_on_mesh(means, refinement) for refinement in meshes)
    gains = {step: fine[step] - coarse[step] for step in fine if step in coarse}
    steps = list(gains)
    gain = _multilevel_mean({(0, step): gains[step] for step in steps}, (0, steps[-1]))
    if len(steps) == 1:
        # Nothing shows how the gain depends on τ: allow it the whole error of this step.
        known = _on_mesh(means, in_step.base)
        near = min((step for step in known if step >= steps[0]), default=max(known))
        left = _multilevel_mean(means, (in_step.base, near)) - in_step.estimate
        return gain, abs(left.value) + left.half_width() + in_step.step_error
    # A finer mesh is further from the asymptotic range in τ, so the base's order does not apply.
    changes = paired_differences(gains.values())
    own = richardson(steps, changes, scale, best_order)
    if math.isfinite(own.order):
        return gain + changes[-1].scaled(own.factor), own.error
    left = changes[-1].scaled(remainder_factor(steps, CAUTIOUS_ORDER))
    return gain + left, abs(left.value) + left.error


def limit(
    means: Levels, drifts: Levels, step_order: float = 2, mesh_order: float = 4, leaks: bool = False
) -> Limit:
    """Extrapolate a stationary mean, given each sample's time average and drift at each level.

    The orders are the highest that the scheme and the element can keep up. The error of a lid that
    `leaks` can cancel the others on coarse meshes, which then seem to converge fast.
    """
    base, finest_step = finest = min(means, key=lambda level: (level[1], -level[0]))
    by_step, drift = _on_mesh(means, base), _multilevel_mean(drifts, finest)
    scale, differences = by_step[finest_step].scale, paired_differences(by_step.values())
    if is_real_change(drift, scale):
        return Limit(base, reason=NoLimitReason.DRIFT)
    in_tau = richardson(list(by_step), differences, scale, step_order)
    if in_tau.reason:
        return Limit(base, reason=in_tau.reason)
    in_step = Limit(
        base,
        _multilevel_mean(means, finest) + differences[-1].scaled(in_tau.factor),
        step_error=in_tau.error,
        drift_error=max(abs(drift.value) - drift.error, 0),
        step_order=in_tau.order,
    )
    refinements = sorted({refinement for refinement, _ in means})
    if len(refinements) == 1:
        return in_step

    pairs = list(itertools.pairwise(refinements))
    if not all(_on_mesh(means, a).keys() & _on_mesh(means, b).keys() for a, b in pairs):
        return Limit(base, reason=NoLimitReason.UNPAIRED, in_step_alone=in_step)
    corrections = [_mesh_correction(means, pair, in_step, scale, step_order) for pair in pairs]
    gains, errors = zip(*corrections, strict=True)
    sizes = [2.0**-r for r in refinements]
    in_h = richardson(sizes, gains, scale, LEAK_ORDER if leaks else mesh_order)
    leak_is_masked = leaks and not in_h.order < MASKED_LEAK_ORDER  # also if the order is NaN
    if leak_is_masked or in_h.reason:
        reason = NoLimitReason.LEAK if leak_is_masked else in_h.reason
        return Limit(base, reason=reason, in_step_alone=in_step)
    # The base mesh's mean already has the gains up to it. The last gain also gives the remainder.
    weights = np.array([float(fine > base) for _, fine in pairs])
    weights[-1] += in_h.factor
    return replace(
        in_step,
        estimate=in_step.estimate + combination(weights, gains),
        step_error=in_step.step_error + float(weights @ errors),
        mesh_error=in_h.error,
        mesh_order=in_h.order,
    )
