"""Histograms that need no range in advance, and that merge exactly in any order.

Bin k of an axis is [k·2ᵉ, (k + 1)·2ᵉ), where e is the least exponent for which the data fit into
the allowed number of bins. So e depends only on the extremes of all data, and a merge never splits
a bin: it only adds up neighbouring ones.

A logarithmic axis applies the same rule to a number's bit pattern, which grows as a piecewise
linear log₂. Its edges are then exact too. One more bin in front of them counts the zeros.
"""

import math
from dataclasses import dataclass

import numpy as np

MOST_BINS = {1: 512, 2: 128, 3: 32}  # along each axis, by the number of axes
RESOLUTION = 30  # a bin is at least 2⁻³⁰ of the largest value wide
LEAST_EXPONENT = -500
ZERO = 2.0**LEAST_EXPONENT  # on a logarithmic axis, anything smaller counts as zero


def _doublings_to_fit(first: int, last: int, most: int) -> int:
    """Return how often the width must double until the bins first to last are at most so many."""
    doublings = 0
    while (last >> doublings) - (first >> doublings) >= most:
        doublings += 1
    return doublings


@dataclass(eq=False)
class Histogram:
    """A histogram of points with one to three coordinates. A logarithmic one has one."""

    logarithmic: bool
    exponent: list[int]  # e, for each axis
    first: list[int]  # the k of each axis's first bin
    counts: np.ndarray
    zeros: int = 0  # how many values of a logarithmic histogram are below ZERO

    @classmethod
    def of(cls, values: np.ndarray, logarithmic: bool = False) -> "Histogram":
        """Count the points of an array [point, axis]. Those that are not finite are left out."""
        axes = values.shape[1]
        values = values[np.isfinite(values).all(axis=1)]
        zeros = int((values < ZERO).sum()) if logarithmic else 0
        if logarithmic:
            values = values[values[:, 0] >= ZERO]
        if not len(values):
            return cls(logarithmic, [0] * axes, [0] * axes, np.zeros([0] * axes, np.int64), zeros)
        exponents, indices = [], []
        for column in values.T:
            # Find each value's bin at the finest resolution, and then widen the bins to fit.
            if logarithmic:
                exponent = 52 - RESOLUTION
                index = np.ascontiguousarray(column).view(np.int64) >> exponent
            else:
                largest = max(np.abs(column).max(), ZERO)
                exponent = max(math.frexp(largest)[1] - RESOLUTION, LEAST_EXPONENT)
                index = np.floor(np.ldexp(column, -exponent)).astype(np.int64)
                index[(index == 0) & (column < 0)] = -1  # the scaling underflowed to −0
            doublings = _doublings_to_fit(int(index.min()), int(index.max()), MOST_BINS[axes])
            exponents.append(exponent + doublings)
            indices.append(index >> doublings)
        first = [int(index.min()) for index in indices]
        offsets = tuple(index - k for index, k in zip(indices, first, strict=True))
        shape = [int(offset.max()) + 1 for offset in offsets]
        counts = np.bincount(np.ravel_multi_index(offsets, shape), minlength=math.prod(shape))
        return cls(logarithmic, exponents, first, counts.reshape(shape), zeros)

    def _span(self, axis: int, exponent: int) -> tuple[int, int]:
        """Return the first and last k along an axis, if its bins had a larger exponent."""
        doublings, first = exponent - self.exponent[axis], self.first[axis]
        return first >> doublings, (first + self.counts.shape[axis] - 1) >> doublings

    def merge(self, other: "Histogram") -> None:
        """Add another histogram's counts, in place."""
        self.zeros += other.zeros
        if not other.counts.size:
            return
        parts = [self, other] if self.counts.size else [other]
        exponents, firsts, shape = [], [], []
        for axis in range(other.counts.ndim):
            exponent = max(part.exponent[axis] for part in parts)
            ends = [k for part in parts for k in part._span(axis, exponent)]
            doublings = _doublings_to_fit(min(ends), max(ends), MOST_BINS[other.counts.ndim])
            exponents.append(exponent + doublings)
            firsts.append(min(ends) >> doublings)
            shape.append((max(ends) >> doublings) - firsts[-1] + 1)
        if (exponents, firsts, tuple(shape)) == (self.exponent, self.first, self.counts.shape):
            # This is the usual case, once a run has seen its extremes.
            other._add_to(self.counts, exponents, firsts)
            return
        counts = np.zeros(shape, np.int64)
        for part in parts:
            part._add_to(counts, exponents, firsts)
        self.exponent, self.first, self.counts = exponents, firsts, counts

    def _add_to(self, total: np.ndarray, exponents: list[int], firsts: list[int]) -> None:
        """Add our counts to those of a histogram whose bins cover ours, and may be wider."""
        counts, window = self.counts, []
        for axis, (exponent, origin) in enumerate(zip(exponents, firsts, strict=True)):
            if doublings := min(exponent - self.exponent[axis], 63):
                wide = (self.first[axis] + np.arange(counts.shape[axis])) >> doublings
                starts = np.searchsorted(wide, np.arange(wide[0], wide[-1] + 1))
                counts = np.add.reduceat(counts, starts, axis=axis)
            first, last = self._span(axis, exponent)
            window.append(slice(first - origin, last - origin + 1))
        total[tuple(window)] += counts

    def table(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the counts and each axis's edges, as `numpy.histogramdd` does."""
        bins = [k + np.arange(n + 1) for k, n in zip(self.first, self.counts.shape, strict=True)]
        if not self.logarithmic:
            return self.counts, [np.ldexp(k, e) for k, e in zip(bins, self.exponent, strict=True)]
        edges = (bins[0] << self.exponent[0]).view(float) if self.counts.size else np.array([ZERO])
        return np.append(self.zeros, self.counts), [np.append(0.0, edges)]

    def packed(self) -> np.ndarray:
        """Return the histogram as at most `packed_size` integers, for a checkpoint."""
        head = [self.zeros, *self.exponent, *self.first, *self.counts.shape]
        return np.concatenate([head, self.counts.ravel()])

    @classmethod
    def unpacked(cls, numbers: np.ndarray, axes: int, logarithmic: bool) -> "Histogram":
        """Undo `packed`. An array of zeros gives the empty histogram."""
        exponent, first, shape = numbers[1 : 1 + 3 * axes].reshape(3, axes).tolist()
        counts = numbers[1 + 3 * axes :][: math.prod(shape)].reshape(shape).copy()
        return cls(logarithmic, exponent, first, counts, int(numbers[0]))


def packed_size(axes: int) -> int:
    """Return the most integers that a packed histogram with so many axes can take."""
    return 1 + 3 * axes + MOST_BINS[axes] ** axes
