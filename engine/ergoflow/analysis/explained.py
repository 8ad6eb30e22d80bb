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


class PathRegression:
    """This regresses any scalar on the control variates, in the cases at one point of the sweep."""

    def __init__(self, cases: Collection[CaseResults]) -> None:
        self._cases = cases
        self._ridges: dict[tuple[Level, int], _Ridge] = {}  # by level and fold; all scalars share

    def unexplained(self, scalar: Scalar) -> dict[CaseResults, Profile]:
        """Return a scalar's profile in each case, less what the paths explain."""
        profiles = {results: Profile.of(results, scalar) for results in self._cases}
        by_level = {results.case.level: results for results in self._cases}
        # By each fold's multiples [fold, control], this much is left, as [fold, sample, stretch].
        left: dict[Level, np.ndarray] = {}
        multiples: dict[Level, np.ndarray] = {}
        for level in sorted(by_level, key=lambda level: (level[0], -level[1])):
            results = by_level[level]
            if results.controls is None:
                continue
            samples, controls, means = (
                results.samples,
                results.controls.means,
                profiles[results].means,
            )
            signs = mixed_difference([at for at in left if _has(by_level[at], samples)], level)
            del signs[level]
            start = np.zeros((FOLDS, controls.shape[1]))
            start -= sum(sign * multiples[at] for at, sign in signs.items())
            difference = means - np.einsum("fc,sct->fst", start, controls)
            for at, sign in signs.items():
                difference += sign * left[at][:, np.searchsorted(by_level[at].samples, samples)]
            multiples[level] = start + self._fitted(level, controls, difference, samples % FOLDS)
            left[level] = means - np.einsum("fc,sct->fst", multiples[level], controls)
            own_fold = left[level][samples % FOLDS, np.arange(len(samples))]
            profiles[results] = replace(profiles[results], means=own_fold)
        return profiles

    def _fitted(
        self, level: Level, controls: np.ndarray, targets: np.ndarray, folds: np.ndarray
    ) -> np.ndarray:
        """Return the multiples [fold, control] that explain the other folds' targets."""
        found = np.zeros((FOLDS, controls.shape[1]))
        if len(folds) >= LEAST_SAMPLES and np.isfinite(targets).all():
            for fold in np.unique(folds) if np.ptp(folds) else ():
                others = folds != fold
                x = _centred(controls[others])
                if (level, fold) not in self._ridges:
                    self._ridges[level, fold] = _Ridge(x @ x.T)
                found[fold] = self._ridges[level, fold].fit(x, targets[fold, others])
        return found


def _has(results: CaseResults, samples: np.ndarray) -> bool:
    return bool(np.isin(samples, results.samples).all())


def _centred(controls: np.ndarray) -> np.ndarray:
    """Return controls [sample, control, stretch] as rows, less their means over the samples.

    A transient or an oscillation that all samples share is not the path's doing.
    """
    centred = np.subtract(controls.swapaxes(0, 1), controls.mean(axis=0)[:, None], order="C")
    return centred.reshape(len(centred), -1)


class _Ridge:
    """This is ridge regression on some controls, whose Gram matrix it factorises once."""

    def __init__(self, gram: np.ndarray) -> None:
        self._sizes = sizes = np.sqrt(np.diag(gram)).clip(1e-150)
        self._strengths, self._directions = np.linalg.eigh(gram / np.outer(sizes, sizes))

    def fit(self, x: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Regress targets [sample, stretch] on the centred controls `x`.

        Generalised cross-validation chooses the penalty, so useless controls add no noise.
        """
        sizes, strengths, directions = self._sizes, self._strengths, self._directions
        y, count = (targets - targets.mean(axis=0)).ravel(), targets.size - targets.shape[1]
        overlaps = directions.T @ (x @ y / sizes)
        weights = 1 / np.add.outer(PENALTIES, strengths)  # [penalty, direction]
        misfits = y @ y - (weights * (2 - weights * strengths)) @ overlaps**2
        spare = count - CAUTION * weights @ strengths
        best = np.argmin(np.where(spare > 0, misfits / spare**2, np.inf))
        return directions @ (weights[best] * overlaps) / sizes
