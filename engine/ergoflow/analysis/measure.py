"""Turn other statistics of the invariant measure into means, and test the weight of its tails.

A variance or a quantile is linearised about its estimate. That gives a number for each sample and
stretch whose mean is the statistic, and whose spread gives its error. So the rules that bound a
mean's error apply to these statistics unchanged.
"""

from dataclasses import replace

import numpy as np

from ergoflow.analysis.window import Profile
from ergoflow.store.results import CaseResults, Scalar

HEAVY = 0.55  # a tail index; estimates from so near the bulk lie a little above the true ½
MEDIAN_EXCESS = 0.3  # by this, those from the distances to the median lie higher still
TAIL_SHARE, TAIL_SAMPLES = 0.15, 5  # the tail is this share of the values, or five samples' worth
STRETCHES = 16  # of a quantile's profile
LEAST_PATHS = 5  # that must reach each side of a quantile


def variance_profile(profile: Profile) -> Profile:
    """Return a profile whose mean is the variance over all samples and stationary times."""
    mean = profile.mean
    # Distances from the samples' own mean are too small, by that mean's variance.
    squares = profile.squared_distances(mean.value) + mean.error**2
    return replace(profile, means=squares, variances=np.full_like(squares, np.nan))


def quantile_profile(results: CaseResults, scalar: Scalar, level: float) -> Profile | None:
    """Return a profile whose mean is a stationary quantile, or None if too few paths are kept.

    If a share F of a stretch's values lies below the quantile q, then its number is
    q + (level − F) / density.
    """
    series, samples = results.series[scalar], results.kept_samples
    paths, times = series.paths[:, series.stationary], series.time[series.stationary]
    if not paths.size:
        return None
    if not results.noisy:
        paths, samples = paths[[0, 0]], np.arange(2)
    width = min(level, 1 - level) / 2
    low, quantile, high = np.quantile(paths, [level - width, level, level + width])
    reaching = min((paths <= quantile).any(axis=1).sum(), (paths >= quantile).any(axis=1).sum())
    if results.noisy and reaching < LEAST_PATHS:
        return None
    cuts = np.linspace(0, len(times), min(STRETCHES, len(times)) + 1).astype(int)
    below = paths <= quantile
    shares = np.add.reduceat(below, cuts[:-1], axis=1, dtype=float) / np.diff(cuts)
    means = quantile + (below.mean() - shares) * (high - low) / (2 * width)
    start, end = series.stretches.edges[[0, -1]]
    edges = start + (end - start) * cuts / len(times)
    return Profile(samples, edges, means, np.full_like(means, np.nan))


def _hill(squares: np.ndarray, rounding: float) -> float:
    """Return Hill's estimate of γ, if the chance of a size above x falls as x^(−1/γ).

    It takes the mean squares [sample, stretch]. With more samples it looks further into the tail.
    """
    sizes = np.sqrt(squares)
    # A transient or an oscillation makes some stretches larger in all samples, and is no tail.
    usual = np.median(sizes, axis=0)
    if not np.median(usual) > rounding:
        return 0.0
    ordered = np.sort((sizes / np.maximum(usual, np.median(usual))).ravel())
    count = int(ordered.size * min(TAIL_SHARE, TAIL_SAMPLES / len(sizes)))
    return float(np.log(ordered[-count:] / ordered[-count - 1]).mean()) if count > 1 else 0.0


def tail_index(profile: Profile, rounding: float) -> float:
    """Return how heavy a tail is: from ½ on the variance is infinite, and from 1 the mean.

    A tail can hide on top of a large steady part, so the distances from the median are tested too.
    """
    known = replace(profile, variances=np.nan_to_num(profile.variances))
    about_zero, about_median = (
        _hill(known.squared_distances(centre), rounding)
        for centre in (0.0, np.median(profile.means, axis=0))
    )
    return max(about_zero, about_median - MEDIAN_EXCESS)
