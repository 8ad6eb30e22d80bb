"""Say how a run with [accuracy] stands: its answers, what it computes now, and why it has ended."""

import math
from collections.abc import Iterator, Mapping

from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.errors import counted
from ergoflow.job.plan import PLAN_KEYS
from ergoflow.job.rounds import Addition, Change, Ending, Round, Rounds, Standing
from ergoflow.planning.next_plan import BEYOND_COMPUTING
from ergoflow.report import words
from ergoflow.report.cautions import cause_of
from ergoflow.report.words import MOST_LISTED, core_time, listed, percent

CHANGES = {
    Change.PILOT: "a first look at the flow",
    Change.GIVEN: "what the job itself asks for",
    Change.SHORTER_STEPS: "shorter time steps in place of those that lost samples",
    Change.LONGER: "a longer run",
    Change.FINER_STEP: "a finer time step",
    Change.FINER_MESH: "a finer mesh",
    Change.HIGHER_DEGREE: "an element of a higher degree in place of the first",
    Change.MORE_SAMPLES: "more samples",
}
LARGEST = {"sampling": "sampling", "step": "the time step", "mesh": "the mesh"}
LARGEST |= {"window": "the run's length"}


def _at(place: Mapping[str, float], record: Rounds) -> str:
    """Name a point of the sweep by the values that tell it from the others."""
    first = record.rounds[0].additions
    others = [s.place for one in record.rounds for s in one.standings] or [a.point for a in first]
    swept = {name: v for name, v in place.items() if any(o.get(name, v) != v for o in others)}
    return f" at {words.values_text(swept)}" if swept else ""


def _answer(standing: Standing, record: Rounds) -> str:
    """Give an answer with its bound, or say why it has none."""
    subject = f"{words.spaced(standing.quantity)}{_at(standing.place, record)}"
    if standing.ending == Ending.AT_REST:
        return f"The {subject} dies away."
    if standing.reason:
        cause = cause_of(NoLimitReason[standing.reason], standing.in_step)
        lack = f"The {subject} has no limit{'' if standing.ending else ' yet'}: {cause}."
        if not standing.on_one_mesh:
            return lack
        return f"{lack} At zero time step it is {words.on_one_mesh(*standing.on_one_mesh)}."
    of_the_mean = standing.bound <= 1.001 * standing.share * abs(standing.value)
    share = percent(standing.share) + ("" if of_the_mean else " of its spread or typical size")
    if not of_the_mean and standing.bound < abs(standing.value):
        share = f"{percent(standing.bound / abs(standing.value))} of the mean, and {share}"
    number = f"{words.plus_minus(standing.value, standing.bound)} ({share})"
    if standing.ending == Ending.REACHED:
        return f"The stationary mean of the {subject} is {number}."
    largest = f"the largest error is from {LARGEST[standing.largest]}"
    return f"So far, the stationary mean of the {subject} is {number}; {largest}."


def _what_the_bound_covers(record: Rounds, limits: int) -> Iterator[str]:
    """Say what the answers are limits of, and which errors their bounds cover and leave out."""
    given = {"time step": record.given.step, "mesh size": record.given.refinements}
    fixed = [size for size, values in given.items() if len(values or ()) == 1]
    errors = {"time step": "time-step", "mesh size": "mesh"}
    covered = ["sampling", *(errors[size] for size in given if size not in fixed), "start-up"]
    if extrapolated := [size for size in given if size not in fixed]:
        subject = "The value is the limit" if limits == 1 else "The values are limits"
        yield f"{subject} at zero {listed(extrapolated)}."
    left_out = f", but not {' or '.join(errors[size] for size in fixed)} error" if fixed else ""
    yield f"± is a 95% bound that covers {listed(covered)} error together{left_out}."


def _why_no_limit(standing: Standing) -> str:
    """Say why the search for a limit has ended, if it has."""
    if standing.ending != Ending.NO_LIMIT:
        return ""
    if NoLimitReason[standing.reason] in BEYOND_COMPUTING:
        return "More computing would not give it one."
    if standing.reason == NoLimitReason.STALLED.name and not standing.in_step:
        return "Finer meshes did not help. If the flow has a thin layer, resolve it in the first."
    return "Further rounds did not help."


