"""The warnings that a reader needs before quoting a number, and the advice on what to run next.

Each `of_...` function yields whole sentences, which the terminal and the page show alike. The tests
behind them are in `analysis/`, and the advice is a `Plan` of `planning/` put into words.
docs/report.md lists the warnings.
"""

import itertools
from collections.abc import Iterator, Sequence

from ergoflow.analysis import mixing, stationarity
from ergoflow.analysis.convergence import change_in_a_step, last_change
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.analysis.limits import Answer
from ergoflow.planning.plans import Action, Plan, next_plans
from ergoflow.report import words
from ergoflow.report.words import described, listed, percent
from ergoflow.store.results import CaseResults, Results, Scalar

FEW_SAMPLES = 30
LARGE_CHANGE = 0.1  # of the flow's norm, in one step
CAUSES = {
    NoLimitReason.TOO_FEW: "it takes three {sizes} to measure an order",
    NoLimitReason.STALLED: "the changes between the finest {sizes} do not shrink steadily",
    NoLimitReason.NOISY: "the sampling noise hides the changes between the {sizes}",
    NoLimitReason.TOO_FAR: "the finest {sizes} are still too far from the limit",
    NoLimitReason.UNPAIRED: "neighbouring meshes have no step in common",
    NoLimitReason.LEAK: "fluid leaks through the walls next to a moving side",
    NoLimitReason.DRIFT: "the mean has not settled yet, and drifts within the stationary window",
}


def of_the_run(results: Results) -> Iterator[str]:
    """Warn of a run that is unfinished or has lost samples."""
    if not results.finished:
        state = words.state_of(results)
        yield f"This is not a finished run ({state}). Its numbers are from the samples so far."
    if lost := results.lost_samples:
        yield f"{lost} trajectories were lost to failed solves, which may bias every number."


def of_the_samples(results: Results) -> Iterator[str]:
    """Warn of too few samples for sound error bars."""
    fewest = min((len(case.samples) for case in results.begun), default=0)
    if fewest == 0:
        yield "No sample has finished yet."
    elif fewest == 1 and results.settings.flow.noisy:
        yield "One sample gives no error bars, and no check of stationarity."
    elif fewest < FEW_SAMPLES and results.settings.flow.noisy:
        yield f"With only {fewest} samples in a case, its error bars are themselves uncertain."


def of_the_means(results: Results, answers: Sequence[Answer]) -> Iterator[str]:
    """Warn of a short burn-in, of a long step and of missing limits."""
    yield from _of_the_window(results, list(dict.fromkeys(answer.scalar for answer in answers)))
    yield from _of_the_step(results, answers)
    yield from _of_the_limits(results, answers)


def _of_the_window(results: Results, scalars: Sequence[Scalar]) -> Iterator[str]:
    """Warn of means that still drift after the burn-in."""
    pairs = list(itertools.product(scalars, results.begun))
    if drifting := [(s, r) for s, r in pairs if stationarity.is_drifting(r, s, len(pairs))]:
        yield (
            f"The burn-in is too short: the mean still drifts after it, {_named(drifting)}. "
            "Raise time.burn_in, and perhaps time.end."
        )
    if settling := [(s, r) for s, r in pairs if stationarity.deterministic_is_settling(r, s)]:
        yield (
            "The noise-free run is still settling, so its mean and the effect of noise are off by "
            f"more than the error bar, {_named(settling)}. Raise time.burn_in."
        )


def _named(pairs: Sequence[tuple[Scalar, CaseResults]]) -> str:
    """Write "for the SCALARS, in CASES"."""
    scalars, cases = listed(described(s) for s, _ in pairs), listed(r.case.name for _, r in pairs)
    return f"for the {scalars}, in {cases}"


def _percent_range(shares: Sequence[float]) -> str:
    """Write the range of some shares, such as "2% to 5%", or "2%" if its ends read the same."""
    return " to ".join(dict.fromkeys([percent(min(shares)), percent(max(shares))]))


def _of_the_step(results: Results, answers: Sequence[Answer]) -> Iterator[str]:
    """Warn if the step's error is not measured, is seen to matter, or has a cheap cure."""
    if changes := [change_in_a_step(p.finest) for p in results.points if len(p.ladder) == 1]:
        yield (
            "The step's error is not measured, and may be far larger than the error bars. "
            f"In one step the flow changes by {_percent_range(changes)}."
        )
    shares_of: dict[str, list[float]] = {}
    for answer in answers:
        unconverged = len(answer.point.ladder) > 1 and not answer.limit.converged_in_step
        if unconverged and (share := last_change(answer.point.ladder, answer.scalar, len(answers))):
            shares_of.setdefault(described(answer.scalar), []).append(share)
    if shares_of:
        parts = listed(
            f"the {name} by {_percent_range(shares)}" for name, shares in shares_of.items()
        )
        yield f"The means have not converged in τ. The finest step still changes {parts}."
    settings = results.settings
    jump = max((change_in_a_step(p.finest, by_noise_alone=True) for p in results.points), default=0)
    if settings.flow.transported and not settings.scheme.splits and jump > LARGE_CHANGE:
        yield (
            f"The time step is too long for this noise, which changes the flow by {percent(jump)} "
            'in one step. With scheme = "split" under [time], the means need far fewer steps.'
        )


