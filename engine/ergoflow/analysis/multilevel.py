"""Multilevel Monte Carlo over a job's step sizes.

With Q_l a time average at level l, from coarse to fine, the estimate of E Q_L is

    mean of Q_0 over N_0 samples + Σ_l mean of (Q_l − Q_{l−1}) over N_l samples.

A finer level's samples are the first of a coarser one's, so the terms are not independent, as they
are in Giles's method. The variance is Σ_l (W_l − W_{l+1}) / N_l, with W_0 = Var Q_L,
W_l = Var(Q_L − Q_{l−1}) and W_{L+1} = 0.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import NOTHING, Estimate, combination
from ergoflow.analysis.extrapolation import tail

LEAST_SAMPLES = 8  # on any level, so that its variance is still known


@dataclass(frozen=True)
class Plan:
    """For a standard error. Costs are in steps."""

    error: float
    samples: list[int]  # from coarse to fine
    cost: float
    plain_samples: int  # at the finest step alone
    plain_cost: float


def telescoped(ladder: Sequence[CaseResults], name: str, window: str) -> Estimate:
    corrections = [fine.minus(coarse, name, window) for coarse, fine in itertools.pairwise(ladder)]
    return combination([1] * len(ladder), [ladder[0].estimate(name, window), *corrections])


def bias(ladder: Sequence[CaseResults], name: str, window: str, best_order: float) -> Estimate:
    """The finest step's expectation less the limit's; NaN unless the differences show an order."""
    changes = [fine.minus(coarse, name, window) for coarse, fine in itertools.pairwise(ladder)]
    steps = [results.case.step for results in ladder]
    rest = tail(steps, changes, ladder[-1].averages(name, window).scale, best_order)
    return changes[-1].scaled(-rest.factor) if math.isfinite(rest.order) else NOTHING


def plan(ladder: Sequence[CaseResults], name: str, window: str, error: float) -> Plan | None:
    """None if the samples show no variance."""
    from scipy.optimize import isotonic_regression

    shared = functools.reduce(np.intersect1d, (results.samples for results in ladder))
    Q = np.array(
        [r.averages(name, window).values[np.searchsorted(r.samples, shared)] for r in ladder]
    )
    if len(shared) < 2 or not (np.ptp(Q[-1]) > 0 and error > 0):
        return None
    W = np.vstack([Q[-1], Q[-1] - Q]).var(axis=1, ddof=1)
    costs = np.array([results.case.length for results in ladder], dtype=float)
    # Counts must not rise with the level. Levels that share a count pool variance and cost.
    gains = isotonic_regression(-np.diff(W) / costs, weights=costs, increasing=False).x
    shares = np.sqrt(np.maximum(gains, 0))
    counts = np.maximum(np.ceil(shares * (shares @ costs) / error**2), LEAST_SAMPLES)
    plain = max(math.ceil(W[0] / error**2), LEAST_SAMPLES)
    return Plan(error, [int(n) for n in counts], float(counts @ costs), plain, plain * costs[-1])
