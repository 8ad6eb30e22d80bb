"""Extrapolate a stationary mean as the step and the mesh size vanish, and bound its error.

This works on each sample's time averages, and analysis/answers.py applies it to a run's results.
There are two stages:

1. The step is extrapolated to τ = 0 on the *base* mesh, the finest that has the smallest step.
2. Each refinement adds its *gain*, the paired difference from the mesh before it, which is also
   taken to τ = 0. The gains are then extrapolated to h = 0.

A *level* is a case's (refinement, step). docs/bounds.md explains the rules.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    combination,
    paired_differences,
    telescoped,
)
from ergoflow.analysis.extrapolation import (
    FAR,
    NoLimitReason,
    RichardsonCorrection,
    at_a_point,
    remainder_factor,
    richardson,
)
from ergoflow.job.plan import Level

Levels = Mapping[Level, PerSample]
# The bound as a whole must be true 95% of the time, and its other parts may fail too.
SAMPLING_CONFIDENCE = 0.98
LEAK_ORDER = 1  # of a leak's error in h
MASKED_LEAK_ORDER = 1.5  # if the measured order is this high, other errors hide the leak's


@dataclass(frozen=True)
class Orders:
    """These are the highest orders that the scheme and the element can keep up for a quantity."""

    in_step: float  # NaN if the limit is asked for at the one step that there is
    in_mesh: float
    erratic: bool = False  # whether the error in h depends on a point's or a jump's place in a cell
    obstacle: NoLimitReason | None = None  # what forbids a limit in h, however the meshes agree
    leaks: bool = False  # whether fluid leaks past the corners of a lid
    shared_steps: int = 1  # that neighbouring meshes must have in common


@dataclass(frozen=True, eq=False)
class ErrorPart:
    """This is one part of a limit's step or mesh error, with the difference that measures it."""

    refinements: int | None  # the mesh whose finer steps would lessen it; None for the mesh's error
    error: float
    difference: Estimate
    order: float = math.nan

    @property
    def noise_share(self) -> float:
        """Return the share of the error that more samples would remove."""
        value, error = abs(self.difference.value), self.difference.error
        clear = math.sqrt(max(value**2 - 2 * error**2, 0))
        return 1 - clear / (value + self.difference.half_width()) if error else 0.0


@dataclass(frozen=True, eq=False)
class Limit:
    """A limit is an extrapolated statistic with its errors.

    What was not measured is NaN. With a `reason` there is no limit, and every number is NaN.
    """

    base: int  # the refinement on which the step was extrapolated
    estimate: Estimate = UNKNOWN
    step_error: float = math.nan  # with the solver's
    mesh_error: float = math.nan  # with that of a curved wall's shape
    drift_error: float = math.nan  # all that the window leaves
    step_order: float = math.nan
    mesh_order: float = math.nan
    tail_index: float = 0.0  # few samples mostly lack the rare large values, and seem too certain
    reason: NoLimitReason | None = None
    in_step_alone: "Limit | None" = None  # the limit on the base mesh, if only that in h is lacking
    parts: tuple[ErrorPart, ...] = ()  # of the step and mesh errors, even if they are too large

    @property
    def value(self) -> float:
        return self.estimate.value

    @property
    def sampling_bound(self) -> float:
        """Return the part of the bound that is the sampling error's."""
        return self.estimate.half_width(SAMPLING_CONFIDENCE) * (1 + 4 * self.tail_index**2)

    @property
    def bound(self) -> float:
        """Return the 95% bound on the whole error, without any part that is not measured."""
        measured = np.nan_to_num([self.step_error, self.mesh_error]).sum()
        return self.sampling_bound + float(measured) + self.drift_error

    @property
    def converged_in_step(self) -> bool:
        """Whether there is a limit, even if only in τ."""
        return self.reason is None or self.in_step_alone is not None

    def sqrt(self) -> "Limit":
        """Return the limit of the square root, such as a standard deviation from its variance."""
        if self.reason:
            return replace(self, in_step_alone=self.in_step_alone and self.in_step_alone.sqrt())
        low, root, high = np.sqrt(np.maximum(self.value + self.bound * np.array([-1, 0, 1]), 0))
        factor = max(high - root, root - low) / self.bound if self.bound else 0.0
        return replace(
            self,
            estimate=self.estimate.mapped(root, factor),
            step_error=factor * self.step_error,
            mesh_error=factor * self.mesh_error,
            drift_error=factor * self.drift_error,
        )


