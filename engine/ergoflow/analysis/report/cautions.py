"""What a reader must know before quoting a number."""

from collections.abc import Iterator

from ergoflow.analysis import stationarity
from ergoflow.analysis.estimates import Estimate
from ergoflow.analysis.figures.style import spoken
from ergoflow.analysis.runs import CaseResults, Run

FALSE_ALARMS = 0.01  # the chance of one, among all cases and quantities, for each kind of warning
NEGLIGIBLE = 1e-3  # of the mean
FEW_SAMPLES = 30


def _moves(change: Estimate, results: CaseResults, name: str, tests: int) -> bool:
    large = abs(change.value) > NEGLIGIBLE * abs(results.estimate(name).value)
    return large and change.is_significant(1 - FALSE_ALARMS / tests)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if names[12:] else "")


def cautions(run: Run) -> Iterator[str]:
    if not run.finished:
        yield f"This is not a finished run ({run.state}). It shows the samples so far."
    if lost := run.ledger.lost_samples:
        yield f"{lost} trajectories were lost to failed solves, which may bias every number."
    begun = [results for ladder in run.ladders for results in ladder]
    fewest = min((len(results.samples) for results in begun), default=0)
    if fewest == 0:
        yield "No sample has finished yet."
    elif fewest == 1:
        yield "One sample gives no error bars, and no check of stationarity."
    elif fewest < FEW_SAMPLES and run.ledger.settings.flow.noise:
        yield f"With only {fewest} samples in a case, its error bars are themselves uncertain."
    for name in run.scalars:
        tests = len(begun) * len(run.scalars)
        drifting = [
            r.case.name for r in begun if _moves(stationarity.drift(r, name), r, name, tests)
        ]
        if drifting:
            yield (
                f"The burn-in is too short: the {spoken(name)} still drifts within the stationary "
                f"window in {_listed(drifting)}. Raise time.burn_in, and perhaps time.end."
            )
        moving = []
        for coarse, fine in (ladder[-2:] for ladder in run.ladders if ladder[1:]):
            change, mean = fine.minus(coarse, name), fine.estimate(name).value
            if mean and _moves(change, fine, name, len(run.ladders) * len(run.scalars)):
                moving.append(f"{100 * abs(change.value / mean):.3g}% for p = {fine.case.p:g}")
        if moving:
            yield (
                f"The stationary {spoken(name)} has not converged in τ: between the two finest "
                f"steps it moves by more than its sampling error, by {_listed(moving)}."
            )
