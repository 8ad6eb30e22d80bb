"""Running central moments that merge in any order (Chan, Golub and LeVeque; Pébay)."""

from dataclasses import dataclass

import numpy as np

AT_ONCE = 2**21  # numbers, since their powers take several times their memory


@dataclass(eq=False)
class Moments:
    """`sums` stacks the mean and Σ(x − mean)², and for four moments also Σ(…)³, Σ(…)⁴, min, max."""

    count: int
    sums: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, order: int = 4) -> "Moments":
        """Two or four moments over the first axis."""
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
        if not other.count:
            return
        if not self.count:
            self.count, self.sums = other.count, other.sums.copy()
            return
        n = self.count + other.count
        a, b = self.count / n, other.count / n
        ours, theirs = self.sums, other.sums
        with np.errstate(all="ignore"):
            delta = theirs[0] - ours[0]
            square = delta * delta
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
        return self.sums[1] / (self.count - 1 if self.count > 1 else np.nan)

    def statistics(self) -> dict[str, np.ndarray]:
        """All that four moments give, under their names in the results."""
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
