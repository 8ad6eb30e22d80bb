"""Give the limit of a run's stationary means, standard deviations and quantiles, with their bounds.

A bound is only given if nothing forbids it: no sample is lost, the flow has settled, the scheme
does not ring, and the tails are light. The time averages then go to analysis/limits.py.
docs/bounds.md explains the rules, and benchmarks/bounds.py measures how often they are right.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from ergoflow.analysis import measure
from ergoflow.analysis.estimates import Estimate, PerSample
from ergoflow.analysis.explained import PathRegression
from ergoflow.analysis.extrapolation import SMALL, NoLimitReason
from ergoflow.analysis.limits import ErrorPart, Limit, Orders, limit
from ergoflow.analysis.scales import Scale, Scales
from ergoflow.analysis.window import Profile, WindowError, under_fast_oscillation, window_error
from ergoflow.job.formula import ZERO
from ergoflow.job.instants import depends_on_time
from ergoflow.job.jumps import Discontinuities, may_jump
from ergoflow.job.mean_flow import MeanFlow
from ergoflow.mesh.simplicial import is_convex
from ergoflow.store.results import ENERGY, INCREMENT, CaseResults, Results, Scalar, SweepPoint

Statistic = Literal["mean", "standard_deviation"] | float  # a number is a quantile's level
Profiles = Mapping[CaseResults, Profile]
RINGING_ORDER = 0.25  # the increments of a flow that the steps resolve fall faster than this
NEGLIGIBLE_TRANSIENT = 1e-3  # as a share of the scale; with less, a mean may be called stationary
MISPLACEMENT = 0.25  # by this share of a cell, the quadrature of all meshes may misplace a jump
WALL_FACTOR = 8  # a relative error in a wall's place changes a mean by less than so many times that


@dataclass(frozen=True, eq=False)
class Answer:
    """An answer is the limit of one statistic of one scalar, at one point of the sweep."""

    scalar: Scalar
    statistic: Statistic
    point: SweepPoint
    limit: Limit
    scale: float  # against which the scalar's errors are judged
    settled: bool  # whether the mean may be called stationary; see `Judge.has_settled`
    averages: Mapping[CaseResults, PerSample]  # the scalar's, less what the Brownian paths explain


def answers(
    results: Results, scalars: Sequence[Scalar], statistic: Statistic = "mean"
) -> list[Answer]:
    """Find the limit of a statistic of each of these scalars, at each point of the sweep."""
    at_points = [Judge(results, point) for point in results.points]
    return [judge.answer(scalar, statistic) for scalar in scalars for judge in at_points]


def judges(results: Results) -> dict[CaseResults, "Judge"]:
    """Return, for each begun case, the judge of its point of the sweep."""
    at_points = {point: Judge(results, point) for point in results.points}
    return {case: judge for point, judge in at_points.items() for case in point.cases}


class Judge:
    """A judge applies the rules at one point of the sweep.

    A slow mode or a heavy tail that shows in the energy is in the flow, whether another quantity
    shows it or not. So the energy is a witness for every scalar.
    """

    def __init__(self, results: Results, point: SweepPoint) -> None:
        self._results, self._point = results, point
        self._scales = Scales(results.settings, point.finest)
        most = max(len(case.samples) for case in point.cases)
        self._best = SweepPoint([case for case in point.cases if len(case.samples) == most]).finest
        self._coarsest = min(point.cases, key=lambda results: results.case.refinements)
        self._jumps = Discontinuities(results.settings, self._coarsest.case, results.first_mesh)
        self._one_mesh = len({results.case.refinements for results in point.cases}) == 1
        self._windows: dict[Scalar, WindowError] = {}
        # A scalar's profile in each case, from which its limit is found.
        self._profiles = cache(PathRegression(point.cases).unexplained)

    def answer(self, scalar: Scalar, statistic: Statistic) -> Answer:
        found = self._fault(scalar) or self._limit(scalar, statistic)
        if isinstance(found, NoLimitReason):
            found = Limit(self._point.finest.case.refinements, reason=found)
        scale = self._scales.of(scalar).size
        averages = {results: one.averages for results, one in self._profiles(scalar).items()}
        settled = self.has_settled(scalar)
        return Answer(scalar, statistic, self._point, found, scale, settled, averages)

    def has_settled(self, scalar: Scalar) -> bool:
        """Whether no transient is left in the window, or only a negligible one that dies away."""
        if not self._results.quantities[scalar.quantity].has_limit:
            scalar = ENERGY  # Such as a particle's distance, which grows for ever.
        own, negligible = self._window(scalar), NEGLIGIBLE_TRANSIENT * self._scales.of(scalar).size
        bounded = own.is_bounded and self._window(ENERGY).is_bounded
        bounded = bounded and not self._never_settles
        return bounded and not (own.transient and own.error > negligible)

    def has_transient(self, scalar: Scalar) -> bool:
        """Whether a transient shows in the window, however small it is."""
        return self._window(scalar).transient

    def has_settled_without_noise(self, case: CaseResults, scalar: Scalar) -> bool:
        """Whether the same is true of a case's noise-free run, or that run has not finished."""
        profile = Profile.without_noise(case, scalar)
        if not (profile and self._results.quantities[scalar.quantity].has_limit):
            return True
        scale = self._scales.of(scalar)
        found = window_error(profile, scale)
        negligible = NEGLIGIBLE_TRANSIENT * max(scale.size, abs(profile.mean.value))
        return found.is_bounded and not (found.transient and found.error > negligible)

    def _window(self, scalar: Scalar) -> WindowError:
        """Return the error that the window leaves in a scalar's mean."""
        if scalar not in self._windows:
            scale = self._scales.of(scalar)
            self._windows[scalar] = self._judge_window(self._profiles(scalar), scale, scalar)
        return self._windows[scalar]

    def _judge_window(
        self, profiles: Profiles, scale: Scale, scalar: Scalar | None = None
    ) -> WindowError:
        """Judge two cases: the most samples show a change best, and the finest is the truest.

        Convection can make a flow oscillate or drift on a fine mesh alone, so then the finest mesh
        is judged too. If the profiles are those of a `scalar` itself, so is its noise-free run.
        """
        found, cases = [], {self._best, self._point.finest}
        if self._results.settings.fluid.convection:
            cases.add(self._point.finest_on_each_mesh[-1])
        for case in cases:
            noise_free = Profile.without_noise(case, scalar) if scalar else None
            raw = Profile.of(case, scalar) if scalar else None
            found.append(window_error(profiles[case], scale, noise_free, raw))
            if scalar and not (case.noisy or found[-1].is_bounded):
                found[-1] = under_fast_oscillation(case, scalar, scale)
        error = float(np.max([one.error for one in found]))  # NaN if either is
        return WindowError(error, any(one.transient for one in found))

    def _fault(self, scalar: Scalar) -> NoLimitReason | None:
        """Return what forbids a limit for every statistic of a scalar, if anything does."""
        if any(case.lost for case in self._point.cases):
            return NoLimitReason.LOST
        if self._never_settles:
            return self._never_settles
        if self._rings:
            return NoLimitReason.RINGING
        if self._jumps_within_steps and not self._results.at_one_step:
            return NoLimitReason.JUMP_IN_TIME
        bounded = self._window(ENERGY).is_bounded and self._window(scalar).is_bounded
        return None if bounded else NoLimitReason.DRIFT

    @cached_property
    def _never_settles(self) -> NoLimitReason | None:
        """Why the job's data rule out a stationary state, if they do."""
        if self._results.settings.wanders:
            return NoLimitReason.WANDERING
        mean_flow = MeanFlow(self._results.settings, self._coarsest.case, self._results.first_mesh)
        return NoLimitReason.UNRESISTED if mean_flow.unresisted else None

    @cached_property
    def _rings(self) -> bool:
        """Whether the gap between the energies of uⁿ and of the midpoints fails to fall with τ.

        The gap is ‖uⁿ⁺¹ − uⁿ‖²/8. Modes that are too fast for all the steps keep it from falling.
        They are equally wrong at each step, so that no difference of means would show them.
        """
        if len(self._point.ladder) < 2:
            return False
        coarse, fine = self._point.ladder[-2:]
        before, last = (Profile.of(case, INCREMENT).mean.scaled(1 / 8) for case in (coarse, fine))
        excess = last - before.scaled((fine.case.step / coarse.case.step) ** RINGING_ORDER)
        size, rounding = self._scales.of(ENERGY)
        # A step that is too long for additive noise can damp nearly all of that noise away. So
        # then the least gap that the solver can resolve counts.
        least = rounding**2 / size if size and self._results.settings.flow.stirred else rounding
        return last.value > least and excess.value > excess.error

    @cached_property
    def _jumps_within_steps(self) -> bool:
        """Whether the data jump within the longest of the three steps that give the limit."""
        longest = self._point.ladder[-3:][0]
        return replace(self._jumps, case=longest.case).within_steps

    @cached_property
    def _is_convex(self) -> bool:
        return is_convex(self._coarsest.grid.mesh)

    @cached_property
    def _tail_of_the_energy(self) -> float:
        return measure.tail_index(Profile.of(self._best, ENERGY), self._scales.of(ENERGY).rounding)

    def _limit(self, scalar: Scalar, statistic: Statistic) -> Limit | NoLimitReason:
        """Turn the statistic into a mean, and extrapolate that."""
        profiles = {case: Profile.of(case, scalar) for case in self._point.cases}
        scale, drift, best = (
            self._scales.of(scalar),
            self._window(scalar).error,
            profiles[self._best],
        )
        tail = max(self._tail_of_the_energy, measure.tail_index(best, scale.rounding))
        if statistic == "mean":
            return self._extrapolated(scalar, self._profiles(scalar), scale, drift, tail)

        late_variance = measure.variance_profile(best.part(len(best) // 2)).mean.value
        if not self._best.noisy and late_variance <= (drift + scale.rounding) ** 2:
            # The flow is steady, so all of its measure lies at the mean.
            if statistic == "standard_deviation":
                profiles = {case: replace(p, means=0 * p.means) for case, p in profiles.items()}
            return self._extrapolated(scalar, profiles, scale, drift)

        if statistic == "standard_deviation":
            if math.isnan(late_variance):
                return NoLimitReason.NO_SQUARES
            profiles = {case: measure.variance_profile(p) for case, p in profiles.items()}
            variance = profiles[self._best].mean.value
            # A share of the standard deviation is twice that share of the variance.
            scale = Scale(2 * variance, scale.rounding * (2 * math.sqrt(variance) + scale.rounding))
            # Only noise that grows with u can give a quantity a variance, and its square none.
            tail *= 2 if self._results.settings.flow.amplified else 1
            drift = self._judge_window(profiles, scale).error
            return self._extrapolated(scalar, profiles, scale, drift, tail).sqrt()

        # Noise shifts the phase of a flow's own oscillation, but not that of its data.
        settings = self._results.settings
        integrand = settings.observe.integrals.get(scalar.quantity, ZERO)
        formulas = [integrand, *itertools.chain(*settings.flow_formulas.values())]
        if (not self._best.noisy or depends_on_time(formulas)) and settings.observe.every > 1:
            return NoLimitReason.THINNED_PATHS
        quantiles = [measure.quantile_profile(case, scalar, statistic) for case in profiles]
        if None in quantiles:
            return NoLimitReason.FEW_PATHS
        profiles = dict(zip(profiles, filter(None, quantiles), strict=True))
        drift = float(np.maximum(drift, self._judge_window(profiles, scale).error))
        return self._extrapolated(scalar, profiles, scale, drift)

    def _extrapolated(
        self, scalar: Scalar, profiles: Profiles, scale: Scale, drift: float, tail: float = 0.0
    ) -> Limit:
        """Return the limit of the profiles' mean, given the window's error and the tail index."""
        if math.isnan(drift) or tail > measure.HEAVY:
            reason = NoLimitReason.DRIFT if math.isnan(drift) else NoLimitReason.HEAVY_TAIL
            return Limit(self._point.finest.case.refinements, reason=reason)
        averages = {r.case.level: p.averages for r, p in profiles.items()}
        of_solver = self._scales.allowance * scale.rounding
        found = limit(averages, self._orders(scalar), scale.size, of_solver, drift, tail)
        # The differences between the meshes show neither of these two errors.
        of_wall, misplaced = WALL_FACTOR * self._results.wall_error * scale.size, 0.0
        if not self._one_mesh and self._is_rough(scalar):
            finest = max((case.grid.mesh for case in profiles), key=lambda mesh: len(mesh.cells))
            cells_a_side = len(finest.cells) ** (1 / finest.dimension)
            misplaced = MISPLACEMENT / cells_a_side * self._scales.cancellation(scalar) * scale.size
            part = ErrorPart(None, misplaced, Estimate.exact(misplaced), order=1)
            found = replace(found, parts=(*found.parts, part))
        return replace(found, mesh_error=found.mesh_error + of_wall + misplaced)

    def is_smooth(self, scalar: Scalar) -> bool:
        """Whether nothing in the walls or the data keeps a scalar from the element's full order."""
        # The stress is singular where a free side meets a wall, or where a lid's velocity jumps.
        jumps = self._jumps.within_facets or self._jumps.kink_within_facets
        singular = jumps or self._jumps.at_vertices.any() or self._results.settings.free_sides
        is_curved = self._results.wall_error or self._results.polygonal
        return self._is_convex and not (singular or is_curved or self._is_rough(scalar))

    def _is_rough(self, scalar: Scalar) -> bool:
        """Whether the data jump within the cells, or the scalar's integrand may."""
        integrand = self._results.settings.observe.integrals.get(scalar.quantity)
        return self._jumps.within_cells or bool(integrand and may_jump(integrand))

    def _orders(self, scalar: Scalar) -> Orders:
        """Return the orders that the job's scheme, element, walls and data allow for a scalar."""
        settings, element = self._results.settings, self._point.finest.grid.element
        in_step = math.nan if self._results.at_one_step else settings.weak_order
        if self._one_mesh:
            return Orders(in_step, math.nan)
        at_points = {"probe_velocity": element.velocity, "probe_pressure": element.pressure}
        erratic = [space.degree + 1] if (space := at_points.get(scalar.quantity)) else []
        erratic += [2] if self._jumps.kink_within_facets else []
        erratic += [1] if self._is_rough(scalar) else []
        # An integral has twice the gradient's order, unless straight cells cut off a curve or the
        # stress is singular at a re-entrant corner.
        is_regular = not self._results.wall_error and self._is_convex
        return Orders(
            in_step,
            min(erratic, default=2 * element.velocity.degree if is_regular else 2),
            erratic=bool(erratic),
            obstacle=self._obstacle_in_mesh(scalar),
            leaks=any(r.case in self._results.leaking for r in self._point.cases),
            # A coarse mesh may miss the vortices that a fine one sheds, and their error in τ.
            shared_steps=2 if settings.fluid.convection and self._is_unsteady else 1,
        )

    @cached_property
    def _is_unsteady(self) -> bool:
        """Whether a case's steps in the window add up to more than a little of the flow's norm."""
        if self._results.at_one_step:
            return False
        norm = math.sqrt(2 * self._scales.of(ENERGY).size)
        return any(
            r.noisy
            or math.sqrt(Profile.of(r, INCREMENT).mean.value) * (r.case.steps - r.case.burn_in)
            > SMALL * norm
            for r in self._point.cases
        )

    def _obstacle_in_mesh(self, scalar: Scalar) -> NoLimitReason | None:
        """Return the jump of the boundary's velocity that forbids a limit in h, if there is one."""
        if self._jumps.within_facets:
            return NoLimitReason.JUMP_IN_FACET
        side = scalar.labels.get("side", scalar.labels.get("torque_side"))
        if side is not None and self._jumps.touches(side):
            return NoLimitReason.SINGULAR
        is_infinite = scalar.quantity == "dissipation" and self._jumps.at_vertices.any()
        return NoLimitReason.SINGULAR if is_infinite else None
