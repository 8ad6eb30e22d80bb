"""Find the counts of samples with which a telescoped mean reaches a standard error most cheaply."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.convergence import ByStep
from ergoflow.store.results import CaseResults, Results

LEAST_SAMPLES = 8  # in any case, so that its variance is still known


@dataclass(frozen=True)
class Allocation:
    """These are the samples that reach a standard error, by multilevel and by plain sampling."""

    samples: list[int]  # at each step size
    plain_samples: int  # at the finest step alone
    saving: float  # the steps of plain sampling over those of multilevel


def samples_to_extend(
    results: Results, ladder: Sequence[CaseResults], averages: ByStep, tolerance: float
) -> Allocation | None:
    """Return the counts with which a ladder reaches a relative standard error of `tolerance`.

    They can go into `ensemble.samples` as they are: they are in the order of the job's steps, and
    never below its present counts. There are none until every step of the ladder has samples.
    """
    cases = tuple(r.case for r in ladder)
    found = allocate_samples(averages, tolerance * averages[min(averages)].scale)
    if not found or cases not in results.settings.ladders:
        return None
    counts = {case.step: max(n, case.samples) for case, n in zip(cases, found.samples, strict=True)}
    return replace(found, samples=[counts.get(step, 0) for step in results.settings.time.step])


def allocate_samples(averages: ByStep, error: float) -> Allocation | None:
    """Find the cheapest counts for a telescoped mean, or None if the samples show no variance.

    The counts go from the coarsest step to the finest, and bring the standard error to `error`.

    A finer level's samples are the first of a coarser one's, so the terms are not independent, as
    they are in Giles's method. With Q_l a time average at level l, on N_l samples, the variance is
    Σ_l (W_l − W_{l+1}) / N_l, where W_0 = Var Q_L, W_l = Var(Q_L − Q_{l−1}) and W_{L+1} = 0.
    """
    from scipy.optimize import isotonic_regression

    shared = functools.reduce(np.intersect1d, (level.samples for level in averages.values()))
    Q = np.array([one.values[np.searchsorted(one.samples, shared)] for one in averages.values()])
    if len(shared) < 2 or not (np.ptp(Q[-1]) > 0 and error > 0):
        return None
    W = np.vstack([Q[-1], Q[-1] - Q]).var(axis=1, ddof=1)
    steps = 1 / np.array(list(averages))  # a sample's cost at each level
    # Counts must not rise with the level. Levels that share a count pool variance and cost.
    gains = isotonic_regression(-np.diff(W) / steps, weights=steps, increasing=False).x
    shares = np.sqrt(np.maximum(gains, 0))
    counts = np.maximum(np.ceil(shares * (shares @ steps) / error**2), LEAST_SAMPLES)
    plain = max(math.ceil(W[0] / error**2), LEAST_SAMPLES)
    return Allocation([int(n) for n in counts], plain, float(plain * steps[-1] / (counts @ steps)))
