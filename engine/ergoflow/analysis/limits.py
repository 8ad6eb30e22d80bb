"""A stationary mean's limit as the step and the mesh size vanish, with one bound for all errors.

The limit in τ is taken on the base mesh, the finest of those that have the smallest step. Each
finer mesh adds its paired difference from the one before, also taken to τ = 0, and the tail of
those differences leads to h = 0. docs/convergence.md explains the rules.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.estimates import NOTHING, Estimate, PerSample, combination, plus_minus
from ergoflow.analysis.extrapolation import CAUTIOUS_ORDER, Obstacle, rest, tail

Table = Mapping[tuple[int, float], PerSample]  # by refinement and step
NEGLIGIBLE_DRIFT = 1e-3  # of the quantity's scale
DRIFT_CONFIDENCE = 0.999
LEAK_ORDERS = 1, 1.5  # a leak's own, and the highest at which it is seen to rule the error


@dataclass(frozen=True, eq=False)
class Limit:
    """An error that was not measured is NaN. So is the estimate, if there is an obstacle."""

    base: int  # the refinement on which the step was extrapolated
    estimate: Estimate = NOTHING
    step_error: float = math.nan
    mesh_error: float = math.nan
    drift_error: float = math.nan
    step_order: float = math.nan
    mesh_order: float = math.nan
    obstacle: Obstacle | None = None
    on_base: "Limit | None" = None  # the limit in τ alone, if the obstacle lies in the meshes

    @property
    def bound(self) -> float:
        """Meant to hold the truth 95% of the time; with one mesh, the truth on that mesh."""
        mesh_error = 0.0 if math.isnan(self.mesh_error) else self.mesh_error
        return self.estimate.half_width() + self.step_error + mesh_error + self.drift_error

    @property
    def in_step_alone(self) -> str:
        """What is still known where the meshes give no limit."""
        if self.on_base is None:
            return ""
        value = plus_minus(self.on_base.estimate.value, self.on_base.bound)
        return f"in τ alone, on refinement {self.base}: {value}"


def _ladder(table: Table, refinement: int) -> dict[float, PerSample]:
    steps = sorted((step for r, step in table if r == refinement), reverse=True)
    return {step: table[refinement, step] for step in steps}


def _differences(ladder: Mapping[float, PerSample]) -> list[Estimate]:
    return [(fine - coarse).mean() for coarse, fine in itertools.pairwise(ladder.values())]


def _sharpest(table: Table, case: tuple[int, float]) -> Estimate:
    """A case's mean, telescoped from cheaper cases where their further samples lessen its error."""
    means: dict[tuple[int, float], Estimate] = {}
    for r, step in sorted(table, key=lambda key: (key[0], -key[1])):
        own = table[r, step]
        coarser_step = [key for key in means if key[0] == r][-1:]
        coarser_mesh = [key for key in means if key[1] == step][-1:]
        richer = [
            k for k in coarser_step + coarser_mesh if means[k].samples.size > own.samples.size
        ]
        ways = [own.mean(), *(means[key] + (own - table[key]).mean() for key in richer)]
        means[r, step] = min(ways, key=lambda way: way.error)
    return means[case]


def _refining(
    table: Table, meshes: tuple[int, int], in_step: Limit, scale: float, best_order: float
) -> tuple[Estimate, float]:
    """What one refinement adds as τ → 0, and how much of the step's error may be left in that."""
    coarse, fine = (_ladder(table, refinement) for refinement in meshes)
    gains = {step: fine[step] - coarse[step] for step in fine if step in coarse}
    steps = list(gains)
    gain = _sharpest({(0, step): gains[step] for step in steps}, (0, steps[-1]))
    if len(steps) == 1:
        # Nothing shows how the gain depends on τ: allow it the whole error of this step.
        known = _ladder(table, in_step.base)
        near = min((step for step in known if step >= steps[0]), default=max(known))
        left = _sharpest(table, (in_step.base, near)) - in_step.estimate
        return gain, abs(left.value) + left.half_width() + in_step.step_error
    # A finer mesh is further from the asymptotic range in τ, so the base's order does not apply.
    changes = _differences(gains)
    own = tail(steps, changes, scale, best_order)
    if math.isfinite(own.order):
        return gain + changes[-1].scaled(own.factor), own.error
    left = changes[-1].scaled(rest(steps, CAUTIOUS_ORDER))
    return gain + left, abs(left.value) + left.error


def limit(
    means: Table, drifts: Table, step_order: float = 2, mesh_order: float = 4, leaks: bool = False
) -> Limit:
    """From each sample's stationary mean, and that over the second half less that over the first.

    The orders are the highest that the scheme and the element can keep up. The error of a lid that
    `leaks` can cancel the others on coarse meshes, which then feign a fast convergence.
    """
    base, finest_step = finest = min(means, key=lambda case: (case[1], -case[0]))
    ladder, mean, drift = _ladder(means, base), _sharpest(means, finest), _sharpest(drifts, finest)
    scale, differences = ladder[finest_step].scale, _differences(ladder)
    if abs(drift.value) > NEGLIGIBLE_DRIFT * scale and drift.is_significant(DRIFT_CONFIDENCE):
        return Limit(base, obstacle=Obstacle.DRIFT)
    steps = tail(list(ladder), differences, scale, step_order)
    if steps.obstacle:
        return Limit(base, obstacle=steps.obstacle)
    in_step = Limit(
        base,
        mean + differences[-1].scaled(steps.factor),
        step_error=steps.error,
        drift_error=max(abs(drift.value) - drift.error, 0),
        step_order=steps.order,
    )
    refinements = sorted({refinement for refinement, _ in means})
    if len(refinements) == 1:
        return in_step

    pairs = list(itertools.pairwise(refinements))
    if not all(_ladder(means, a).keys() & _ladder(means, b).keys() for a, b in pairs):
        return Limit(base, obstacle=Obstacle.UNPAIRED, on_base=in_step)
    refinings = [_refining(means, pair, in_step, scale, step_order) for pair in pairs]
    gains, errors = zip(*refinings, strict=True)
    sizes = [2.0**-r for r in refinements]
    meshes = tail(sizes, gains, scale, LEAK_ORDERS[0] if leaks else mesh_order)
    if leaks and not meshes.order < LEAK_ORDERS[1]:
        return Limit(base, obstacle=Obstacle.LEAK, on_base=in_step)
    if meshes.obstacle:
        return Limit(base, obstacle=meshes.obstacle, on_base=in_step)
    weights = np.array([float(fine > base) for _, fine in pairs])
    weights[-1] += meshes.factor
    return replace(
        in_step,
        estimate=in_step.estimate + combination(weights, gains),
        step_error=in_step.step_error + float(weights @ errors),
        mesh_error=meshes.error,
        mesh_order=meshes.order,
    )
