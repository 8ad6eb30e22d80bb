"""Say what a reader must know before quoting a number, and what to run next.

A limit's `caveats` go wherever it goes: to the terminal, the frames, the page, CSV and LaTeX. The
`verdict` on a whole run gives each of them once, the most important first, and then one piece of
advice. The tests behind them are in `analysis/`, and the advice comes from `planning/`.
"""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from ergoflow.analysis import mixing, spectra
from ergoflow.analysis.answers import Answer, Judge
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.errors import counted
from ergoflow.planning.advice import Action, Advice, changes_to_the_job, next_advice
from ergoflow.report import words
from ergoflow.report.words import described, listed
from ergoflow.store.results import CaseResults, Results, Scalar

CAUSES = {
    NoLimitReason.LOST: "samples were lost to failed solves, so every mean may be biased",
    NoLimitReason.WANDERING: "the data wander off with W, so the flow has no stationary state",
    NoLimitReason.UNRESISTED: (
        "no wall or drag resists the mean flow that is driven, so there is no stationary state"
    ),
    NoLimitReason.DRIFT: "the mean has not settled yet, or the run is too short to show it",
    NoLimitReason.RINGING: "the flow rings from step to step, since all steps are too long for it",
    NoLimitReason.JUMP_IN_TIME: (
        "the data jump within a step. Take steps that end at each jump, or smooth the jumps"
    ),
    NoLimitReason.HEAVY_TAIL: "its tail is heavy, so the samples' spread says nothing of its error",
    NoLimitReason.FEW_PATHS: "fewer than five of the kept paths reach beyond this quantile",
    NoLimitReason.THINNED_PATHS: "the kept paths skip steps, and may miss part of an oscillation",
    NoLimitReason.NO_SQUARES: "the release that began this run kept no mean squares",
    NoLimitReason.LEAK: "fluid leaks through the walls next to a moving side",
    NoLimitReason.JUMP_IN_FACET: (
        "the boundary's velocity jumps between two vertices. Take a first mesh that has vertices "
        "at each jump, or smooth the jumps"
    ),
    NoLimitReason.SINGULAR: "the stress is infinite where the boundary's velocity jumps",
    NoLimitReason.UNPAIRED: "neighbouring meshes have too few steps in common",
    NoLimitReason.TOO_FEW: "the {size}'s error is not measured. That takes three {sizes}",
    NoLimitReason.STALLED: "the changes between the finest {sizes} do not shrink steadily",
    NoLimitReason.NOISY: "the sampling noise hides the changes between the {sizes}",
    NoLimitReason.TOO_FAR: "the finest {sizes} are still too far from the limit",
}
ACTIONS = {
    Action.LONGER_WINDOW: "run twice as long, with three time steps or more",
    Action.SHORTER_STEPS: "run with shorter time steps",
    Action.DAMP_THE_START: "damp the start",
    Action.SPLIT_SCHEME: "take the split scheme, which needs far fewer time steps under this noise",
    Action.CLOSE_CORNERS: "close the leaks at the corners",
    Action.KEEP_MORE: "keep more of each sample",
    Action.PAIR_MESHES: "give the meshes time steps in common",
    Action.MORE_SAMPLES: "take more samples",
    Action.FINER_STEPS: "add finer time steps",
    Action.FINER_MESHES: "add finer meshes",
}


def of_the_run(results: Results) -> Iterator[str]:
    """Warn a reader of raw results that the run is unfinished or has lost samples."""
    if not results.finished:
        yield _unfinished(results)
    if lost := results.lost_samples:
        yield f"Failed solves have lost {counted(lost, 'path')}, which may bias every number."


def _unfinished(results: Results) -> str:
    state = words.state_of(results).removeprefix("unfinished, ")
    return f"This is not a finished run ({state}). Its numbers are from the samples so far."


def cause_of(reason: NoLimitReason, in_step: bool) -> str:
    """Say why there is no limit, as found in the steps or else in the meshes."""
    size, sizes = ("time step", "time steps") if in_step else ("mesh", "meshes")
    return CAUSES[reason].format(size=size, sizes=sizes)


def caveats(results: Results, answer: Answer) -> list[str]:
    """Say why there is no limit or what it leaves out, in sentences, the most important first."""
    limit, found = answer.limit, []
    if limit.reason:
        cause = cause_of(limit.reason, not limit.in_step_alone)
        size = "mesh size" if limit.in_step_alone else "time step"
        where = (
            f" in the {size}" if "{sizes}" in CAUSES[limit.reason] or limit.in_step_alone else ""
        )
        found.append(f"No limit{where}: {cause}.")
    if not results.finished:
        found.append(_unfinished(results))
    if not limit.reason and math.isnan(limit.mesh_error):
        found.append(
            "The mesh's error is not measured, so the limit and its bound are for this mesh."
        )
    if not limit.reason and math.isnan(limit.step_error):
        found.append("The job fixes the time step, so the limit and its bound are for this step.")
    if math.isfinite(limit.mesh_error) and results.polygonal:
        cure = (
            "save the mesh with gmsh -order 2"
            if results.settings.mesh.curved
            else "set mesh.curved = true"
        )
        found.append(
            f"This is the limit for the mesh's polygon. For the curved wall's, {cure} and run anew."
        )
    if limit.converged_in_step and not answer.settled:
        found.append(
            "The mean has not settled fully, but what is left of the start dies away, and the "
            "bound includes it. A later --burn-in makes that part smaller."
        )
    return found


