"""Forecast how a mean's bound will fall as its plan grows, and find the cheapest plan for a target.

The bound has a *systematic* part, which finer steps, finer meshes and a longer window remove, and
a part that is due to the *noise*, which samples remove. The latter is the sampling error itself,
and the share of the step's and the mesh's errors by which their differences are uncertain.

The samples are shared out as in multilevel Monte Carlo. Each level has the variance of its mixed
difference in τ and h, which is what it adds to the mean.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from ergoflow.analysis.estimates import PerSample
from ergoflow.analysis.limits import Limit
from ergoflow.job.first_plan import LEAST_SAMPLES, is_coarser
from ergoflow.job.plan import Level, Plan, mixed_difference
from ergoflow.job.rounds import Change
from ergoflow.planning.moves import Moves
from ergoflow.planning.prices import Prices

MOST_MOVES = 40  # that are looked ahead
GROWTH = 1.1  # of one level's samples, in each step of sharing them out
UNKNOWN_FALL = 0.35  # of an error whose order is not measured, when its size is halved


class Move(NamedTuple):
    """A move is a change of the plan's structure. A finer step is added on one mesh."""

    change: Change
    refinements: int = 0


@dataclass(frozen=True)
class Error:
    """This is the part of a bound that one move would lessen."""

    systematic: float
    noise: float  # as it would be with one sample at its level
    fall: float  # the factor on the systematic part, with each move

    def plus(self, other: "Error | None") -> "Error":
        if other is None:
            return self
        larger = max(self, other, key=lambda error: error.systematic)
        return Error(self.systematic + other.systematic, self.noise + other.noise, larger.fall)


@dataclass(frozen=True)
class Forecast:
    """A forecast is a plan, with the errors that it is expected to leave in one mean."""

    plan: Plan
    errors: Mapping[Move, Error]
    variances: Mapping[Level, float]  # scaled so that they give the sampling error's bound
    floor: float  # what no plan removes
    keep_burn_in: bool
    moves: tuple[Move, ...] = ()  # that have led to this plan

    @classmethod
    def of(
        cls, plan: Plan, limit: Limit, averages: Mapping[Level, PerSample], oscillates: bool
    ) -> Self:
        """Return the forecast for the plan that has given this limit."""
        # A mean over an oscillation gains with the window's length, and a transient is soon gone.
        errors = {Move(Change.LONGER): Error(limit.drift_error, 0.0, 0.4 if oscillates else 0.1)}
        for part in limit.parts:
            move = Move(Change.FINER_MESH)
            if part.refinements is not None:
                move = Move(Change.FINER_STEP, part.refinements)
            noise = part.error * part.noise_share
            fall = 2 ** -min(part.order, 4) if math.isfinite(part.order) else UNKNOWN_FALL
            root = math.sqrt(plan.samples[_level_of(move, plan)])
            errors[move] = Error(part.error - noise, noise * root, fall).plus(errors.get(move))
        variances = _variances(averages)
        total = sum(_weight(plan, at) * variances[at] / n for at, n in plan.samples.items())
        factor = limit.sampling_bound**2 / total if total else 0.0
        variances = {level: factor * variance for level, variance in variances.items()}
        known = limit.sampling_bound + limit.drift_error + sum(part.error for part in limit.parts)
        return cls(plan, errors, variances, max(limit.bound - known, 0.0), oscillates)

    @property
    def systematic(self) -> float:
        return self.floor + sum(error.systematic for error in self.errors.values())

    @property
    def noise(self) -> float:
        return float(self._noise(np.array([self.plan.samples[at] for at in self.plan.levels])))

    def _noise(self, counts: np.ndarray) -> np.ndarray:
        """Return the noise's part of the bound, for counts of samples [..., level]."""
        return _noise(counts, *self._coefficients())

    def _coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        levels = self.plan.levels
        linear = np.zeros(len(levels))
        for move, error in self.errors.items():
            linear[levels.index(_level_of(move, self.plan))] += error.noise
        return np.array([_weight(self.plan, at) * self.variances[at] for at in levels]), linear

    def after(self, move: Move, moves: Moves) -> "Forecast | None":
        """Return the forecast after a move, or None if the job forbids that move."""
        old = self.plan
        if not (new := moved(old, move, moves, self.keep_burn_in)):
            return None
        shorter = (old.end - old.burn_in) / (new.end - new.burn_in)
        variances = {level: shorter * variance for level, variance in self.variances.items()}
        for r, step in (level for level in new.levels if level not in variances):
            longer = [s for s in new.steps(r) if s > step and (r, s) in variances]
            if r in old.meshes and longer:
                variances[r, step] = variances[r, longer[-1]] * self._decay(old.meshes[0], None)
            else:
                near = min(old.steps(old.meshes[-1]), key=lambda s: abs(math.log(s / step)))
                variances[r, step] = variances[old.meshes[-1], near] * self._decay(None, near)
        errors = {}
        for its, error in self.errors.items():
            at, to = _level_of(its, old), _level_of(its, new)
            gains = its == move or (its.change == Change.FINER_STEP and at != to)
            spread = variances[to] / self.variances[at] if self.variances[at] else 1.0
            systematic = error.systematic * (error.fall if gains else 1)
            errors[its] = Error(systematic, error.noise * math.sqrt(min(spread, 1)), error.fall)
        return replace(
            self, plan=new, errors=errors, variances=variances, moves=(*self.moves, move)
        )

    def _decay(self, refinements: int | None, step: float | None) -> float:
        """Return the variance's last fall, along one mesh's steps or one step's meshes."""
        line = [at for at in self.plan.levels if at[0] == refinements or at[1] == step]
        before, last = (self.variances[at] for at in [line[0], *line][-2:])
        return float(np.clip(last / before, 1 / 16, 0.7)) if before else 0.0

    def with_samples(self, target: float, prices: Prices) -> "Forecast":
        """Return the forecast with the cheapest samples that bring the bound down to the target.

        Step by step, that level grows which lowers the bound most for its cost.
        """
        levels, coefficients = self.plan.levels, self._coefficients()
        counts = np.array([self.plan.samples[level] for level in levels], dtype=float)
        costs = np.array([prices.per_sample(level, self.plan.end) for level in levels])
        follows = np.array([[is_coarser(other, level) for other in levels] for level in levels])
        room = target - self.systematic
        while (noise := _noise(counts, *coefficients)) > room:
            growth = max(GROWTH, (noise / room) ** 0.5)
            grown = np.maximum(counts, follows * growth * counts[:, None])
            gains = (noise - _noise(grown, *coefficients)) / ((grown - counts) @ costs)
            counts = grown[gains.argmax()]
        samples = dict(self.plan.samples)
        for level, count in zip(levels, counts, strict=True):
            if count > samples[level]:
                samples[level] = LEAST_SAMPLES * math.ceil(count / LEAST_SAMPLES)
        return replace(self, plan=replace(self.plan, samples=samples))


