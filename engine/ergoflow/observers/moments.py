"""The moments of a set of samples, in a form that merges with those of another set.

Each block of samples reduces its own values, and the run adds the blocks up in whatever order they
finish. Central sums make that accurate even where the mean is far larger than the spread. The
updates are those of Chan, Golub and LeVeque, and of Pébay for the third and fourth moments.
"""

from dataclasses import dataclass

import numpy as np

# The most numbers to reduce at once, since their powers take several times their memory.
AT_ONCE = 2**21


@dataclass(eq=False)
class Moments:
    """The moments of `count` samples of an array, entry by entry.

    `sums` stacks the mean and Σ(x − mean)². With four moments it goes on with Σ(x − mean)³,
    Σ(x − mean)⁴, the minimum and the maximum.
    """

    count: int
    sums: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, order: int = 4) -> "Moments":
        """Return two or four moments of an array [sample, ...]. They are NaN without samples."""
        if not len(samples):
            return cls(0, np.full((2 if order == 2 else 6, *samples.shape[1:]), np.nan))
        if samples.size > AT_ONCE and samples.ndim > 1 and samples.shape[1] > 1:
            halves = (cls.of(half, order).sums for half in np.array_split(samples, 2, axis=1))
            return cls(len(samples), np.concatenate(list(halves), axis=1))
        with np.errstate(all="ignore"):
            # About the first sample, equal samples have a variance of exactly zero.
            deviation = samples - samples[0]
            shift = deviation.mean(axis=0)
            deviation -= shift
            square = deviation * deviation
            sums = [samples[0] + shift, square.sum(axis=0)]
            if order == 4:
                sums += [(square * deviation).sum(axis=0), (square * square).sum(axis=0)]
                sums += [samples.min(axis=0), samples.max(axis=0)]
        return cls(len(samples), np.array(sums))

    def merge(self, other: "Moments") -> None:
        """Add another set of samples, in place."""
        if not other.count:
            return
        if not self.count:
            self.count, self.sums = other.count, other.sums.copy()
            return
        n = self.count + other.count
        a, b = self.count / n, other.count / n  # the shares of the two sets
        ours, theirs = self.sums, other.sums
        with np.errstate(all="ignore"):
            delta = theirs[0] - ours[0]
            square = delta * delta
            # The highest moment goes first, since each update needs the old lower ones.
            if len(ours) > 2:
                ours[3] += (
                    theirs[3]
                    + square * (n * a * b * (a * a - a * b + b * b) * square)
                    + square * (6 * a * a * theirs[1] + 6 * b * b * ours[1])
                    + delta * (4 * a * theirs[2] - 4 * b * ours[2])
                )
                ours[2] += theirs[2] + delta * (
                    n * a * b * (a - b) * square + 3 * a * theirs[1] - 3 * b * ours[1]
                )
                ours[4] = np.minimum(ours[4], theirs[4])
                ours[5] = np.maximum(ours[5], theirs[5])
            ours[1] += theirs[1] + n * a * b * square
            ours[0] += b * delta
        self.count = n

    @property
    def mean(self) -> np.ndarray:
        return self.sums[0]

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance, which is NaN for fewer than two samples."""
        return self.sums[1] / (self.count - 1 if self.count > 1 else np.nan)

    def by_name(self) -> dict[str, np.ndarray]:
        """Return all that four moments give, under the names that the results file uses."""
        mean, m2, m3, m4, least, greatest = self.sums
        with np.errstate(all="ignore"):
            m2 = np.where(m2 > 0, m2, np.nan)
            return {
                "mean": mean,
                "variance": self.variance,
                "skewness": m3 / m2 * np.sqrt(self.count / m2),
                "excess_kurtosis": self.count * (m4 / m2) / m2 - 3,
                "min": least,
                "max": greatest,
            }
