"""Quantiles and distances of stationary laws.

Values come from the histograms, which hold every sample. Errors come from resampling whole kept
paths, since the steps of one path are not independent, and are scaled to the number of samples.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import Estimate

RESAMPLES = 200
MAX_PATHS = 1000


@dataclass(frozen=True, eq=False)
class Law:
    """Uniform within each bin."""

    edges: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, results: CaseResults, measure: str, name: str) -> "Law":
        path = f"{measure}/{name}"
        edges, counts = (results[f"histograms/{path}/{part}"] for part in ("edges", "counts"))
        logarithmic = results.ledger.tallies[results.case.name].histograms[path].logarithmic
        if edges[0] == 0 and logarithmic and len(counts) > 1:
            # The bin for zero reaches up to the next one, but holds zeros alone.
            edges, counts = np.insert(edges, 1, 0.0), np.insert(counts, 1, 0)
        filled = np.flatnonzero(counts)
        if not len(filled):
            return cls(np.full(2, np.nan), np.ones(1))
        return cls(edges[filled[0] : filled[-1] + 2], counts[filled[0] : filled[-1] + 1])

    @property
    def cumulative(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.counts)) / self.counts.sum()

    def distribution(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x, self.edges, self.cumulative)

    def quantile(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        return np.interp(levels, self.cumulative, self.edges)

    def distance(self, other: "Law") -> float:
        """Wasserstein's W₁ = ∫ |F − G|"""
        x = np.union1d(self.edges, other.edges)
        gap = self.distribution(x) - other.distribution(x)
        left, right = gap[:-1], gap[1:]
        span = np.abs(left) + np.abs(right)
        # Where the gap changes sign, the area is that of two triangles.
        height = np.where(left * right < 0, (left**2 + right**2) / np.maximum(span, 1e-300), span)
        return float(height @ np.diff(x) / 2)


def _bootstrap(
    results: CaseResults, laws: dict[str, Law], statistic: Callable[..., np.ndarray]
) -> list[Estimate]:
    """`laws` go by the name of the series that they pool."""
    values, count = statistic(*laws.values()), len(results.samples)
    kept = min(len(results["paths/sample"]), MAX_PATHS)
    errors = np.full(len(values), math.nan)
    if kept > 1 and np.isfinite(values).all():
        weights = np.random.default_rng(0).multinomial(kept, np.full(kept, 1 / kept), RESAMPLES)
        resampled = []
        for name, law in laws.items():
            paths = results.stationary(f"paths/{name}")[:kept].clip(law.edges[0], law.edges[-1])
            counts = weights @ np.array([np.histogram(path, law.edges)[0] for path in paths])
            resampled.append([Law(law.edges, row) for row in counts])
        with np.errstate(invalid="ignore"):
            trials = [statistic(*trial) for trial in zip(*resampled, strict=True)]
        errors = np.std(trials, axis=0, ddof=1) * kept / math.sqrt((kept - 1) * count)
    return [Estimate.with_error(v, error, kept) for v, error in zip(values, errors, strict=True)]


def quantiles(results: CaseResults, name: str, levels: Sequence[float]) -> list[Estimate]:
    laws = {name: Law.of(results, "integer", name)}
    return _bootstrap(results, laws, lambda law: law.quantile(levels))


def measure_gap(results: CaseResults) -> Estimate:
    """W₁ between the laws of the energy at integer times and at midpoints."""
    laws = {
        "kinetic_energy": Law.of(results, "integer", "kinetic_energy"),
        "midpoint_energy": Law.of(results, "midpoint", "kinetic_energy"),
    }
    return _bootstrap(results, laws, lambda one, other: np.array([one.distance(other)]))[0]