def moved(plan: Plan, move: Move, moves: Moves, keep_burn_in: bool) -> Plan | None:
    """Return the plan after a move, or None if the job forbids it."""
    if move.change == Change.LONGER:
        return moves.longer(plan, keep_burn_in)
    if move.change == Change.FINER_MESH:
        return moves.finer_mesh(plan)
    return moves.finer_step(plan, move.refinements)


def cheapest(start: Forecast, target: float, moves: Moves, prices: Prices) -> Forecast | None:
    """Return the cheapest forecast whose bound is the target, or None if the job allows none."""
    samples_are_free = moves.more_samples(start.plan, [], 1) is not None

    def least_bound(forecast: Forecast) -> float:
        return forecast.systematic + (0.0 if samples_are_free else forecast.noise)

    def cost(forecast: Forecast) -> float:
        return prices.seconds(forecast.plan, start.plan)

    def options(forecast: Forecast) -> Iterator[Forecast]:
        return filter(None, (forecast.after(move, moves) for move in forecast.errors))

    def gain(option: Forecast) -> float:
        return (least_bound(best) - least_bound(option)) / (cost(option) - cost(best))

    # First make room for the noise, and then move on for as long as that saves more samples.
    best, most = start, target * (0.95 if samples_are_free else 1)
    while least_bound(best) > most:
        useful = [one for one in options(best) if least_bound(one) < 0.98 * least_bound(best)]
        if not useful or len(best.moves) > MOST_MOVES:
            return None
        best = max(useful, key=gain)
    if not samples_are_free:
        return best
    sampled = best.with_samples(target, prices)
    while len(best.moves) < MOST_MOVES:
        pairs = [(option, option.with_samples(target, prices)) for option in options(best)]
        option, its = min(pairs, key=lambda pair: cost(pair[1]), default=(best, sampled))
        if cost(its) >= 0.95 * cost(sampled):
            break
        best, sampled = option, its
    return sampled


def _noise(counts: np.ndarray, variances: np.ndarray, linear: np.ndarray) -> np.ndarray:
    return np.sqrt((1 / counts) @ variances) + counts**-0.5 @ linear


def _level_of(move: Move, plan: Plan) -> Level:
    """Return the level whose samples measure the error that a move would lessen."""
    refinements = move.refinements if move.change == Change.FINER_STEP else plan.meshes[-1]
    return refinements, plan.steps(refinements)[-1]


def _weight(plan: Plan, level: Level) -> float:
    """Return a factor on a level's variance. The last differences also give the extrapolation."""
    steps, meshes = plan.steps(level[0]), plan.meshes
    last_step = len(steps) > 1 and level[1] == steps[-1]
    last_mesh = len(meshes) > 1 and level[0] == meshes[-1]
    return (2 if last_step else 1) * (1.5 if last_mesh else 1)


def _difference(averages: Mapping[Level, PerSample], signs: Mapping[Level, int]) -> np.ndarray:
    """Return each sample's signed sum of its values at some levels."""
    samples = reduce(np.intersect1d, (averages[level].samples for level in signs))
    terms = ((sign, averages[level]) for level, sign in signs.items())
    return np.sum([sign * at.values[np.isin(at.samples, samples)] for sign, at in terms], axis=0)


def _variances(averages: Mapping[Level, PerSample]) -> dict[Level, float]:
    """Return the variance that each level adds to the mean, for one sample.

    The paths of long steps part from those of short ones, so that telescoping over them would only
    add noise. Each mesh therefore begins its sum at the step that makes it cheapest.
    """
    variances: dict[Level, float] = {}
    for refinements in {r for r, _ in averages}:
        line = sorted((level for level in averages if level[0] == refinements), reverse=True)
        costs = [1 / step for _, step in line]
        options = []
        # The last difference is needed in any case, since it gives the extrapolation.
        for first in range(max(len(line) - 1, 1)):
            used = averages.keys() - line[:first]
            own = [_difference(averages, mixed_difference(used, at)).var() for at in line[first:]]
            # The longer steps must have the same samples, and so they add to the cost.
            work = np.sqrt(np.multiply(own, [sum(costs[: first + 1]), *costs[first + 1 :]])).sum()
            options.append((work, [0.0] * first + own))
        variances |= dict(zip(line, min(options)[1], strict=True))
    return variances