def finest_level(levels: Iterable[Level]) -> Level:
    """Return the level with the smallest step, on the finest mesh that has this step."""
    return min(levels, key=lambda level: (level[1], -level[0]))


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
) -> tuple[Estimate, ErrorPart]:
    """Return the gain of one refinement as τ → 0, and the step's error that may be left in it."""
    coarse, fine = (_on_mesh(means, refinement) for refinement in meshes)
    gains = {step: fine[step] - coarse[step] for step in fine if step in coarse}
    steps = list(gains)
    gain = _multilevel_mean({(0, step): gains[step] for step in steps}, (0, steps[-1]))
    if math.isnan(best_order):
        return gain, ErrorPart(meshes[1], 0.0, Estimate.exact(0))
    if len(steps) == 1:
        # Nothing shows how the gain depends on τ: allow it the whole error of this step.
        known = _on_mesh(means, in_step.base)
        near = min((step for step in known if step >= steps[0]), default=max(known))
        left = _multilevel_mean(means, (in_step.base, near)) - in_step.estimate
        error = abs(left.value) + left.half_width() + in_step.step_error
        return gain, ErrorPart(meshes[1], error, Estimate.exact(left.value))
    # A finer mesh is further from the asymptotic range in τ, so the base's order does not apply.
    changes = paired_differences(gains.values())
    own = richardson(steps, changes, scale, best_order)
    if math.isfinite(own.order):
        return gain + changes[-1].scaled(own.factor), ErrorPart(
            meshes[1], own.error, changes[-1], own.order
        )
    left = changes[-1].scaled(remainder_factor(steps, 1))
    return gain + left, ErrorPart(meshes[1], abs(left.value) + left.error, left)


def _in_mesh(
    refinements: list[int], gains: list[Estimate], scale: float, orders: Orders, negligible: float
) -> RichardsonCorrection:
    """Extrapolate the gains of the refinements to h = 0."""
    sizes = [2.0**-r for r in refinements]
    if orders.obstacle:
        return RichardsonCorrection(reason=orders.obstacle)
    if not orders.leaks:
        if orders.erratic:
            return at_a_point(sizes, gains, scale, orders.in_mesh)
        return richardson(sizes, gains, scale, orders.in_mesh, negligible)
    # A leak's error can cancel the others on coarse meshes, which then seem to converge fast.
    found = richardson(sizes, gains, scale, LEAK_ORDER, negligible)
    shows_itself = found.order < MASKED_LEAK_ORDER  # not if the order is NaN
    return found if shows_itself else RichardsonCorrection(reason=NoLimitReason.LEAK)


def limit(
    means: Levels,
    orders: Orders,
    scale: float,
    rounding: float = 0.0,
    drift_error: float = 0.0,
    tail_index: float = 0.0,
) -> Limit:
    """Extrapolate a stationary mean, given each sample's time average at each level.

    `scale` is the quantity's size. The solver leaves an error of `rounding`, and the window one of
    `drift_error`. Both count in the bound, and differences below them need not fall.
    """
    base, _ = finest = finest_level(means)
    by_step, negligible = _on_mesh(means, base), rounding + drift_error
    differences = paired_differences(by_step.values())
    in_step = Limit(base, _multilevel_mean(means, finest), tail_index=tail_index)
    if math.isnan(orders.in_step):
        in_step = replace(in_step, drift_error=negligible)
    else:
        in_tau = richardson(list(by_step), differences, scale, orders.in_step, negligible)
        if in_tau.reason:
            return Limit(base, reason=in_tau.reason)
        in_step = replace(
            in_step,
            estimate=in_step.estimate + differences[-1].scaled(in_tau.factor),
            step_error=in_tau.error + rounding,
            drift_error=drift_error,
            step_order=in_tau.order,
            parts=(ErrorPart(base, in_tau.error, differences[-1], in_tau.order),),
        )
    refinements = sorted({refinement for refinement, _ in means})
    if len(refinements) == 1:
        return in_step

    pairs = list(itertools.pairwise(refinements))
    shared = (_on_mesh(means, a).keys() & _on_mesh(means, b).keys() for a, b in pairs)
    if min(map(len, shared)) < orders.shared_steps:
        return Limit(base, reason=NoLimitReason.UNPAIRED, in_step_alone=in_step)
    corrections = [_mesh_correction(means, pair, in_step, scale, orders.in_step) for pair in pairs]
    gains, of_gains = map(list, zip(*corrections, strict=True))
    in_h = _in_mesh(refinements, gains, scale, orders, negligible)
    if in_h.reason:
        # The step's error in a gain may be what keeps the gains from falling.
        blurring = tuple(part for part in of_gains if part.error > abs(gains[-1].value) / 4)
        return Limit(base, reason=in_h.reason, in_step_alone=in_step, parts=blurring)
    # The base mesh's mean already has the gains up to it. The last gain also gives the remainder.
    weights = np.array([float(fine > base) for _, fine in pairs])
    weights[-1] += in_h.factor
    of_gains = [replace(p, error=w * p.error) for w, p in zip(weights, of_gains, strict=True)]
    step_error = in_step.step_error + float(sum(part.error for part in of_gains))
    parts = *in_step.parts, *of_gains, ErrorPart(None, in_h.error, gains[-1], in_h.order)
    if step_error + in_h.error > FAR * scale:
        noisy = gains[-1].half_width() > in_h.error / 4
        reason = NoLimitReason.NOISY if noisy else NoLimitReason.TOO_FAR
        return Limit(base, reason=reason, in_step_alone=in_step, parts=parts)
    return replace(
        in_step,
        estimate=in_step.estimate + combination(weights, gains),
        step_error=step_error,
        mesh_error=in_h.error,
        mesh_order=in_h.order,
        parts=parts,
    )
