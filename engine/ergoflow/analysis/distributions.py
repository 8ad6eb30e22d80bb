"""Find quantiles, densities and distances of the stationary distributions.

The values come from the histograms, which count every stationary step of every sample. Their errors
come from a bootstrap: the kept paths are resampled whole, since the steps of one path are not
independent, and the spread is scaled from their number to that of all samples.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.analysis.estimates import Estimate, mean_of
from ergoflow.store.results import ENERGY, Bins, CaseResults, Scalar

RESAMPLES = 200
MAX_PATHS = 1000  # that are resampled; more would only cost time
MIDPOINT_ENERGY = Scalar("midpoint_energy")


@dataclass(frozen=True, eq=False)
class Distribution:
    """This is the distribution of one number, taken to be uniform within each bin."""

    edges: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, bins: Bins | None) -> "Distribution":
        """Take a histogram's bins, without the empty ones at its ends. With none, all is NaN."""
        assert bins, "the quantity has no histogram"
        (edges,), counts = bins.edges, bins.counts
        if bins.logarithmic and len(counts) > 1:
            # The bin for zero reaches up to the next one, but counts zeros alone.
            edges, counts = np.insert(edges, 1, 0.0), np.insert(counts, 1, 0)
        filled = np.flatnonzero(counts)
        if not len(filled):
            return cls(np.full(2, np.nan), np.ones(1))
        return cls(edges[filled[0] : filled[-1] + 2], counts[filled[0] : filled[-1] + 1])

    @property
    def cumulative(self) -> np.ndarray:
        """Return the distribution function at the edges."""
        return np.append(0, np.cumsum(self.counts)) / self.counts.sum()

    def probability_below(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.edges, self.cumulative)

    def probabilities(self, edges: np.ndarray) -> np.ndarray:
        """Return the probability of each interval between these edges."""
        return np.diff(self.probability_below(edges))

    def quantile(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.interp(levels, self.cumulative, self.edges)

    def distance(self, other: "Distribution") -> float:
        """Return the Wasserstein distance W₁ = ∫ |F − G| of the two distribution functions."""
        x = np.union1d(self.edges, other.edges)
        gap = self.probability_below(x) - other.probability_below(x)
        left, right = gap[:-1], gap[1:]
        span = np.abs(left) + np.abs(right)
        # Where the gap changes sign, the area is that of two triangles.
        height = np.where(left * right < 0, (left**2 + right**2) / np.maximum(span, 1e-300), span)
        return float(height @ np.diff(x) / 2)


def _bootstrap(
    results: CaseResults, laws: dict[Scalar, Distribution], statistic: Callable[..., np.ndarray]
) -> list[Estimate]:
    """Estimate a statistic of distributions, with errors from resampling the kept paths.

    `laws` has each distribution under the scalar whose values it counts. `statistic` takes them as
    its arguments, in that order, and returns an array.
    """
    values, count = statistic(*laws.values()), len(results.samples)
    kept = min(len(results.kept_samples), MAX_PATHS)
    errors = np.full(len(values), math.nan)
    if kept > 1 and np.isfinite(values).all():
        weights = np.random.default_rng(0).multinomial(kept, np.full(kept, 1 / kept), RESAMPLES)
        resampled = []
        for scalar, law in laws.items():
            series = results.series[scalar]
            paths = series.paths[:kept, series.stationary].clip(law.edges[0], law.edges[-1])
            counts = weights @ np.array([np.histogram(path, law.edges)[0] for path in paths])
            resampled.append([Distribution(law.edges, row) for row in counts])
        with np.errstate(invalid="ignore"):
            trials = [statistic(*trial) for trial in zip(*resampled, strict=True)]
        errors = np.std(trials, axis=0, ddof=1) * kept / math.sqrt((kept - 1) * count)
    return [Estimate.with_error(v, error, kept) for v, error in zip(values, errors, strict=True)]


def quantiles(results: CaseResults, scalar: Scalar, levels: Sequence[float]) -> list[Estimate]:
    """Return the stationary quantiles at integer times, of a quantity that has a histogram."""
    laws = {scalar: Distribution.of(results.histogram(scalar.quantity))}
    return _bootstrap(results, laws, lambda law: law.quantile(levels))


def measure_gap(results: CaseResults) -> Estimate:
    """Return the distance W₁ between the energy's laws at integer times and at midpoints."""
    laws = {
        ENERGY: Distribution.of(results.histogram(ENERGY.quantity)),
        MIDPOINT_ENERGY: Distribution.of(results.histogram(ENERGY.quantity, measure="midpoint")),
    }
    return _bootstrap(results, laws, lambda one, other: np.array([one.distance(other)]))[0]


def gap_of_means(results: CaseResults) -> Estimate:
    """Return the energy's mean at integer times less that at midpoints. W₁ is at least this."""
    return mean_of(results, ENERGY) - mean_of(results, MIDPOINT_ENERGY)


def joint_density(bins: Bins, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges along two axes of a histogram, and the density over them.

    Neighbouring bins are joined where there are too few points to fill them.
    """
    counts = bins.counts.sum(axis=tuple(i for i in range(bins.counts.ndim) if i not in pair))
    join = max(1, round(max(counts.shape) / max(8, counts.sum() ** (1 / 3))))
    counts = np.pad(counts, [(0, -n % join) for n in counts.shape])
    counts = counts.reshape(len(counts) // join, join, -1, join).sum(axis=(1, 3))
    x, y = (
        bins.edges[i][0] + (bins.edges[i][1] - bins.edges[i][0]) * join * np.arange(n + 1)
        for i, n in zip(pair, counts.shape, strict=True)
    )
    return x, y, counts / counts.sum() / (x[1] - x[0]) / (y[1] - y[0])
