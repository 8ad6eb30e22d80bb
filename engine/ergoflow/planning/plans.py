"""Plan what to run next: the cases that a limit lacks, and the samples that an error needs.

`next_plans` turns the reason why a mean has no limit into a `Plan`: an action, the cases to
compute, and their cost. report/cautions.py prints a plan as advice. `allocate_samples` finds the
counts of multilevel Monte Carlo.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from types import SimpleNamespace
from typing import Any

import numpy as np

from ergoflow.analysis.answers import Answer
from ergoflow.analysis.convergence import ByStep, change_by_noise
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.analysis.limits import Limit
from ergoflow.ensemble.size import quotas_of_states
from ergoflow.job.schema import Settings
from ergoflow.solvers.costs import step_seconds
from ergoflow.store.results import ENERGY, CaseResults, Results, SweepPoint

LEAST_SAMPLES = 8  # in any case, so that its variance is still known
LARGE_CHANGE = 0.1  # of the flow's norm in a step, by noise; Crank–Nicolson cannot follow that
# No further cases or samples cure these.
BEYOND_COMPUTING = (
    NoLimitReason.HEAVY_TAIL,
    NoLimitReason.JUMP_IN_TIME,
    NoLimitReason.JUMP_IN_FACET,
    NoLimitReason.SINGULAR,
)


class Action(Enum):
    """An action is the kind of change that a plan makes to the job."""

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
class Plan:
    """A plan says what to compute next.

    A job's lists of steps and meshes hold for its whole sweep, so the cost is that for all points.
    """

    action: Action
    cases: tuple[PlannedCase, ...] = ()  # those to add or enlarge, or all of a new or longer run
    keys: tuple[tuple[str, Any], ...] = ()  # the job's other keys that change, with their values
    core_seconds: float = math.nan  # without start-up

    @property
    def is_new_run(self) -> bool:
        return self.action.value >= Action.SHORTER_STEPS.value


def next_plans(results: Results, answers: Sequence[Answer]) -> list[Plan | None]:
    """Return, for each answer, a plan towards its limit in τ and h, or None if it has one."""
    # Many answers share a plan, which is priced only once.
    priced = functools.cache(lambda plan: replace(plan, core_seconds=core_seconds(results, plan)))
    plans = (_next_plan(results, answer.point, answer.limit) for answer in answers)
    return [plan and priced(plan) for plan in plans]


def _next_plan(results: Results, point: SweepPoint, limit: Limit) -> Plan | None:
    """Choose the action and the cases, from the reason why there is no limit."""
    settings, end = results.settings, results.settings.time.end
    if math.isfinite(limit.mesh_error) or limit.reason in BEYOND_COMPUTING:
        return None
    if not results.finished and limit.reason != NoLimitReason.LOST:
        return Plan(Action.FINISH)
    cases = tuple(
        PlannedCase(r, end / n, count) for (r, n), count in settings.sample_counts.items()
    )
    kept, most = settings.observe.keep_paths, max(case.samples for case in cases)
    match limit.reason:
        case NoLimitReason.LOST:
            failing = min(r.case.step for r in results.cases if r.lost)
            shrink = failing / max(settings.time.step) / 2
            return Plan(
                Action.SHORTER_STEPS, tuple(replace(c, step=c.step * shrink) for c in cases)
            )
        case NoLimitReason.DRIFT:
            # The burn-in moves to the old end, so that the samples go on from there. The steps that
            # a limit lacks are added now, which saves the user a round.
            cases += _finer_steps(point.finest, 3 - len(point.ladder)).cases
            return Plan(Action.LONGER_WINDOW, cases, (("time.end", 2 * end), ("time.burn_in", end)))
        case NoLimitReason.RINGING if not settings.euler_steps(point.finest.case):
            return Plan(Action.DAMP_THE_START, cases, (("time.damped_start", True),))
        case NoLimitReason.LEAK:
            return Plan(Action.CLOSE_CORNERS, cases, (("flow.leaky_corners", False),))
        case NoLimitReason.NO_SQUARES:
            return Plan(Action.KEEP_MORE, cases)
        case NoLimitReason.THINNED_PATHS:
            return Plan(Action.KEEP_MORE, cases, (("observe.every", 1),))
        case NoLimitReason.FEW_PATHS if kept < 4 * most:
            keys = (("observe.keep_paths", 4 * most),)
            return Plan(
                Action.KEEP_MORE, _with_more_samples(cases) if kept >= most else cases, keys
            )
        case NoLimitReason.NOISY | NoLimitReason.FEW_PATHS:
            return Plan(Action.MORE_SAMPLES, _with_more_samples(cases))
        case NoLimitReason.UNPAIRED:
            longest = max(case.step for case in cases)
            largest = {
                r: max(c.samples for c in cases if c.refinements == r)
                for r in settings.mesh.refinements
            }
            return Plan(
                Action.PAIR_MESHES, tuple(PlannedCase(r, longest, n) for r, n in largest.items())
            )
    if limit.converged_in_step:
        return _finer_meshes(point)
    turns_too_little = settings.flow.transported and not settings.scheme.splits
    if turns_too_little and change_by_noise(point.finest) > LARGE_CHANGE:
        return Plan(Action.SPLIT_SCHEME, cases, (("time.scheme", "split"),))
    far = limit.reason in (NoLimitReason.TOO_FAR, NoLimitReason.RINGING)
    return _finer_steps(point.finest, 2 if far else max(3 - len(point.ladder), 1))


def changes_to_the_job(results: Results, plan: Plan) -> dict[str, Any]:
    """Return the keys that a plan changes in the job, with their new values."""
    settings = results.settings
    present = {
        (r, settings.time.end / n): count for (r, n), count in settings.sample_counts.items()
    }
    counts = {} if plan.is_new_run else dict(present)
    for case in plan.cases:
        level = case.refinements, case.step
        counts[level] = max(case.samples, counts.get(level, 0))
    if counts == present:
        return dict(plan.keys)
    meshes, steps = sorted({r for r, _ in counts}), sorted({s for _, s in counts}, reverse=True)
    table = [[counts.get((r, step), 0) for step in steps] for r in meshes]
    lists = {"mesh.refinements": meshes} if meshes != settings.mesh.refinements else {}
    return dict(plan.keys) | lists | {"time.step": steps, "ensemble.samples": table}


def _with_more_samples(cases: Sequence[PlannedCase]) -> tuple[PlannedCase, ...]:
    """Give the cases four times their samples, or as many more as it takes to show a variance."""
    factor = max(4, LEAST_SAMPLES // min(case.samples for case in cases))
    return tuple(replace(case, samples=factor * case.samples) for case in cases)


def _finer_steps(finest: CaseResults, count: int) -> Plan:
    """Halve the finest step `count` times. Paired differences need fewer samples than means."""
    case, samples = finest.case, len(finest.samples)
    if finest.noisy:
        samples = max(samples // 2, min(samples, LEAST_SAMPLES))
    steps = (case.step / 2**k for k in range(1, count + 1))
    return Plan(Action.FINER_STEPS, tuple(PlannedCase(case.refinements, s, samples) for s in steps))


def _finer_meshes(point: SweepPoint) -> Plan:
    """Add meshes until there are three, or else one more. Each gets two of the steps."""
    meshes = {results.case.refinements for results in point.cases}
    added = [max(meshes) + k for k in range(1, max(3 - len(meshes), 1) + 1)]
    ladder = [r for r in point.cases if r.case.refinements == max(meshes)]
    samples = max(len(ladder[-1].samples) // 4, LEAST_SAMPLES) if ladder[-1].noisy else 1
    steps = [results.case.step for results in ladder[-3:][:2]]
    return Plan(
        Action.FINER_MESHES, tuple(PlannedCase(r, s, samples) for r in added for s in steps)
    )


def core_seconds(results: Results, plan: Plan) -> float:
    """Return the core time that a plan's new steps will take, at all points of the sweep.

    The steps are counted, and priced by the solvers' cost model. That is scaled by the time the
    steps of the nearest finished case really took, so start-up and compilation play no part. A file
    that holds no such times gets the model's own.
    """
    settings, total = results.settings, 0.0
    longer = dict(plan.keys).get("time.end", settings.time.end) - settings.time.end
    going_on = _samples_that_go_on(results, plan) if longer else {}
    for point in results.points:
        for planned in plan.cases:
            near = min(point.cases, key=functools.partial(_distance, planned))
            known = PlannedCase(near.case.refinements, near.case.step, len(near.samples))
            # Each part of the work is some samples, and the time through which they are stepped.
            whole = near.case.length * near.case.step + longer
            is_there = not plan.is_new_run and _distance(planned, near) == (0, 0)
            if is_there and not longer:
                parts = [(max(planned.samples - known.samples, 0), whole)]
            elif is_there and (kept := going_on.get(near.case.name)) is not None:
                parts = [(kept, longer), (planned.samples - kept, whole), (1, longer)]
            else:
                parts = [(planned.samples, whole), (1, whole)]  # with the noise-free run
            modelled = near.case.length * _step_seconds(settings, near, known)
            slowdown = near.work.seconds / modelled or 1.0
            for samples, duration in parts:
                step = _step_seconds(settings, near, replace(planned, samples=samples))
                total += slowdown * step * duration / planned.step
    return total


def _samples_that_go_on(results: Results, plan: Plan) -> dict[str, int]:
    """Return how many samples a longer plan takes on from their last states, by case.

    A case is left out if even its noise-free run starts again, as in a run of an earlier release.
    """
    settings = results.settings
    quotas = quotas_of_states(settings, {r.case.refinements: r.grid for r in results.cases})
    # Errors are measured along the way, so all steps run again beside a new one.
    if settings.observe.convergence and {c.step for c in plan.cases} - set(settings.time.step):
        quotas = dict.fromkeys(quotas, 0)
    recent = (r for r in results.cases if not np.isnan(r.series[ENERGY].stretches.variances).any())
    return {r.case.name: quotas[r.case.name] for r in recent}


def _distance(planned: PlannedCase, results: CaseResults) -> tuple[int, float]:
    """Return how far a case is from a planned one, in refinements and then in the step."""
    case = results.case
    return abs(planned.refinements - case.refinements), abs(planned.step - case.step)


def _step_seconds(settings: Settings, near: CaseResults, planned: PlannedCase) -> float:
    """Return the model's time for one step of all the planned samples.

    The model asks a job for its flow, and reads only sizes from that. A finer mesh could take
    minutes to build, so the model gets a stand-in, with sizes scaled from the case `near`.
    """
    grid, finer = near.grid, planned.refinements - near.case.refinements
    unknowns = grid.velocity_nodes.points.size + len(grid.pressure_nodes)
    flow = SimpleNamespace(
        source="",
        grid=grid,
        unknowns=unknowns * 2.0 ** (grid.dimension * finer),
        modes=settings.flow.modes(grid.dimension),
    )
    job: Any = SimpleNamespace(settings=settings, flow=lambda case: flow)
    return step_seconds(job, replace(near.case, step=planned.step), planned.samples)


@dataclass(frozen=True)
class Allocation:
    """These are the samples that reach a standard error, by multilevel and by plain sampling."""

    samples: list[int]  # at each step size
    plain_samples: int  # at the finest step alone
    saving: float  # the steps of plain sampling over those of multilevel


def samples_to_extend(
    results: Results, ladder: Sequence[CaseResults], averages: ByStep, tolerance: float
) -> Allocation | None:
    """Return the counts with which a ladder reaches a relative standard error of `tolerance`.

    They can go into `ensemble.samples` as they are: they are in the order of the job's steps, and
    never below its present counts. There are none until every step of the ladder has samples.
    """
    cases = tuple(r.case for r in ladder)
    plan = allocate_samples(averages, tolerance * averages[min(averages)].scale)
    if not plan or cases not in results.settings.ladders:
        return None
    counts = {case.step: max(n, case.samples) for case, n in zip(cases, plan.samples, strict=True)}
    return replace(plan, samples=[counts.get(step, 0) for step in results.settings.time.step])


def allocate_samples(averages: ByStep, error: float) -> Allocation | None:
    """Find the cheapest counts for a telescoped mean, or None if the samples show no variance.

    The counts go from the coarsest step to the finest, and bring the standard error to `error`.

    A finer level's samples are the first of a coarser one's, so the terms are not independent, as
    they are in Giles's method. With Q_l a time average at level l, on N_l samples, the variance is
    Σ_l (W_l − W_{l+1}) / N_l, where W_0 = Var Q_L, W_l = Var(Q_L − Q_{l−1}) and W_{L+1} = 0.
    """
    from scipy.optimize import isotonic_regression

    shared = functools.reduce(np.intersect1d, (level.samples for level in averages.values()))
    Q = np.array([one.values[np.searchsorted(one.samples, shared)] for one in averages.values()])
    if len(shared) < 2 or not (np.ptp(Q[-1]) > 0 and error > 0):
        return None
    W = np.vstack([Q[-1], Q[-1] - Q]).var(axis=1, ddof=1)
    steps = 1 / np.array(list(averages))  # a sample's cost at each level
    # Counts must not rise with the level. Levels that share a count pool variance and cost.
    gains = isotonic_regression(-np.diff(W) / steps, weights=steps, increasing=False).x
    shares = np.sqrt(np.maximum(gains, 0))
    counts = np.maximum(np.ceil(shares * (shares @ steps) / error**2), LEAST_SAMPLES)
    plain = max(math.ceil(W[0] / error**2), LEAST_SAMPLES)
    return Allocation([int(n) for n in counts], plain, float(plain * steps[-1] / (counts @ steps)))
