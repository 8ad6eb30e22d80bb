"""Take the part that the Brownian path explains out of each sample's means, by control variates.

A control variate has the expectation 0 (ensemble/controls.py). So any multiple of it can be taken
from a sample's mean without a bias, provided that the multiple does not depend on that sample. The
samples are therefore dealt into *folds*, and each fold's multiples are fitted to the other folds.

A limit rests on the differences between cases, which are often far smaller than the error of a fit.
So a case starts from the multiples of its coarser neighbours, and only its difference from them is
fitted. That difference is the mixed one in τ and h, if it has a neighbour in both.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ergoflow.analysis.window import Profile
from ergoflow.job.plan import Level, mixed_difference
from ergoflow.store.results import CaseResults, Scalar

FOLDS = 8
LEAST_SAMPLES = 8  # a case with fewer takes its neighbours' multiples as they are
PENALTIES = 10.0 ** np.arange(-9, 4, 0.5)  # of ridge regression, for controls of variance 1
CAUTION = 1.4  # neighbouring stretches are not independent, so a fitted number counts as so many


def unexplained_profiles(
    cases: Collection[CaseResults], scalar: Scalar
) -> dict[CaseResults, Profile]:
    """Return a scalar's profiles at one point of the sweep, less what the paths explain."""
    profiles = {results: Profile.of(results, scalar) for results in cases}
    by_level = {results.case.level: results for results in cases}
    # By each fold's multiples [fold, control], this much is left, as [fold, sample, stretch].
    left: dict[Level, np.ndarray] = {}
    multiples: dict[Level, np.ndarray] = {}
    for level in sorted(by_level, key=lambda level: (level[0], -level[1])):
        results = by_level[level]
        if results.controls is None:
            continue
        samples, controls, means = results.samples, results.controls.means, profiles[results].means
        signs = mixed_difference([at for at in left if _has(by_level[at], samples)], level)
        del signs[level]
        start = np.zeros((FOLDS, controls.shape[1]))
        start -= sum(sign * multiples[at] for at, sign in signs.items())
        difference = means - np.einsum("fc,sct->fst", start, controls)
        for at, sign in signs.items():
            difference += sign * left[at][:, np.searchsorted(by_level[at].samples, samples)]
        multiples[level] = start + _fitted(controls, difference, samples % FOLDS)
        left[level] = means - np.einsum("fc,sct->fst", multiples[level], controls)
        own_fold = left[level][samples % FOLDS, np.arange(len(samples))]
        profiles[results] = replace(profiles[results], means=own_fold)
    return profiles


def _has(results: CaseResults, samples: np.ndarray) -> bool:
    return bool(np.isin(samples, results.samples).all())


def _fitted(controls: np.ndarray, targets: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """Return the multiples [fold, control] that explain the targets of the other folds' samples."""
    found = np.zeros((FOLDS, controls.shape[1]))
    if len(folds) >= LEAST_SAMPLES and np.isfinite(targets).all():
        for fold in np.unique(folds) if np.ptp(folds) else ():
            found[fold] = _ridge(controls[folds != fold], targets[fold, folds != fold])
    return found


def _ridge(controls: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Regress targets [sample, stretch] on controls [sample, control, stretch].

    Generalised cross-validation chooses the penalty, so controls that explain nothing add no noise.
    """
    # A transient or an oscillation that all samples share is not the path's doing.
    x = (controls - controls.mean(axis=0)).swapaxes(0, 1).reshape(controls.shape[1], -1)
    y, count = (targets - targets.mean(axis=0)).ravel(), targets.size - targets.shape[1]
    gram = x @ x.T
    sizes = np.sqrt(np.diag(gram)).clip(1e-150)
    strengths, directions = np.linalg.eigh(gram / np.outer(sizes, sizes))
    overlaps = directions.T @ (x @ y / sizes)
    weights = 1 / np.add.outer(PENALTIES, strengths)  # [penalty, direction]
    misfits = y @ y - (weights * (2 - weights * strengths)) @ overlaps**2
    spare = count - CAUTION * weights @ strengths
    best = np.argmin(np.where(spare > 0, misfits / spare**2, np.inf))
    return directions @ (weights[best] * overlaps) / sizes