def _advice(answer: Answer, plan: Plan) -> str:
    """Say what a plan changes in the job, and what that costs."""
    cost, finest = f"about {words.core_time(plan.core_seconds)}", answer.point.finest
    steps = listed(words.step_text(case.step) for case in plan.cases)
    samples = f", with {plan.cases[0].samples} samples" if plan.cases and finest.noisy else ""
    match plan.action:
        case Action.FINISH:
            return "The run has not finished."
        case Action.LONGER_WINDOW if plan.window:
            burn_in, end = plan.window
            return f"Run longer, with time.burn_in = {burn_in:g} and time.end = {end:g}: {cost}."
        case Action.CLOSE_CORNERS:
            return f"Set flow.leaky_corners = false, and run anew: {cost}."
        case Action.PAIR_MESHES:
            return "Give each mesh samples at two steps of the next coarser one."
        case Action.MORE_SAMPLES:
            factor = plan.cases[0].samples // len(answer.point.cases[0].samples)
            return f"Take {factor} times as many samples: {cost}."
        case Action.FINER_STEPS:
            mesh = f" on refinement {finest.case.refinements}"
            where = mesh if "refinements" in finest.place else ""
            return f"Add {steps} to time.step{where}{samples}: {cost}."
    # Only FINER_MESHES is left.
    doubt = "It may have none, like the dissipation under a lid. If it should have one: add"
    return (
        f"{doubt if answer.limit.reason == NoLimitReason.STALLED else 'Add'} "
        f"{listed(str(case.refinements) for case in plan.cases)} to mesh.refinements{samples} at "
        f"τ = {steps}: {cost}. For that, give ensemble.samples a row for each mesh, with 0 at the "
        "other steps."
    )


def remark(answer: Answer, plan: Plan | None, subject: str = "") -> str:
    """Say why there is no limit, or which error it does not include, and what to do about that."""
    if plan is None:
        return ""
    state = "The mesh's error is not measured, so the limit and its bound are for this mesh."
    if reason := answer.limit.reason:
        size, sizes = ("h", "meshes") if answer.limit.in_step_alone else ("τ", "step sizes")
        state = f"No limit in {size}{subject}: {CAUSES[reason].format(sizes=sizes)}."
    return f"{state} {_advice(answer, plan)}"


def _subject(answers: Sequence[Answer], points: int) -> str:
    """Name what these answers are about, such as " for the dissipation at p = 3".

    A scalar's places are named only if it is not concerned at all of the sweep's `points`.
    """
    places: dict[str, list[str]] = {}
    for answer in answers:
        places.setdefault(described(answer.scalar), []).append(
            words.values_text(answer.point.place)
        )
    scalars: dict[str, list[str]] = {}
    for name, at in places.items():
        scalars.setdefault(f" at {listed(at, '; ')}" if len(at) < points else "", []).append(name)
    return ", nor".join(f" for the {listed(names)}{where}" for where, names in scalars.items())


def _of_the_limits(results: Results, answers: Sequence[Answer]) -> Iterator[str]:
    """Give each remark once, and say what it is about unless that is everything."""
    plans = dict(zip(answers, next_plans(results, answers), strict=True))
    alike: dict[str, list[Answer]] = {}
    for answer, plan in plans.items():
        if plan:
            alike.setdefault(remark(answer, plan), []).append(answer)
    for some in alike.values():
        subject = _subject(some, len(results.points)) if len(some) < len(answers) else ""
        yield remark(some[0], plans[some[0]], subject)


def of_the_particles(results: Results) -> Iterator[str]:
    """Warn of particles that have left the domain."""
    if cases := [r.case.name for r in results.begun if mixing.particles_have_left(r)]:
        yield (
            f"Particles have left by an outflow, in {listed(cases)}. They are counted in "
            "particle_outflow, and the other measures are of those that remain."
        )


def of_forgetting(results: Results) -> Iterator[str]:
    """Warn if a solution from a second start has not met the first by the end of the burn-in."""
    cases = results.begun if results.settings.observe.second_start else []
    found = {r.case: mixing.forgetting(r, results.settings.solver.tolerance) for r in cases}
    if apart := [case.name for case, one in found.items() if one.sign > 0]:
        yield (
            f"The rate of forgetting is positive in {listed(apart)}: two solutions under one noise "
            "move apart. No burn-in makes a path forget its start, though the means may settle."
        )
    short = {c.name: one.burn_in for c, one in found.items() if one.burn_in > c.burn_in * c.step}
    if short:
        yield (
            f"The start is not yet forgotten when the burn-in ends, in {listed(short)}. "
            f"Raise time.burn_in to {max(short.values()):.3g} or more."
        )
