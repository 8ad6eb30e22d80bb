"""How widely a quantity spreads in the stationary window, and how long it remembers."""

import math

import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import Estimate


def pooled_variance(results: CaseResults, name: str) -> Estimate:
    """Over samples and stationary steps. Its error comes from the kept paths."""
    count = len(results.samples)
    mean = results.stationary(f"moments/{name}/mean")
    if count * len(mean) < 2:
        return Estimate.exact(math.nan)
    between = results.stationary(f"moments/{name}/variance").mean() if count > 1 else 0.0
    squares = ((results.stationary(f"paths/{name}") - mean.mean()) ** 2).mean(axis=1)
    kept = Estimate.mean(results["paths/sample"], squares)
    value = between * (count - 1) / count + mean.var()
    return kept.mapped(value, math.sqrt(len(squares) / count))


def autocorrelation_time(results: CaseResults, name: str) -> Estimate:
    """∫₀^∞ ρ(t) dt, from Var(time average over T) ≈ 2 · that · Var / T.

    It is too small, by a share of about itself over T, unless the window is much longer.
    """
    case, averages = results.case, results.averages(name).values
    count, variances = len(averages), results.stationary(f"moments/{name}/variance")
    if not variances.sum() > 0:
        return Estimate.exact(math.nan)
    squares = np.square(averages - averages.mean()) * count / (count - 1)
    window = case.step * (case.steps - case.burn_in)
    return Estimate.mean(results.samples, squares).scaled(window / (2 * variances.mean()))
