"""Measure a quantity's drift, spread and memory in one case, for the report's tables.

The *drift* of a mean is its value over the second half of the stationary window less that over the
first. Whether a mean has settled is judged more finely, in analysis/window.py.
"""

import math

import numpy as np

from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    PerSample,
    deterministic_mean,
    time_averages,
)
from ergoflow.store.results import CaseResults, Scalar


def drifts(results: CaseResults, scalar: Scalar) -> PerSample:
    """Return each sample's mean over the stationary window's second half, less the first's."""
    first, second = (time_averages(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


def deterministic_drift(results: CaseResults, scalar: Scalar) -> float:
    """Return the noise-free run's mean over the window's second half, less the first's."""
    first, second = (deterministic_mean(results, scalar, w) for w in ("first_half", "second_half"))
    return second - first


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
