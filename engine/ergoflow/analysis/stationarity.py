"""Test whether a quantity has settled after the burn-in, and measure its spread and its memory.

The *drift* of a mean is its value over the second half of the stationary window less that over the
first. `is_real_change` is the one test of whether a drift, or any other change of a mean, matters.
Both the warnings and the limits use it.
"""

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

NEGLIGIBLE_CHANGE = 1e-3  # as a share of the quantity's scale
FALSE_ALARMS = 0.01  # the chance of one among all the tests, of which ten at least are assumed


def is_real_change(change: Estimate, scale: float, tests: int = 1) -> bool:
    """Whether a change of a mean is neither negligible against `scale` nor due to chance.

    A report makes many such `tests`. The confidence rises with their number (Bonferroni's rule), so
    that a false alarm in any of them stays rare.
    """
    confidence = 1 - FALSE_ALARMS / max(tests, 10)
    return abs(change.value) > NEGLIGIBLE_CHANGE * scale and change.is_significant(confidence)


def drifts(results: CaseResults, scalar: Scalar) -> PerSample:
    """Return each sample's mean over the stationary window's second half, less the first's."""
    first, second = (time_averages(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


def deterministic_drift(results: CaseResults, scalar: Scalar) -> float:
    """Return the noise-free run's mean over the window's second half, less the first's."""
    first, second = (deterministic_mean(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


def is_drifting(results: CaseResults, scalar: Scalar, tests: int) -> bool:
    """Whether a scalar's mean still drifts after the burn-in, as one of so many tests."""
    drift = exact_without_noise(results, drifts(results, scalar)).mean()
    return is_real_change(drift, time_averages(results, scalar).scale, tests)


def deterministic_is_settling(results: CaseResults, scalar: Scalar) -> bool:
    """Whether the noise-free run drifts by more than the error bar of the effect of noise.

    That run has no sampling error to test against. Its drift matters once it spoils that effect.
    """
    error = np.fmax(mean_of(results, scalar).error, 1e-6 * time_averages(results, scalar).scale)
    return results.noisy and abs(deterministic_drift(results, scalar)) > error


def standard_deviation(results: CaseResults, scalar: Scalar) -> Estimate:
    """Return a scalar's spread over all samples and stationary times.

    The value comes from all samples. Its error can only come from the kept paths.
    """
    series, count = results.series[scalar], len(results.samples)
    mean, paths = series.mean[series.stationary], series.paths[:, series.stationary]
    if count * len(mean) < 2:
        return UNKNOWN
    # The variance is that between samples at one time, plus that of their mean over time.
    between = series.variance[series.stationary].mean() if count > 1 else 0.0
    kept = Estimate.mean(results.kept_samples, ((paths - mean.mean()) ** 2).mean(axis=1))
    variance = between * (count - 1) / count + mean.var()
    return kept.mapped(variance, math.sqrt(len(paths) / count)).sqrt()


def autocorrelation_time(results: CaseResults, scalar: Scalar) -> Estimate:
    """Return the integral ∫₀^∞ ρ(t) dt of a scalar's autocorrelation ρ.

    It follows from Var(average over a time T) ≈ 2 · that integral · Var / T. It is too small,
    by a share of about itself over T, so the window must be much longer than it.
    """
    case, series, count = results.case, results.series[scalar], len(results.samples)
    averages, variances = series.averages["stationary"], series.variance[series.stationary]
    if not variances.sum() > 0:
        return UNKNOWN
    squares = np.square(averages - averages.mean()) * count / (count - 1)
    window = case.step * (case.steps - case.burn_in)
    return Estimate.mean(results.samples, squares).scaled(window / (2 * variances.mean()))


def running_average(results: CaseResults, scalar: Scalar) -> np.ndarray:
    """Return the mean over the samples, averaged from the first kept time to each later one."""
    mean = results.series[scalar].mean
    return np.cumsum(mean) / np.arange(1, len(mean) + 1)
