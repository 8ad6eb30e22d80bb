"""Lead a run with [accuracy] from round to round, and end it.

A round is an ordinary run of the job with a plan for each point of its sweep. When it has finished,
each answer is judged, and planning/next_plan.py extends the plans of those that need it.

The plans follow from the job and the results alone. The budget and the memory never change a plan.
They only decide whether it is run, so more of either takes a run on along the same way.
"""

import math
from dataclasses import dataclass, field, replace

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import check_size
from ergoflow.errors import InputError
from ergoflow.job.first_plan import as_given, degree_is_free, first_pilot, least_samples
from ergoflow.job.job import Job
from ergoflow.job.plan import Plan
from ergoflow.job.rounds import Addition, Change, Ending, Round, Rounds, Standing
from ergoflow.job.schema import Point
from ergoflow.job.time_scales import TimeScales
from ergoflow.planning.moves import Moves, union
from ergoflow.planning.next_plan import PointPlanner, Proposal, wanted_scalars
from ergoflow.planning.prices import Prices, memory_of_a_rank, slowdown
from ergoflow.store.extracting import results_of
from ergoflow.store.loading import checked
from ergoflow.store.results import Results, SweepPoint, grouped

# The budget counts the model's time, unless the steps take so much more or less than that.
SLOWEST, FASTEST = 1.5, 0.25
MOST_OF_THE_WAY = 2 / 3  # a round with this share of the cost to come aims at the tolerance
HIGHER_DEGREE = 3  # of the Taylor–Hood element, for a smooth flow
MOST_CELLS = 1500  # of a first mesh in the plane, so that the third takes under 5 GB with it
NEW_KERNELS = 10  # seconds, which it may take to compile them for another degree


@dataclass(frozen=True)
class Wish:
    """A wish is what one point of the sweep would have the next round compute."""

    point: Point
    proposal: Proposal
    seconds: float
    final: bool = False  # whether it aims at the tolerance

    @property
    def addition(self) -> Addition:
        """The wish as the run's record has it."""
        changes, reason = list(self.proposal.changes), self.proposal.reason
        name = reason.name if reason else ""
        return Addition(point=dict(self.point), changes=changes, reason=name, final=self.final)


