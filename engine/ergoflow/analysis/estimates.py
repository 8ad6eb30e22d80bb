"""Estimates from independent samples, with standard errors.

An estimate remembers each sample's influence on it. A function of several estimates is then
linearised sample by sample, so its error is paired wherever they share samples, and so their noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    value: float
    samples: np.ndarray
    influence: np.ndarray  # the error in the value is, to first order, the sum of these
    count: int  # the fewest samples behind any part of it

    @classmethod
    def mean(cls, samples: np.ndarray, values: np.ndarray) -> "Estimate":
        count = len(values)
        # About the first sample, equal samples have an error of exactly zero.
        mean = values[0] + (values - values[0]).mean() if count else math.nan
        scale = math.sqrt(count * (count - 1)) or math.nan
        return cls(float(mean), samples, (values - mean) / scale, count)

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(float(value), np.zeros(0, dtype=np.int64), np.zeros(0), 2**62)

    @classmethod
    def with_error(cls, value: float, error: float, count: int) -> "Estimate":
        """For an error found in another way. It cannot be paired."""
        return cls(float(value), np.array([-1]), np.array([error]), count)

    @property
    def error(self) -> float:
        known = self.count > 1 and math.isfinite(self.value)
        return math.hypot(*self.influence.tolist()) if known else math.nan

    def half_width(self, confidence: float = 0.95) -> float:
        """Of Student's confidence interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.count - 1, (1 + confidence) / 2)) * self.error

    def is_significant(self, confidence: float = 0.95) -> bool:
        return abs(self.value) > self.half_width(confidence)

    def mapped(self, value: float, derivative: float) -> "Estimate":
        return Estimate(float(value), self.samples, derivative * self.influence, self.count)

    def scaled(self, factor: float) -> "Estimate":
        return self.mapped(factor * self.value, factor)

    def sqrt(self) -> "Estimate":
        root = math.sqrt(self.value) if self.value >= 0 else math.nan
        return self.mapped(root, 0.5 / root if root else 0.0)

    def log2(self) -> "Estimate":
        """Of the magnitude."""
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

    def __str__(self) -> str:
        return plus_minus(self.value, self.error)


NOTHING = Estimate.exact(math.nan)


@dataclass(frozen=True, eq=False)
class PerSample:
    """A number for each of some samples. A difference is over the samples that both have."""

    samples: np.ndarray
    values: np.ndarray

    def __sub__(self, other: "PerSample") -> "PerSample":
        shared, ours, theirs = np.intersect1d(self.samples, other.samples, return_indices=True)
        return PerSample(shared, self.values[ours] - other.values[theirs])

    def mean(self) -> Estimate:
        return Estimate.mean(self.samples, self.values)

    @property
    def scale(self) -> float:
        """The mean's magnitude, or for a mean near zero the samples' spread."""
        return float(max(abs(self.values.mean()), self.values.std()))


def plus_minus(value: float, error: float) -> str:
    """The error has two digits, and the value as many as that warrants."""
    if not math.isfinite(value):
        return "–"
    if not error > 1e-9 * abs(value):
        return f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    lead = math.floor(math.log10(max(abs(value), error)))
    if -4 <= lead < 6:
        return f"{value:.{max(-last, 0)}f} ± {error:.{max(-last, 0)}f}"
    digits, unit = lead - last, 10.0**lead
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{lead}"


def combination(weights: Sequence[float] | np.ndarray, parts: Sequence[Estimate]) -> Estimate:
    """Σ weight · part"""
    terms = [part.scaled(weight) for weight, part in zip(weights, parts, strict=True)]
    samples, index = np.unique(np.concatenate([t.samples for t in terms]), return_inverse=True)
    influence = np.bincount(index, np.concatenate([t.influence for t in terms]), len(samples))
    return Estimate(sum(t.value for t in terms), samples, influence, min(t.count for t in terms))


def order(steps: Sequence[float], sizes: Sequence[Estimate]) -> Estimate:
    """The least-squares slope of log |size| against log step."""
    x = np.log2(steps) - np.log2(steps).mean()
    return combination(x / (x @ x), [size.log2() for size in sizes])
