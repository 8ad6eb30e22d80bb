"""What a reader must know before quoting a number."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ergoflow.analysis.answers import Answer, remarks
from ergoflow.analysis.cases import CaseResults, Scalar
from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.limits import NEGLIGIBLE_DRIFT
from ergoflow.analysis.runs import Run
from ergoflow.analysis.words import listed, percent

FALSE_ALARMS = 0.01  # the chance of one, among all cases and quantities, for each kind of warning
FEW_SAMPLES = 30
FAR_TURN = 0.1  # of the flow's norm, in one step


def of_the_run(run: Run) -> Iterator[str]:
    if not run.finished:
        yield f"This is not a finished run ({run.state}). Its statistics hold the samples so far."
    if lost := run.ledger.lost_samples:
        yield f"{lost} trajectories were lost to failed solves, which may bias every number."


def of_the_samples(run: Run) -> Iterator[str]:
    yield from of_the_run(run)
    fewest = min((len(results.samples) for results in run.begun), default=0)
    if fewest == 0:
        yield "No sample has finished yet."
    elif fewest == 1 and run.has_noise:
        yield "One sample gives no error bars, and no check of stationarity."
    elif fewest < FEW_SAMPLES and run.has_noise:
        yield f"With only {fewest} samples in a case, its error bars are themselves uncertain."


def _moves(run: Run, change: Estimate, results: CaseResults, key: str, tests: int) -> bool:
    if not abs(change.value) > NEGLIGIBLE_DRIFT * results.averages(key).scale:
        return False
    return not run.has_noise or change.is_significant(1 - FALSE_ALARMS / tests)


def _twin_settles(results: CaseResults, key: str) -> bool:
    """Whether it moves by more than the error bar that the effect of noise is given."""
    drift = results.twin(key, "second_half") - results.twin(key, "first_half")
    return abs(drift) > np.fmax(results.estimate(key).error, 1e-6 * results.averages(key).scale)


def _of_the_window(run: Run, scalars: Sequence[Scalar]) -> Iterator[str]:
    def subjects(pairs: list[tuple[Scalar, CaseResults]]) -> tuple[str, str]:
        return listed(s.words for s, _ in pairs), listed(r.case.name for _, r in pairs)

    pairs = [(scalar, results) for scalar in scalars for results in run.begun]
    drifting = [
        (s, r) for s, r in pairs if _moves(run, r.drifts(s.key).mean(), r, s.key, len(pairs))
    ]
    if drifting:
        yield (
            "The burn-in is too short: within the stationary window there is still a drift of the "
            "{}, in {}. Raise time.burn_in, and perhaps time.end.".format(*subjects(drifting))
        )
    settling = [(s, r) for s, r in pairs if run.has_noise and _twin_settles(r, s.key)]
    if settling:
        yield (
            "The twin is still settling, so its mean and the effect of noise are off by more than "
            "the error bar: for the {}, in {}. Raise time.burn_in.".format(*subjects(settling))
        )


def _change_in_a_step(results: CaseResults, less_the_twins: bool = False) -> float:
    """‖uⁿ⁺¹ − uⁿ‖ over ‖uⁿ‖, both as stationary root mean squares."""
    increment, energy = (
        results.estimate(k).value for k in ("velocity_increment", "kinetic_energy")
    )
    if less_the_twins:
        increment -= np.nan_to_num(results.twin("velocity_increment"))
    return math.sqrt(max(increment, 0) / (2 * energy)) if energy > 0 else 0.0


def _span(shares: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys([percent(min(shares)), percent(max(shares))]))


def _of_the_step(run: Run, found: Sequence[Answer]) -> Iterator[str]:
    settings = run.ledger.settings
    if lone := [point.finest for point in run.points if len(point.ladder) == 1]:
        yield (
            "The step's error is not measured, and may be far larger than the error bars. "
            f"In one step the flow changes by {_span(list(map(_change_in_a_step, lone)))}."
        )
    moving: dict[str, list[float]] = {}
    for answer in found:
        *coarser, fine = answer.point.ladder
        if coarser and answer.limit.obstacle and not answer.limit.on_base:
            key = answer.scalar.key
            change, scale = fine.minus(coarser[-1], key), fine.averages(key).scale
            if scale and _moves(run, change, fine, key, len(found)):
                moving.setdefault(answer.scalar.words, []).append(abs(change.value) / scale)
    if moving:
        changes = listed(f"the {words} by {_span(shares)}" for words, shares in moving.items())
        yield f"The means have not converged in τ. The finest step still changes {changes}."
    turn = max((_change_in_a_step(point.finest, True) for point in run.points), default=0)
    transports = settings.flow.noise or settings.flow.kraichnan
    if settings.time.scheme != "split" and transports and turn > FAR_TURN:
        yield (
            f"The noise turns the flow far in one step, by up to {percent(turn)}, and "
            'Crank–Nicolson turns it too little. With scheme = "split" under [time], the means '
            "converge in far fewer steps."
        )


def of_the_means(run: Run, found: Sequence[Answer]) -> Iterator[str]:
    yield from _of_the_window(run, list(dict.fromkeys(answer.scalar for answer in found)))
    yield from _of_the_step(run, found)
    yield from remarks(found)