@dataclass(frozen=True)
class Planner:
    """A planner decides on the rounds of runs on some machine. It is `Options.plan_round`."""

    ranks_on_a_node: int = 1
    ranks_per_trajectory: int = 1
    largest_round: float = math.inf  # in core-seconds; a dearer one is planned, but left to others
    # The plans at which the rounds should end, as last forecast.
    goals: dict[Point, Plan] = field(default_factory=dict)

    def __call__(self, job: Job, run_state: RunState) -> Job | None:
        """Return the job of the round to run now, or None, and bring the run's record up to date.

        If the run's state has finished its round, it takes on the next.
        """
        record = run_state.rounds
        assert record is not None
        if run_state.shard != Shard():  # The merge of all shards plans for them.
            return None if run_state.finished else job
        record.ending, record.refusal = None, ""
        if run_state.finished:
            job = self._judge_and_extend(job, run_state, record)
            record = run_state.rounds or record
        else:
            self._admit_pending(job, run_state, record)
        return None if record.ending or record.rounds[-1].seconds > self.largest_round else job

    def _admit_pending(self, job: Job, run_state: RunState, record: Rounds) -> None:
        """Check a round that has work left against the budget and the memory."""
        if not record.rounds or record.rounds[-1].standings:
            record.rounds.append(pending_round(job, run_state))
        for point, plan in run_state.settings.plans.items():
            if refusal := self._lack_of_memory(_prices(run_state, point), plan):
                record.ending, record.refusal = Ending.MEMORY, refusal
        if _exceeds_the_budget(record, 0.0):
            record.ending = Ending.BUDGET

    def _judge_and_extend(self, job: Job, run_state: RunState, record: Rounds) -> Job:
        """Judge the finished round. Return the next one's job, or this one's if the run ends."""
        if not record.rounds:  # The run was made by hand so far, or in shards.
            record.rounds.append(pending_round(job, run_state, whole=True))
        wishes, degree = self._judge(job, results_of(run_state), record), job.degree
        if _pays_to_begin_again(job, record, wishes):
            wishes, to_a_limit = _begun_again(job)
            degree, record.rounds[-1].seconds_left = HIGHER_DEGREE, to_a_limit
            self.goals.clear()
            # What the run has is given up only if the budget lets each point get a limit again.
            if _exceeds_the_budget(record, to_a_limit):
                record.ending = Ending.BUDGET
                return job
        upcoming, plans = Round(additions=[], seconds=0.0), dict(run_state.settings.plans)
        # A dear point must not keep the budget from the cheap ones.
        for wish in sorted(wishes, key=lambda wish: wish.seconds):
            if not _exceeds_the_budget(record, upcoming.seconds + wish.seconds):
                plans[wish.point] = wish.proposal.plan
                upcoming.seconds += wish.seconds
                upcoming.additions.append(wish.addition)
        upcoming.additions.sort(key=lambda addition: list(addition.point.values()))
        if not upcoming.additions:
            record.ending = Ending.BUDGET if wishes else _worst(record.rounds[-1].standings)
            return job
        record.rounds.append(upcoming)
        job = job.with_plans(plans, degree)
        run_state.take_on(job)
        return job

    def _judge(self, job: Job, results: Results, record: Rounds) -> list[Wish]:
        """Record how each answer stands after the last round, and return what the points need."""
        last, wishes = record.rounds[-1], list[Wish]()
        before = [
            s for one in record.rounds[-2:] for s in one.standings if s.ending == Ending.REACHED
        ]
        last.standings, last.seconds_left = [], 0.0
        last.slowdown = slowdown(results.settings, results.begun)
        for cases in grouped(results.cases, "step", "refinements"):
            at, point = cases[0].case.point, SweepPoint(cases)
            history = [a for one in record.rounds for a in one.additions if a.point == dict(at)]
            history = history or [Addition(point=dict(at), changes=[Change.GIVEN])]
            reached = [s.quantity for s in before if s.place == point.place]
            planner = PointPlanner(job, results, point, history, reached)
            found = [planner.propose(scalar) for scalar in wanted_scalars(job, results)]
            last.standings += [standing for standing, _ in found]
            if not (proposals := [proposal for _, proposal in found if proposal]):
                continue
            proposal = _together(job, proposals)
            self.goals[at] = proposal.goal or proposal.plan
            seconds = _price(planner, proposal.plan)
            whole_way = max(seconds, _price(planner, self.goals[at]))
            last.seconds_left += whole_way
            final = proposal.goal is not None and seconds >= MOST_OF_THE_WAY * whole_way
            wish = Wish(at, proposal, seconds, final)
            plans = results.settings.plans | {w.point: w.proposal.plan for w in (*wishes, wish)}
            if refused := self._refusal(job, plans, at, planner.prices):
                for standing in (standing for standing, its in found if its):
                    standing.ending, record.refusal = refused
            else:
                wishes.append(wish)
        last.answered |= any(standing.ending == Ending.REACHED for standing in last.standings)
        return wishes

    def _refusal(
        self, job: Job, plans: dict[Point, Plan], point: Point, prices: Prices
    ) -> tuple[Ending, str] | None:
        """Return why the plan of one point cannot be run, if that is so."""
        plan, had = plans[point], job.settings.plans[point]
        if refusal := self._lack_of_memory(prices, plan):
            return Ending.MEMORY, refusal
        # Only a new mesh or a later end can show a new fault in the data.
        check = check_size if (plan.meshes, plan.end) == (had.meshes, had.end) else checked
        try:
            check(job.with_plans(plans))
        except InputError as error:
            return Ending.REFUSED, str(error).removeprefix(f"{job.path}: ")
        return None

    def _lack_of_memory(self, prices: Prices, plan: Plan) -> str:
        """Say by how much a plan's finest mesh exceeds the memory, if it does."""
        finest, size = plan.meshes[-1], self.ranks_per_trajectory
        # Each sample and each noise-free run may have a group of ranks to itself.
        blocks = sum(count + 1 for (r, _), count in plan.samples.items() if r == finest)
        there = memory_of_a_rank(min(self.ranks_on_a_node, blocks * size))
        if (needed := prices.memory(finest, size)) <= there:
            return ""
        mesh = f"refinement {finest}, with about {prices.unknowns(finest):,.0f} unknowns,"
        return f"{mesh} needs {needed / 1e9:.2g} GB a rank, and there are {there / 1e9:.2g} GB"