def what_next(results: Results, advice: Advice | None) -> str:
    """Say what to do next, with options that can be pasted after the run's own command."""
    if advice is None:
        return ""
    if advice.action == Action.FINISH:
        if results.has_all_samples:
            return "Merge all of the run's shards to finish it."
        return "Give the run's command again to finish it."
    action = ACTIONS[advice.action]
    # report/accuracy.py speaks for the quantities that the job names.
    if results.rounds:
        return ""
    if results.settings.plan:
        return f"Next, {action}, in the [[plan]] of each point concerned."
    if results.settings.flow.earlier or results.settings.ensemble.wiener_increments:
        return f"Next, {action}, and make the earlier run or the given increments match."
    changes = changes_to_the_job(results, advice)
    if "time.end" in changes and results.settings.tables:
        action += f", and any table over time reaching t = {changes['time.end']:g}"
    options = [f"--set {shlex.quote(f'{key}={_toml(value)}')}" for key, value in changes.items()]
    if advice.is_new_run:
        stem = results.name.removesuffix(".h5")
        output = results.files[0].with_name(f"{stem}-new.h5")
        options.append(f"-o {shlex.quote(str(output))}")
    kept = "as a new run" if advice.is_new_run else "keeping what is computed"
    cost = f"about {words.core_time(advice.core_seconds)}, {kept}"
    return f"Next, {action} ({cost}). Add to the run's command: {' '.join(options)}"


def _toml(value: Any) -> str:
    """Write a value as a job would, with every digit, and a short step as a power of two."""
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float) and 0 < value < 0.1 and math.log2(value).is_integer():
        return f'"2**{math.log2(value):.0f}"'
    return str(value).lower()


def remarks(results: Results, answers: Sequence[Answer]) -> list[tuple[str, str]]:
    """Return each answer's caveats as one text, and the advice on it."""
    found = next_advice(results, answers)
    texts = {advice: what_next(results, advice) for advice in set(found)}
    return [
        (" ".join([*caveats(results, answer), *words.in_step_alone(answer.limit)]), texts[advice])
        for answer, advice in zip(answers, found, strict=True)
    ]


def of_a_mean(judge: Judge | None, case: CaseResults, scalar: Scalar) -> str:
    """Say what is wrong with one case's sampled mean, if anything."""
    lost = [f"{case.lost} samples lost, which may bias it"] if case.lost else []
    return "; ".join([*lost, "not settled"] if judge and not judge.has_settled(scalar) else lost)


def verdict(results: Results, answers: Sequence[Answer]) -> Iterator[str]:
    """Give each caveat once, the most important first, and then the advice on the first of them."""
    yield from of_the_answers(results, answers)
    if text := first_advice(results, answers):
        yield text


def of_the_answers(results: Results, answers: Sequence[Answer]) -> Iterator[str]:
    """Give each caveat once, the most important first, and name the answers that it concerns."""
    if not answers:
        yield from of_the_run(results)
    alike: dict[str, list[Answer]] = {}
    for answer in sorted(answers, key=_rank):
        for caveat in caveats(results, answer):
            alike.setdefault(caveat, []).append(answer)
    for caveat, some in alike.items():
        subject = _subject(some, len(results.points))
        if len(some) == len(answers):
            yield caveat
        elif caveat.startswith("No limit"):
            yield caveat.replace(":", f" for {subject}:", 1)
        else:
            yield f"For {subject}: {caveat[0].lower()}{caveat[1:]}"


def first_advice(results: Results, answers: Sequence[Answer]) -> str:
    """Say what to do about the most important caveat that computing can remove, if there is one."""
    advice = next(filter(None, next_advice(results, sorted(answers, key=_rank))), None)
    # A convergence study measures its errors up to a fixed time, and need not settle.
    if advice and advice.action == Action.LONGER_WINDOW and results.is_study:
        return ""
    return what_next(results, advice)


def _rank(answer: Answer) -> tuple[bool, float]:
    """Order answers: those without a limit in τ first, and then by the importance of the reason."""
    reason = answer.limit.reason
    return answer.limit.converged_in_step, reason.value if reason else math.inf


def _subject(answers: Sequence[Answer], points: int) -> str:
    """Name what these answers are about, such as "the dissipation at p = 3".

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
    return "the " + ", and the ".join(f"{listed(names)}{where}" for where, names in scalars.items())


def of_the_spectrum(results: Results) -> Iterator[str]:
    """Warn if the energy spectrum shows that a point's finest mesh is too coarse."""
    if shares := spectra.too_coarse(results):
        yield (
            f"The spectrum shows that the mesh is too coarse in {listed(shares)}: up to "
            f"{words.percent(max(shares.values()))} of Σ k² E(k) lies in waves of fewer than four "
            "nodes. Refine the mesh, or raise the viscosity."
        )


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
