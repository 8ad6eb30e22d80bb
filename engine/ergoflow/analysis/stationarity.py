"""Whether a quantity has settled after the burn-in, and its spread and memory from then on."""

import math

import numpy as np

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    deterministic_mean,
    exact_without_noise,
    mean_of,
    time_averages,
)
from ergoflow.store.results import CaseResults, Scalar

NEGLIGIBLE_CHANGE = 1e-3  # of the quantity's scale
FALSE_ALARMS = 0.01  # their chance among all the tests, which count as ten at least


def is_real_change(change: Estimate, scale: float, tests: int = 1) -> bool:
    """Whether a change of a mean is neither negligible nor chance, as one of so many tests."""
    confidence = 1 - FALSE_ALARMS / max(tests, 10)
    return abs(change.value) > NEGLIGIBLE_CHANGE * scale and change.is_significant(confidence)


def drifts(results: CaseResults, scalar: Scalar) -> PerSample:
    """Each sample's mean over the stationary window's second half, less that over its first."""
    first, second = (time_averages(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


def deterministic_drift(results: CaseResults, scalar: Scalar) -> float:
    """The same difference for the noise-free run."""
    first, second = (deterministic_mean(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


def is_drifting(results: CaseResults, scalar: Scalar, tests: int) -> bool:
    drift = exact_without_noise(results, drifts(results, scalar)).mean()
    return is_real_change(drift, time_averages(results, scalar).scale, tests)


def deterministic_is_settling(results: CaseResults, scalar: Scalar) -> bool:
    """Whether the noise-free run drifts by more than the error bar of the effect of noise."""
    error = np.fmax(mean_of(results, scalar).error, 1e-6 * time_averages(results, scalar).scale)
    return results.noisy and abs(deterministic_drift(results, scalar)) > error


def standard_deviation(results: CaseResults, scalar: Scalar) -> Estimate:
    """The spread over all samples and stationary times. Its error comes from the kept paths."""
    series, count = results.series[scalar], len(results.samples)
    mean, paths = series.mean[series.stationary], series.paths[:, series.stationary]
    if count * len(mean) < 2:
        return UNKNOWN
    between = series.variance[series.stationary].mean() if count > 1 else 0.0
    kept = Estimate.mean(results.kept_samples, ((paths - mean.mean()) ** 2).mean(axis=1))
    variance = between * (count - 1) / count + mean.var()
    return kept.mapped(variance, math.sqrt(len(paths) / count)).sqrt()


def autocorrelation_time(results: CaseResults, scalar: Scalar) -> Estimate:
    """The integral ∫₀^∞ ρ(t) dt, from Var(time average over T) ≈ 2 · that · Var / T.

    It is too small, by a share of about itself over T, unless the window is much longer.
    """
    case, series, count = results.case, results.series[scalar], len(results.samples)
    averages, variances = series.averages["stationary"], series.variance[series.stationary]
    if not variances.sum() > 0:
        return UNKNOWN
    squares = np.square(averages - averages.mean()) * count / (count - 1)
    window = case.step * (case.steps - case.burn_in)
    return Estimate.mean(results.samples, squares).scaled(window / (2 * variances.mean()))


def running_average(results: CaseResults, scalar: Scalar) -> np.ndarray:
    """The mean over the samples, averaged from the first kept time to each later one."""
    mean = results.series[scalar].mean
    return np.cumsum(mean) / np.arange(1, len(mean) + 1)