def pending_round(job: Job, run_state: RunState, whole: bool = False) -> Round:
    """Return the record of a round that no planner has made: the first, or one for a grown job."""
    found = Round(additions=[], seconds=0.0)
    for point, plan in run_state.settings.plans.items():
        cases = [case for case in run_state.settings.cases if case.point == point]
        done = {c.level: run_state.by_case[c.name].settled for c in cases}
        if whole or done != plan.samples:
            had = None if whole else replace(plan, samples=done)
            found.seconds += _prices(run_state, point).seconds(plan, had)
            # Only a pilot may be replaced by another.
            is_pilot = plan == as_given(job, first_pilot(TimeScales(job, cases[0])))
            change = Change.PILOT if is_pilot else Change.GIVEN
            found.additions.append(Addition(point=dict(point), changes=[change]))
    return found


def _prices(run_state: RunState, point: Point) -> Prices:
    case = next(case for case in run_state.settings.cases if case.point == point)
    return Prices(run_state.settings, case, run_state.grids)


def _price(planner: PointPlanner, plan: Plan) -> float:
    """Return the price of a plan. A shorter pilot takes over nothing from the last one."""
    return planner.prices.seconds(plan, planner.plan if plan.end >= planner.plan.end else None)


def _together(job: Job, proposals: list[Proposal]) -> Proposal:
    """Join the proposals for several answers. Those that lack a limit go first, one at a time."""
    if cures := [proposal for proposal in proposals if not proposal.goal]:
        return min(cures, key=lambda proposal: proposal.reason.value if proposal.reason else 0)
    plan = as_given(job, union([proposal.plan for proposal in proposals]))
    goal = as_given(job, union([proposal.goal or plan for proposal in proposals]))
    higher_degree = any(proposal.higher_degree for proposal in proposals)
    changes = dict.fromkeys(change for proposal in proposals for change in proposal.changes)
    return Proposal(plan, tuple(changes), goal, higher_degree=higher_degree)


def _pays_to_begin_again(job: Job, record: Rounds, wishes: list[Wish]) -> bool:
    """Whether a higher degree should take the place of the finer meshes that some points wish for.

    All that is computed is then dropped. So it must have cost less than those meshes would, and it
    must hold neither an answer nor anything that the user has planned.
    """
    mesh, rounds = job.settings.mesh, record.rounds
    is_small = job.dimension == 2 and len(job.domain.cells) <= MOST_CELLS
    may_rise = mesh.element == "taylor-hood" and is_small and job.degree < HIGHER_DEGREE
    answered = any(one.answered for one in rounds)
    by_hand = any(Change.GIVEN in a.changes for one in rounds for a in one.additions)
    saved = sum(wish.seconds for wish in wishes if wish.proposal.higher_degree)
    is_worth_it = saved > max(record.seconds, NEW_KERNELS)
    return degree_is_free(job) and may_rise and is_worth_it and not (answered or by_hand)


def _begun_again(job: Job) -> tuple[list[Wish], float]:
    """Return each point's first round with the higher degree, and the seconds to all limits."""
    plans = {}
    for at, plan in job.settings.plans.items():
        levels = [(0, step) for step in plan.steps()[-4:]]
        plans[at] = as_given(job, replace(plan, samples=dict.fromkeys(levels, least_samples(job))))
    job, wishes, seconds = job.with_plans(plans, HIGHER_DEGREE), [], 0.0
    for at, case in {case.point: case for case in job.settings.cases}.items():
        prices, proposal = (
            Prices(job.settings, case, job.grids),
            Proposal(plans[at], (Change.HIGHER_DEGREE,)),
        )
        wishes.append(Wish(at, proposal, prices.seconds(plans[at])))
        seconds += prices.seconds(Moves(job).with_a_limit(plans[at]))
    return wishes, seconds


def _worst(standings: list[Standing]) -> Ending:
    endings = (standing.ending for standing in standings if standing.ending)
    return next((ending for ending in endings if ending != Ending.REACHED), Ending.REACHED)


def _exceeds_the_budget(record: Rounds, more: float) -> bool:
    """Whether the rounds so far and so many more seconds would take more than the budget."""
    measured = record.last_judged.slowdown if record.last_judged else 1.0
    factor = min(max(1.0, measured / SLOWEST), measured / FASTEST)
    return factor * (record.seconds + more) > record.accuracy.budget_seconds
