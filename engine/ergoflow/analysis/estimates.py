"""Estimate means from independent samples, and carry their sampling errors through arithmetic.

The steps of one path are not independent, but the samples are. So every error here comes from the
spread between samples, usually that of their time averages.

All cases of a run share each sample's Brownian path, so the errors of their means are correlated.
To allow for that, an `Estimate` remembers each sample's *influence*: its share of the error. A sum,
ratio or logarithm of estimates is linearised sample by sample (the delta method), and the noise
that they share cancels. Such a difference is called *paired*.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.store.results import CaseResults, Scalar


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate is a number found from samples, with what each sample adds to its error."""

    value: float
    samples: np.ndarray  # their numbers, by which two estimates are paired
    influence: np.ndarray  # the error in the value is, to first order, the sum of these
    count: int  # the fewest samples behind any part of it

    @classmethod
    def mean(cls, samples: np.ndarray, values: np.ndarray) -> "Estimate":
        """Return the mean of the values, which belong to the samples with these numbers."""
        count = len(values)
        # Summing the distances from the first value gives equal samples an error of exactly zero.
        mean = values[0] + (values - values[0]).mean() if count else math.nan
        scale = math.sqrt(count * (count - 1)) or math.nan
        return cls(float(mean), samples, (values - mean) / scale, count)

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        """Return a number that has no sampling error."""
        return cls(float(value), np.zeros(0, dtype=np.int64), np.zeros(0), count=2**62)

    @classmethod
    def with_error(cls, value: float, error: float, count: int) -> "Estimate":
        """Return an estimate whose error was found in another way, and so cannot be paired."""
        return cls(float(value), np.array([-1]), np.array([error]), count)

    @property
    def error(self) -> float:
        """Return the standard error, or NaN if there are fewer than two samples."""
        known = self.count > 1 and math.isfinite(self.value)
        return math.hypot(*self.influence.tolist()) if known else math.nan

    def half_width(self, confidence: float = 0.95) -> float:
        """Return half the width of Student's confidence interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.count - 1, (1 + confidence) / 2)) * self.error

    def is_significant(self, confidence: float = 0.95) -> bool:
        """Whether the confidence interval excludes zero."""
        return abs(self.value) > self.half_width(confidence)

    @property
    def is_resolved(self) -> bool:
        """Whether the value stands clear of the sampling noise. With one sample, any but 0 does."""
        return abs(self.value) > 0 and (self.count == 1 or self.is_significant())

    def mapped(self, value: float, derivative: float) -> "Estimate":
        """Return a function of this estimate, given the function's value and derivative there."""
        return Estimate(float(value), self.samples, derivative * self.influence, self.count)

    def scaled(self, factor: float) -> "Estimate":
        return self.mapped(factor * self.value, factor)

    def sqrt(self) -> "Estimate":
        root = math.sqrt(self.value) if self.value >= 0 else math.nan
        return self.mapped(root, 0.5 / root if root else 0.0)

    def log2(self) -> "Estimate":
        """Return the logarithm of the magnitude, or NaN for zero."""
        value = self.value or math.nan
        return self.mapped(math.log2(abs(value)), 1 / (value * math.log(2)))

    def __abs__(self) -> "Estimate":
        return self.scaled(math.copysign(1, self.value))

    def __add__(self, other: "Estimate") -> "Estimate":
        return combination([1, 1], [self, other])

    def __sub__(self, other: "Estimate") -> "Estimate":
        return combination([1, -1], [self, other])

    def __truediv__(self, other: "Estimate") -> "Estimate":
        divisor = other.value or math.nan
        ratio = self.value / divisor
        return (self - other.scaled(ratio)).mapped(ratio, 1 / divisor)


UNKNOWN = Estimate.exact(math.nan)  # stands for whatever could not be estimated


@dataclass(frozen=True, eq=False)
class PerSample:
    """This has one number for each of some samples. A difference is over those that both have."""

    samples: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.samples)

    def __sub__(self, other: "PerSample") -> "PerSample":
        shared, ours, theirs = np.intersect1d(self.samples, other.samples, return_indices=True)
        return PerSample(shared, self.values[ours] - other.values[theirs])

    def mean(self) -> Estimate:
        return Estimate.mean(self.samples, self.values)

    @property
    def scale(self) -> float:
        """Return the size that errors and changes are compared with.

        It is the mean's magnitude, or the samples' spread if that is larger, as for a mean of 0.
        """
        return float(max(abs(self.values.mean()), self.values.std()))


def combination(weights: Sequence[float] | np.ndarray, parts: Sequence[Estimate]) -> Estimate:
    """Return the sum of the parts, each times its weight."""
    terms = [part.scaled(weight) for weight, part in zip(weights, parts, strict=True)]
    samples, index = np.unique(np.concatenate([t.samples for t in terms]), return_inverse=True)
    influence = np.bincount(index, np.concatenate([t.influence for t in terms]), len(samples))
    return Estimate(sum(t.value for t in terms), samples, influence, min(t.count for t in terms))


def paired_differences(levels: Iterable[PerSample]) -> list[Estimate]:
    """Return the mean of each level less the one before it, over the samples that both have."""
    return [(fine - coarse).mean() for coarse, fine in itertools.pairwise(levels)]


def telescoped(levels: Sequence[PerSample]) -> Estimate:
    """Estimate the last level's mean as the first level's plus each paired difference.

    This is the estimator of multilevel Monte Carlo. It gains if the first levels have more samples.
    """
    return sum(paired_differences(levels), levels[0].mean())


def time_averages(results: CaseResults, scalar: Scalar, window: str = "stationary") -> PerSample:
    """Return each sample's average of a scalar over the steps of a window."""
    return PerSample(results.samples, results.series[scalar].averages[window])


def mean_of(results: CaseResults, scalar: Scalar, window: str = "stationary") -> Estimate:
    """Return a scalar's mean over the samples and the steps of a window."""
    return time_averages(results, scalar, window).mean()


def deterministic_mean(results: CaseResults, scalar: Scalar, window: str = "stationary") -> float:
    """Return the time average of the noise-free run, or NaN until that has finished."""
    return results.series[scalar].deterministic_averages[window]


def effect_of_noise(results: CaseResults, scalar: Scalar) -> Estimate:
    """Return a stationary mean less that of the noise-free run."""
    return mean_of(results, scalar) - Estimate.exact(deterministic_mean(results, scalar))


def paired_change(before: CaseResults, after: CaseResults, scalar: Scalar) -> Estimate:
    """Return how a stationary mean changes between two cases, over their shared samples."""
    return (time_averages(after, scalar) - time_averages(before, scalar)).mean()
