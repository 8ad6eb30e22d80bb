"""Choose the next plan for one point of the sweep, from its results and the tolerance.

Three things come in turn. The pilot must settle, with a step that loses no sample. Then each answer
needs a limit, for which the reason why it has none says what to add. Last, its bound must fall to
the tolerance, and planning/forecast.py finds the cheapest way there. A round goes only a part of
that way, so that a poor forecast wastes little.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ergoflow.analysis.answers import Answer, Judge
from ergoflow.analysis.estimates import deterministic_mean, mean_of, paired_change
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.analysis.measure import variance_profile
from ergoflow.analysis.window import Profile
from ergoflow.job.first_plan import as_given
from ergoflow.job.job import Job
from ergoflow.job.plan import Level, Plan
from ergoflow.job.rounds import Addition, Change, Ending, Standing
from ergoflow.job.tables import MAX_SAMPLES
from ergoflow.job.time_scales import TimeScales
from ergoflow.planning.forecast import Forecast, Move, cheapest, moved
from ergoflow.planning.moves import Moves, base_mesh, union
from ergoflow.planning.pilots import measured_scales, of_the_right_length, with_longer_steps
from ergoflow.planning.prices import Prices
from ergoflow.store.results import ENERGY, Results, Scalar, SweepPoint

AIM = 0.95  # the share of the tolerance that a round aims at, since the forecast is uncertain
GROWTH = 3  # the most by which a round multiplies samples
# A bound that no round aimed at may be small by chance. It counts only if it would still meet the
# tolerance with its noise this much larger. Otherwise one more round lowers that noise.
LUCK, CONFIRMED = 1.5, 0.8
TAIL_SAMPLES = 512  # with so many, a tail that still looks heavy is taken to be so
LARGE_BIAS = 0.25  # of the scale; a new mesh does not begin with a step whose error is larger
# So many rounds may try to remove one reason, by a change of each kind.
PATIENCE = {Change.PILOT: 6, Change.SHORTER_STEPS: 8, Change.LONGER: 8, Change.FINER_STEP: 10}
STALLED_MESHES = 2
FADING, AT_REST = 1e-7, 1e-14  # shares of the highest energy that a flow has had
# No further cases or samples cure these.
BEYOND_COMPUTING = (
    NoLimitReason.WANDERING,
    NoLimitReason.UNRESISTED,
    NoLimitReason.JUMP_IN_TIME,
    NoLimitReason.JUMP_IN_FACET,
    NoLimitReason.SINGULAR,
)


@dataclass(frozen=True)
class Proposal:
    """A proposal is a plan for the next round, and the plan at which the rounds should end."""

    plan: Plan
    changes: tuple[Change, ...]
    goal: Plan | None = None  # known once there is a limit
    reason: NoLimitReason | None = None  # that it is to remove
    higher_degree: bool = False  # whether that would serve better than its finer mesh


@dataclass(frozen=True, eq=False)
class PointPlanner:
    """This plans one point of the sweep, whose cases have all finished."""

    job: Job
    results: Results
    point: SweepPoint
    history: Sequence[Addition]  # what the rounds so far have added at this point
    reached_before: Sequence[str] = ()  # the quantities that met the tolerance a round ago

    @cached_property
    def plan(self) -> Plan:
        return self.results.settings.plans[self.point.cases[0].case.point]

    @cached_property
    def prices(self) -> Prices:
        grids = {results.case.refinements: results.grid for results in self.point.cases}
        return Prices(self.results.settings, self.point.cases[0].case, grids)

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self.job)

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self.results, self.point)

    @cached_property
    def _scales(self) -> TimeScales:
        """The time scales, with the motion that the coarsest mesh shows if it has any samples."""
        return measured_scales(self.job, self.point.cases[0])

    def propose(self, scalar: Scalar) -> tuple[Standing, Proposal | None]:
        """Say how an answer stands, and what it needs next unless its standing has an ending."""
        standing = Standing(quantity=scalar.name, place=self.point.place)
        if failing := self._failing_levels():
            standing.reason = NoLimitReason.LOST.name
            found = self._without(failing)
        else:
            answer = self._judge.answer(scalar, "mean")
            standing = self._standing(answer)
            found = self._for(answer, standing)
        if isinstance(found, Ending):
            return standing.model_copy(update={"ending": found}), None
        if Change.FINER_MESH in found.changes and self._wants_a_higher_degree(answer):
            found = replace(found, higher_degree=True)
        return standing, found

    def _wants_a_higher_degree(self, answer: Answer) -> bool:
        """Whether the flow is smooth, and three meshes would leave too much of an error."""
        if not self._judge.is_smooth(answer.scalar) or not answer.limit.converged_in_step:
            return False
        if len(self.plan.meshes) != 2:
            return len(self.plan.meshes) > 2 and not answer.limit.reason
        # The third mesh gains about a quarter as much, and the bound allows half of that again.
        left, limit = self._second_gain(answer) / 8, answer.limit.in_step_alone or answer.limit
        # Steps of the higher degree cost some four times as much, so it must save more samples.
        sampling = limit.sampling_bound / (self._tolerance * self._size(answer) or math.inf)
        return left > 1 / 2 and left + sampling / 2 > 1

    def _second_gain(self, answer: Answer) -> float:
        """Return how much the second mesh changes an answer, as a share of the allowed error."""
        fine = self.point.finest_on_each_mesh[1]
        coarse = next(r for r in self.point.cases if r.case.step == fine.case.step)
        gain = abs(paired_change(coarse, fine, answer.scalar).value)
        return gain / (self._tolerance * self._size(answer) or math.inf)

    def _standing(self, answer: Answer) -> Standing:
        limit = answer.limit
        standing = Standing(quantity=answer.scalar.name, place=self.point.place)
        if limit.reason or self._lacks_meshes:
            standing.reason = (limit.reason or NoLimitReason.TOO_FEW).name
            standing.in_step = not limit.converged_in_step
            if not (best := limit.in_step_alone or limit).reason:
                standing.on_one_mesh = best.base, best.value, best.bound
            return standing
        errors = {"sampling": limit.sampling_bound, "step": limit.step_error}
        errors |= {"mesh": limit.mesh_error, "window": limit.drift_error}
        standing.largest = max(errors, key=lambda name: np.nan_to_num(errors[name]))
        standing.value, standing.bound = limit.value, limit.bound
        size = self._size(answer)
        standing.share = limit.bound / size if size else 0.0
        return standing

    def _size(self, answer: Answer) -> float:
        """Return what the tolerance is a share of: the mean, or the spread if that is larger."""
        limit = answer.limit.in_step_alone or answer.limit
        variance = variance_profile(Profile.of(self.point.finest, answer.scalar)).mean.value
        size = float(np.fmax(abs(limit.value), np.sqrt(np.abs(variance))))
        # A steady mean that vanishes, as by symmetry, has neither. It is held against its kind.
        return max(size, answer.scale / 100) if abs(limit.value) <= limit.bound else size

    @property
    def _lacks_meshes(self) -> bool:
        return not self.job.given.refinements and len(self.plan.meshes) < 3

    def _tries(self, reason: NoLimitReason | None, change: Change) -> int:
        """Return how many rounds have tried to remove a reason by this kind of change."""
        name = reason.name if reason else ""
        return sum(one.reason == name and change in one.changes for one in self.history)

    def _cure(self, reason: NoLimitReason, change: Change, plan: Plan | None) -> Proposal | Ending:
        """Propose a plan against a reason, unless the job forbids it or it has not helped."""
        if plan is None:
            return Ending.FIXED
        if self._tries(reason, change) >= PATIENCE.get(change, math.inf):
            return Ending.NO_LIMIT
        return Proposal(plan, (change,), reason=reason)

    def _failing_levels(self) -> list[Level]:
        """Return the levels that have lost a sample or their noise-free run."""
        failing = (
            r for r in self.point.cases if r.lost or math.isnan(deterministic_mean(r, ENERGY))
        )
        return [r.case.level for r in failing]

    def _without(self, failing: list[Level]) -> Proposal | Ending:
        return self._cure(
            NoLimitReason.LOST, Change.SHORTER_STEPS, self._moves.without(self.plan, failing)
        )

    def _for(self, answer: Answer, standing: Standing) -> Proposal | Ending:
        limit, reason = answer.limit, answer.limit.reason
        if reason == NoLimitReason.UNRESISTED:
            return Ending.NO_LIMIT
        if math.isinf(self._scales.signal.settled):
            return Ending.NO_LIMIT if reason == NoLimitReason.WANDERING else Ending.UNSTEADY_DATA
        if reason and self._share_of_the_peak < AT_REST:
            return Ending.AT_REST
        doublings = sum(addition.reason == NoLimitReason.DRIFT.name for addition in self.history)
        if reason and self._share_of_the_peak < FADING and doublings < 2:
            reason = NoLimitReason.DRIFT  # A longer run will tell whether it comes to rest.
        if again := self._another_pilot(reason):
            return again
        if reason == NoLimitReason.DRIFT:
            return self._cure(reason, Change.LONGER, self._moves.longer(self.plan, False))
        if reason in BEYOND_COMPUTING:
            return Ending.NO_LIMIT
        if reason == NoLimitReason.HEAVY_TAIL:
            return self._against_a_tail()
        if reason == NoLimitReason.UNPAIRED:
            return self._cure(reason, Change.FINER_STEP, self._with_shared_steps())
        if reason and not limit.in_step_alone:
            return self._towards_a_limit_in_step(reason)
        if self._lacks_meshes:
            return self._towards_three_meshes(answer)
        if reason:
            return self._towards_a_limit_in_mesh(answer, reason)
        return self._towards_the_tolerance(answer, standing)

    @cached_property
    def _share_of_the_peak(self) -> float:
        """The energy in the window, as a share of the most that the flow has had."""
        finest = self.point.finest
        peak = finest.series[ENERGY].mean.max()
        return mean_of(finest, ENERGY).value / peak if peak else 1.0

    def _another_pilot(self, reason: NoLimitReason | None) -> Proposal | None:
        """Replace a pilot whose time scales prove far off, before more is built on it."""
        given, only_pilots = self.job.given, {Change.PILOT, Change.LONGER}
        changes = [change for one in self.history for change in one.changes]
        if len(self.plan.samples) > 2 or given.step or given.end or set(changes) - only_pilots:
            return None
        pilot = self.point.finest
        if reason == NoLimitReason.DRIFT and changes.count(Change.PILOT) < PATIENCE[Change.PILOT]:
            plan = with_longer_steps(self._scales, self.plan, pilot)
            return Proposal(plan, (Change.PILOT,), reason=reason) if plan else None
        if reason != NoLimitReason.DRIFT and len(changes) == 1:
            scalars = {ENERGY, *wanted_scalars(self.job, self.results)}
            plan = of_the_right_length(self._scales, self.plan, pilot, scalars)
            return Proposal(plan, (Change.PILOT,)) if plan else None
        return None

    def _against_a_tail(self) -> Proposal | Ending:
        """Few samples can make a light tail look heavy. So look again, on the cheapest level."""
        if max(self.plan.samples.values()) >= TAIL_SAMPLES:
            return Ending.NO_LIMIT
        plan = self._moves.more_samples(self.plan, self.plan.levels[:1], 4)
        return self._cure(NoLimitReason.HEAVY_TAIL, Change.MORE_SAMPLES, plan)

    def _with_shared_steps(self) -> Plan | None:
        """Give the meshes steps in common, or else a second step to the first that has only one."""
        if (paired := self._moves.paired(self.plan)) != self.plan:
            return paired
        lacking = next(r for r in self.plan.meshes if len(self.plan.steps(r)) == 1)
        return self._moves.finer_step(self.plan, lacking)

    def _is_time_for_samples(self, reason: NoLimitReason) -> bool:
        """Whether noise hides the changes, and the last two rounds have not tried samples."""
        tried = [Change.MORE_SAMPLES in one.changes for one in self.history[-2:]]
        can = self._moves.more_samples(self.plan, [], 1) is not None
        return reason == NoLimitReason.NOISY and can and not all(tried)

    def _towards_a_limit_in_step(self, reason: NoLimitReason) -> Proposal | Ending:
        base = base_mesh(self.plan)
        if self._is_time_for_samples(reason):
            levels = [(base, step) for step in self.plan.steps(base)]
            return self._cure(
                reason, Change.MORE_SAMPLES, self._moves.more_samples(self.plan, levels, 2)
            )
        plan = self._moves.finer_step(self.plan, base)
        if plan and len(plan.steps(base_mesh(plan))) < 3:
            plan = self._moves.finer_step(plan, base_mesh(plan))
        return self._cure(reason, Change.FINER_STEP, plan)

    def _towards_three_meshes(self, answer: Answer) -> Proposal | Ending:
        """Settle the window while that is cheap, and then add a mesh with suitable steps."""
        limit, reason = answer.limit.in_step_alone or answer.limit, NoLimitReason.TOO_FEW
        allowed = self._tolerance * self._size(answer)
        longer = self._moves.longer(self.plan, oscillates := self._oscillates(answer))
        # Under an oscillation the burn-in stays, so that a later doubling wastes nothing.
        if limit.drift_error > allowed / (1 if oscillates else 2) and longer:
            return self._cure(NoLimitReason.DRIFT, Change.LONGER, longer)
        if len(self.plan.meshes) > 1:
            return self._cure(reason, Change.FINER_MESH, self._with_a_third_mesh(answer))
        biases = {
            r.case.step: abs(mean_of(r, answer.scalar).value - limit.value)
            for r in self.point.ladder
        }
        steps = list(biases)
        # A step that is far off tells nothing of a mesh, and is much cheaper to replace here.
        finer = self._moves.finer_step(self.plan, self.plan.meshes[0])
        if finer and biases[steps[-3:][0]] > 2 * LARGE_BIAS * answer.scale:
            return self._cure(NoLimitReason.TOO_FAR, Change.FINER_STEP, finer)
        fair = (k for k, step in enumerate(steps[:-3]) if biases[step] <= LARGE_BIAS * answer.scale)
        steps = steps[next(fair, max(len(steps) - 3, 0)) :]
        # With one step, a mesh is allowed the whole error of that step.
        whole = biases[steps[0]] + limit.sampling_bound + np.nan_to_num(limit.step_error)
        # But transport noise turns a finer mesh's modes faster, so there that error may grow.
        is_enough = whole < allowed / 8 and not self.job.settings.flow.transported
        steps = steps[: 1 if is_enough else 2]
        return self._cure(reason, Change.FINER_MESH, self._moves.finer_mesh(self.plan, steps))

    def _with_a_third_mesh(self, answer: Answer) -> Plan | None:
        """Add it with few samples and long steps if it is dear and will change little."""
        usual = self._moves.finer_mesh(self.plan)
        # Under convection, a finer mesh may show a flow that the others lack.
        is_small = self._second_gain(answer) < 1 and not self.job.settings.fluid.convection
        if not (usual and is_small and self._price(usual) > self.prices.seconds(self.plan)):
            return usual
        steps = usual.steps(usual.meshes[-1])
        longer = [step for step in self.plan.steps() if step > steps[0]][-1:]
        plan = self._moves.finer_mesh(self.plan, [*longer, *steps][: len(steps)]) or usual
        new = (level for level in plan.levels if level[0] == plan.meshes[-1])
        few = {level: math.ceil(plan.samples[level] / 2) for level in new}
        return as_given(self.job, replace(plan, samples={**plan.samples, **few}))

    def _towards_a_limit_in_mesh(self, answer: Answer, reason: NoLimitReason) -> Proposal | Ending:
        worst = max(answer.limit.parts, key=lambda part: part.error, default=None)
        if worst and worst.refinements is not None and worst.noise_share < 1 / 2:
            plan = self._moves.finer_step(self.plan, worst.refinements)
            return self._cure(reason, Change.FINER_STEP, plan)
        if self._is_time_for_samples(reason):
            levels = [level for level in self.plan.levels if level[0] == self.plan.meshes[-1]]
            return self._cure(
                reason, Change.MORE_SAMPLES, self._moves.more_samples(self.plan, levels, 2)
            )
        if self._tries(NoLimitReason.STALLED, Change.FINER_MESH) >= STALLED_MESHES:
            return Ending.NO_LIMIT
        return self._cure(reason, Change.FINER_MESH, self._moves.finer_mesh(self.plan))

    @property
    def _tolerance(self) -> float:
        assert self.job.settings.accuracy
        return self.job.settings.accuracy.tolerance

    def _oscillates(self, answer: Answer) -> bool:
        """Whether the window's error is that of an oscillation, and not of the start."""
        keeps_time = not self.point.finest.noisy or math.isfinite(self._scales.signal.step)
        return keeps_time and not self._judge.has_transient(answer.scalar)

    def _towards_the_tolerance(self, answer: Answer, standing: Standing) -> Proposal | Ending:
        averages = {results.case.level: one for results, one in answer.averages.items()}
        now = Forecast.of(self.plan, answer.limit, averages, self._oscillates(answer))
        allowed = self._tolerance * self._size(answer)
        target = AIM * allowed
        if answer.limit.bound <= allowed:
            expected = self.history[-1].final or standing.quantity in self.reached_before
            is_safe = now.systematic + LUCK * now.noise <= allowed
            if expected or is_safe or not self._moves.more_samples(self.plan, [], 1):
                return Ending.REACHED
            goal = now.with_samples(now.systematic + CONFIRMED * now.noise, self.prices)
            return Proposal(goal.plan, (Change.MORE_SAMPLES,), goal.plan)
        if now.floor > target * 0.9:
            # The energy's scale has a floor, for a fluid that moves by the pressure's rounding.
            energy = self._judge.answer(ENERGY, "mean")
            is_still = mean_of(self.point.finest, ENERGY).value < energy.scale / 100
            return Ending.AT_REST if is_still else Ending.FLOOR
        if not (found := cheapest(now, target, self._moves, self.prices)):
            return Ending.FIXED
        if max(found.plan.samples.values()) > 10 * MAX_SAMPLES:
            return Proposal(found.plan, (Change.MORE_SAMPLES,), found.plan)  # which will be refused
        return self._first_part(found)

    def _first_part(self, goal: Forecast) -> Proposal:
        """Return the part of the way to a goal that the next round takes."""
        moves = list(dict.fromkeys(goal.moves))
        if Move(Change.LONGER) in moves:  # It comes alone, while there are few paths to lengthen.
            longer = self._moves.longer(self.plan, goal.keep_burn_in) or self.plan
            return Proposal(longer, (Change.LONGER,), goal.plan)
        parts = [(move.change, moved(self.plan, move, self._moves, False)) for move in moves]
        parts.append((Change.MORE_SAMPLES, self._more_samples(goal.plan)))
        priced = [(self._price(p), change, p) for change, p in parts if p and p != self.plan]
        plan, changes = self.plan, list[Change]()
        for price, change, part in sorted(priced, key=lambda entry: entry[0]):
            # What the goal needs anyway comes first, since it may show a far dearer part needless.
            if changes and price > 2 * self._price(plan) and change != Change.MORE_SAMPLES:
                break
            plan, changes = self._moves.paired(union([plan, part])), [*changes, change]
        return Proposal(plan, tuple(dict.fromkeys(changes)), goal.plan)

    def _price(self, plan: Plan) -> float:
        return self.prices.seconds(plan, self.plan)

    def _more_samples(self, goal: Plan) -> Plan:
        """Raise the samples towards a goal's: by a fixed factor, or further while that is cheap."""
        wanted, finest = dict(goal.samples), self.plan.meshes[-1]
        cheaper = wanted | {at: n for at, n in self.plan.samples.items() if at[0] == finest}
        rest = self._price(replace(goal, samples=cheaper))
        # The finest mesh's next step, or much cheaper work, may show that it needs no more samples.
        has_a_step_to_come = goal.steps(finest) != self.plan.steps(finest)
        if len(self.plan.meshes) > 1 and (has_a_step_to_come or 0 < rest < self._price(goal) / 2):
            wanted = cheaper
        for growth in (9 * GROWTH, 3 * GROWTH, GROWTH):
            now = self.plan.samples.items()
            counts = {at: min(growth * count, wanted[at]) for at, count in now}
            plan = as_given(self.job, replace(self.plan, samples=counts))
            if self._price(plan) < self.prices.seconds(self.plan) / 2:
                break
        return plan


def wanted_scalars(job: Job, results: Results) -> Iterator[Scalar]:
    """Yield the scalars that `accuracy.quantities` names, singly or by their quantity."""
    accuracy, scalars = job.settings.accuracy, results.scalars_with_limits()
    assert accuracy
    return (one for one in scalars if accuracy.asking_for(one.quantity, one.name))
