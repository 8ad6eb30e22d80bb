"""Advise a user who plans by hand: what to add to a run for a limit, and what that will cost.

`next_advice` turns the reason why a mean has no limit into `Advice`, which report/cautions.py puts
into words. It keeps to the job's plain lists, so that it can be pasted after the run's command.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from ergoflow.analysis.answers import Answer
from ergoflow.analysis.convergence import change_by_noise
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.analysis.limits import Limit
from ergoflow.ensemble.size import quotas_of_states
from ergoflow.job.plan import PLAN_KEYS, Plan
from ergoflow.planning.multilevel import LEAST_SAMPLES
from ergoflow.planning.next_plan import BEYOND_COMPUTING
from ergoflow.planning.prices import Prices, slowdown
from ergoflow.store.results import ENERGY, CaseResults, Results, SweepPoint

LARGE_CHANGE = 0.1  # of the flow's norm in a step, by noise; Crank–Nicolson cannot follow that


class Action(Enum):
    """An action is the kind of change that is advised for the job."""

    FINISH = auto()  # no change: the run has yet to finish
    # These add cases, samples or steps to the run.
    PAIR_MESHES = auto()
    MORE_SAMPLES = auto()
    FINER_STEPS = auto()
    FINER_MESHES = auto()
    LONGER_WINDOW = auto()
    # These change what each sample is, and so begin a new run.
    SHORTER_STEPS = auto()
    DAMP_THE_START = auto()
    SPLIT_SCHEME = auto()
    CLOSE_CORNERS = auto()
    KEEP_MORE = auto()


@dataclass(frozen=True)
class PlannedCase:
    """A planned case is a mesh and a step, with the samples that it should have in all."""

    refinements: int
    step: float
    samples: int


@dataclass(frozen=True)
class Advice:
    """Advice says what to compute next.

    A job's lists of steps and meshes hold for its whole sweep, so the cost is that for all points.
    """

    action: Action
    cases: tuple[PlannedCase, ...] = ()  # those to add or enlarge, or all of a new or longer run
    keys: tuple[tuple[str, Any], ...] = ()  # the job's other keys that change, with their values
    core_seconds: float = math.nan  # without start-up

    @property
    def is_new_run(self) -> bool:
        return self.action.value >= Action.SHORTER_STEPS.value


def next_advice(results: Results, answers: Sequence[Answer]) -> list[Advice | None]:
    """Return, for each answer, advice towards its limit in τ and h, or None if it needs none."""
    # Many answers share their advice, which is priced only once.
    priced = functools.cache(lambda one: replace(one, core_seconds=core_seconds(results, one)))
    found = (_advice(results, answer.point, answer.limit) for answer in answers)
    return [advice and priced(advice) for advice in found]


def _advice(results: Results, point: SweepPoint, limit: Limit) -> Advice | None:
    """Choose the action and the cases, from the reason why there is no limit."""
    settings = results.settings
    plan, incurable = settings.plans[point.finest.case.point], NoLimitReason.HEAVY_TAIL
    if math.isfinite(limit.mesh_error) or limit.reason in (*BEYOND_COMPUTING, incurable):
        return None
    if not results.finished and limit.reason != NoLimitReason.LOST:
        return Advice(Action.FINISH)
    cases = tuple(PlannedCase(*level, plan.samples[level]) for level in plan.levels)
    kept, most = settings.observe.keep_paths, max(case.samples for case in cases)
    match limit.reason:
        case NoLimitReason.LOST:
            failing = min(r.case.step for r in results.cases if r.lost)
            shrink = failing / plan.steps()[0] / 2
            return Advice(
                Action.SHORTER_STEPS, tuple(replace(c, step=c.step * shrink) for c in cases)
            )
        case NoLimitReason.DRIFT:
            # The burn-in moves to the old end, so that the samples go on from there. The steps that
            # a limit lacks are added now, which saves the user a round.
            cases += _finer_steps(point.finest, 3 - len(point.ladder)).cases
            window = ("time.end", 2 * plan.end), ("time.burn_in", plan.end)
            return Advice(Action.LONGER_WINDOW, cases, window)
        case NoLimitReason.RINGING if not settings.euler_steps(point.finest.case):
            return Advice(Action.DAMP_THE_START, cases, (("time.damped_start", True),))
        case NoLimitReason.LEAK:
            return Advice(Action.CLOSE_CORNERS, cases, (("flow.leaky_corners", False),))
        case NoLimitReason.NO_SQUARES:
            return Advice(Action.KEEP_MORE, cases)
        case NoLimitReason.THINNED_PATHS:
            return Advice(Action.KEEP_MORE, cases, (("observe.every", 1),))
        case NoLimitReason.FEW_PATHS if kept < 4 * most:
            keys = (("observe.keep_paths", 4 * most),)
            return Advice(
                Action.KEEP_MORE, _with_more_samples(cases) if kept >= most else cases, keys
            )
        case NoLimitReason.NOISY | NoLimitReason.FEW_PATHS:
            return Advice(Action.MORE_SAMPLES, _with_more_samples(cases))
        case NoLimitReason.UNPAIRED:
            largest = {r: plan.samples[r, plan.steps(r)[0]] for r in plan.meshes}
            longest = plan.steps()[: 2 if settings.fluid.convection else 1]
            cases = tuple(PlannedCase(r, step, n) for r, n in largest.items() for step in longest)
            return Advice(Action.PAIR_MESHES, cases)
    if limit.converged_in_step:
        return _finer_meshes(point)
    turns_too_little = settings.flow.transported and not settings.scheme.splits
    # Noise that passes through a free side would make the split scheme unstable.
    may_split = turns_too_little and not settings.free_sides
    if may_split and change_by_noise(point.finest) > LARGE_CHANGE:
        return Advice(Action.SPLIT_SCHEME, cases, (("time.scheme", "split"),))
    far = limit.reason in (NoLimitReason.TOO_FAR, NoLimitReason.RINGING)
    return _finer_steps(point.finest, 2 if far else max(3 - len(point.ladder), 1))


def changes_to_the_job(results: Results, advice: Advice) -> dict[str, Any]:
    """Return the keys that change in a job without [[plan]] tables, with their new values."""
    settings = results.settings
    present = next(iter(settings.plans.values())).samples
    counts = {} if advice.is_new_run else dict(present)
    for case in advice.cases:
        level = case.refinements, case.step
        counts[level] = max(case.samples, counts.get(level, 0))
    if counts == present:
        return dict(advice.keys)
    table = Plan(settings.time.end, 0, counts).to_table()
    is_new = table["refinements"] != settings.mesh.refinements
    names = ["refinements", "step", "samples"] if is_new else ["step", "samples"]
    return dict(advice.keys) | {PLAN_KEYS[name]: table[name] for name in names}


def _with_more_samples(cases: Sequence[PlannedCase]) -> tuple[PlannedCase, ...]:
    """Give the cases four times their samples, or as many more as it takes to show a variance."""
    factor = max(4, LEAST_SAMPLES // min(case.samples for case in cases))
    return tuple(replace(case, samples=factor * case.samples) for case in cases)


def _finer_steps(finest: CaseResults, count: int) -> Advice:
    """Halve the finest step `count` times. Paired differences need fewer samples than means."""
    case, samples = finest.case, len(finest.samples)
    if finest.noisy:
        samples = max(samples // 2, min(samples, LEAST_SAMPLES))
    steps = (case.step / 2**k for k in range(1, count + 1))
    return Advice(
        Action.FINER_STEPS, tuple(PlannedCase(case.refinements, s, samples) for s in steps)
    )


def _finer_meshes(point: SweepPoint) -> Advice:
    """Add meshes until there are three, or else one more. Each gets two of the steps."""
    meshes = {results.case.refinements for results in point.cases}
    added = [max(meshes) + k for k in range(1, max(3 - len(meshes), 1) + 1)]
    ladder = [r for r in point.cases if r.case.refinements == max(meshes)]
    samples = max(len(ladder[-1].samples) // 4, LEAST_SAMPLES) if ladder[-1].noisy else 1
    steps = [results.case.step for results in ladder[-3:][:2]]
    return Advice(
        Action.FINER_MESHES, tuple(PlannedCase(r, s, samples) for r in added for s in steps)
    )


def core_seconds(results: Results, advice: Advice) -> float:
    """Return the core time that the advised steps will take, at all points of the sweep.

    The steps are counted, and priced by the solvers' cost model. That is scaled by the time the
    steps of the nearest finished case really took, so start-up and compilation play no part. A file
    that holds no such times gets the model's own.
    """
    settings, total = results.settings, 0.0
    if settings.plan:  # Its points would each need other advice.
        return math.nan
    longer = dict(advice.keys).get("time.end", settings.time.end) - settings.time.end
    going_on = _samples_that_go_on(results, advice) if longer else {}
    for point in results.points:
        for planned in advice.cases:
            near = min(point.cases, key=functools.partial(_distance, planned))
            prices = Prices(settings, near.case, {near.case.refinements: near.grid})
            # Each part of the work is some samples, and the time through which they are stepped.
            whole = near.case.length * near.case.step + longer
            is_there = not advice.is_new_run and _distance(planned, near) == (0, 0)
            if is_there and not longer:
                parts = [(max(planned.samples - len(near.samples), 0), whole)]
            elif is_there and (kept := going_on.get(near.case.name)) is not None:
                parts = [(kept, longer), (planned.samples - kept, whole), (1, longer)]
            else:
                parts = [(planned.samples, whole), (1, whole)]  # with the noise-free run
            pace = slowdown(settings, [near])
            for samples, duration in parts:
                step = prices.step((planned.refinements, planned.step), samples)
                total += pace * step * duration / planned.step
    return total


def _samples_that_go_on(results: Results, advice: Advice) -> dict[str, int]:
    """Return how many samples a longer run takes on from their last states, by case.

    A case is left out if even its noise-free run starts again, as in a run of an earlier release.
    """
    settings = results.settings
    quotas = quotas_of_states(settings, {r.case.refinements: r.grid for r in results.cases})
    # Errors are measured along the way, so all steps run again beside a new one.
    if settings.observe.convergence and {c.step for c in advice.cases} - set(settings.time.step):
        quotas = dict.fromkeys(quotas, 0)
    recent = (r for r in results.cases if not np.isnan(r.series[ENERGY].stretches.variances).any())
    return {r.case.name: quotas[r.case.name] for r in recent}


def _distance(planned: PlannedCase, results: CaseResults) -> tuple[int, float]:
    """Return how far a case is from a planned one, in refinements and then in the step."""
    case = results.case
    return abs(planned.refinements - case.refinements), abs(planned.step - case.step)