def _why_not(ending: Ending | None, record: Rounds) -> str:
    """Say why no more is computed for an answer that lacks the tolerance."""
    fixed = listed(PLAN_KEYS[name] for name, value in record.given if value is not None)
    return {
        Ending.UNSTEADY_DATA: "The flow's data never stop changing, so it has no stationary mean.",
        Ending.AT_REST: (
            "The flow comes to rest, since nothing drives it, or the pressure balances what does. "
            "To follow a decay, give time.step, time.end and ensemble.samples in place of "
            "[accuracy]."
        ),
        Ending.FIXED: f"No plan reaches the tolerance while the job fixes {fixed}.",
        Ending.FLOOR: (
            "No plan reaches the tolerance, because of the error in a curved wall's shape or that "
            "of the solver. Begin a new run: with a finer mesh file of order 2, or with a smaller "
            "solver.tolerance, which a new run takes by itself unless the job gives one."
        ),
        Ending.MEMORY: f"The memory is too small: {record.refusal}.",
        Ending.REFUSED: f"The next round cannot be run: {record.refusal}.",
        Ending.BUDGET: f"The next round would exceed the budget of {record.accuracy.budget}.",
    }.get(ending or Ending.REACHED, "")


def _work(additions: list[Addition], record: Rounds) -> str:
    """Say what a round computes, with the points that get the same named together."""
    alike: dict[str, list[str]] = {}
    for addition in additions:
        what = listed(CHANGES[change] for change in addition.changes)
        alike.setdefault(what, []).append(_at(addition.point, record).removeprefix(" at "))
    if len(alike) == 1 and len(additions) == len(record.rounds[0].additions):
        return next(iter(alike))
    return "; ".join(f"{what} at {listed(places, '; ')}" for what, places in alike.items())


def _left(judged: Round) -> str:
    """Say what the tolerance should still cost. Without a limit, only the next round is known."""
    is_known = not any(
        standing.reason and standing.ending in (None, Ending.MEMORY, Ending.REFUSED)
        for standing in judged.standings
    )
    cost = core_time(judged.slowdown * judged.seconds_left)
    return f"about {cost}" if is_known else f"at least {cost}"


def under_way(record: Rounds) -> Iterator[str]:
    """Give the answers that are still open, the round that is running, and the cost to come."""
    judged = record.last_judged
    still_open = [s for s in judged.standings if not s.ending] if judged else []
    yield from (_answer(standing, record) for standing in still_open[:MOST_LISTED])
    yield from _present_round(record)


def _present_round(record: Rounds) -> Iterator[str]:
    """Say what the round that is running computes and costs, if one is."""
    now, judged = record.rounds[-1], record.last_judged
    if now is not judged:
        cost = core_time(now.seconds * (judged.slowdown if judged else 1))
        to_come = ""
        is_planned = not any(Change.GIVEN in addition.changes for addition in now.additions)
        if judged and is_planned and (left := _left(judged)) != f"at least {cost}":
            to_come = f" From here, the tolerance should take {left}."
        work = f"{'adds' if judged else 'takes'} {_work(now.additions, record)}"
        yield f"Round {len(record.rounds)} {work}, for about {cost}.{to_come}"


def account(record: Rounds) -> Iterator[str]:
    """Give every answer and what its bound covers, and say how the run has ended or goes on."""
    tolerance, judged = percent(record.accuracy.tolerance), record.last_judged
    if not record.rounds:
        return
    standings = judged.standings if judged else []
    for standing in standings:
        why = _why_no_limit(standing) or _why_not(standing.ending, record)
        yield f"{_answer(standing, record)} {why}".strip()
    if limits := sum(not one.reason and one.ending != Ending.AT_REST for one in standings):
        yield from _what_the_bound_covers(record, limits)
    if not record.ending:
        yield from _present_round(record)
    elif record.ending == Ending.REACHED:
        yield f"The tolerance of {tolerance} is reached, in {counted(len(record.rounds), 'round')}."
    else:
        parts = [f"The tolerance of {tolerance} is NOT reached."]
        if record.ending == Ending.BUDGET or judged is not record.rounds[-1]:
            parts.append(_why_not(record.ending, record))
        if not judged:
            parts.append(f"The first round alone takes about {core_time(record.seconds)}.")
        elif judged.seconds_left and math.isfinite(judged.seconds_left):
            parts.append(f"It would take {_left(judged)} more.")
        if record.ending == Ending.BUDGET:
            parts.append("With a larger accuracy.budget, the same command goes on.")
        yield " ".join(parts)
