"""Measures of mixing. Each is given as the mean over all samples, and as the twin's value."""

import math

import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import NOTHING, Estimate

MIXED = 0.1  # a segregation below this is soon lost in the scatter of the particles' counts


def _at(results: CaseResults, name: str, row: int) -> Estimate:
    mean, variance = (results[f"moments/{name}/{part}"][row] for part in ("mean", "variance"))
    count = len(results.samples)
    return Estimate.with_error(mean, math.sqrt(variance / count), count)


def final(results: CaseResults, name: str) -> tuple[Estimate, float]:
    return _at(results, name, -1), float(results[f"deterministic/{name}"][-1])


def lyapunov_exponent(results: CaseResults) -> tuple[Estimate, float]:
    """The stretching's slope, from the stationary window's first half to its second."""
    case, name = results.case, "particle_stretching"
    if case.steps - case.burn_in < 2:
        return NOTHING, math.nan
    lag = (case.steps - case.burn_in) * case.step / 2
    twin = results.twin(name, "second_half") - results.twin(name, "first_half")
    return results.drifts(name).mean().scaled(1 / lag), twin / lag


def _last_unmixed(segregation: np.ndarray) -> int:
    """The last row before it falls below `MIXED`, but not the release itself."""
    mixed = ~(segregation >= MIXED)
    return max(int(mixed.argmax()) - 1, 1) if mixed.any() else len(mixed) - 1


def mixing_rate(results: CaseResults) -> tuple[Estimate, float]:
    """−log(segregation) over the time since the release."""
    name, age = "particle_segregation", results["time"] - results["time"][0]

    def rate(segregation: Estimate, row: int) -> Estimate:
        if not segregation.value > 0:
            return NOTHING
        return abs(segregation.log2()).scaled(math.log(2) / age[row])

    twin = results[f"deterministic/{name}"]
    row, twins_row = _last_unmixed(results[f"moments/{name}/mean"]), _last_unmixed(twin)
    of_twin = rate(Estimate.exact(twin[twins_row]), twins_row)
    return rate(_at(results, name, row), row), of_twin.value
