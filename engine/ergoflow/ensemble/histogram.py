"""Histograms that need no range in advance, and merge exactly.

Bin k of an axis is [k·2ᵉ, (k + 1)·2ᵉ), and e is the least exponent that keeps the count of bins
under a cap. So e depends on the pooled extremes alone, and a merge only adds neighbouring bins.

A logarithmic axis bins a number's bit pattern, which grows as a piecewise linear log₂. Its edges
are then exact too. One more bin in front of them holds the zeros.
"""

import math
from dataclasses import dataclass

import numpy as np

CAPS = {1: 512, 2: 128, 3: 32}  # bins along each axis, by the number of axes
RESOLUTION = 30  # a bin is at least 2⁻³⁰ of the largest value wide
LEAST_EXPONENT = -500
ZERO = 2.0**LEAST_EXPONENT  # on a logarithmic axis, anything smaller counts as zero


def _widening(first: int, last: int, cap: int) -> int:
    """How often the bins must double in width for those from first to last to fit the cap."""
    doublings = 0
    while (last >> doublings) - (first >> doublings) >= cap:
        doublings += 1
    return doublings


@dataclass(eq=False)
class Histogram:
    logarithmic: bool
    exponent: list[int]  # e, for each axis
    first: list[int]  # the k of each axis's first bin
    counts: np.ndarray
    zeros: int = 0

    @classmethod
    def of(cls, values: np.ndarray, logarithmic: bool = False) -> "Histogram":
        """From [point, axis]. Points that are not finite are left out."""
        axes = values.shape[1]
        values = values[np.isfinite(values).all(axis=1)]
        zeros = int((values < ZERO).sum()) if logarithmic else 0
        if logarithmic:
            values = values[values[:, 0] >= ZERO]
        if not len(values):
            return cls(logarithmic, [0] * axes, [0] * axes, np.zeros([0] * axes, np.int64), zeros)
        exponents, indices = [], []
        for column in values.T:
            if logarithmic:
                exponent = 52 - RESOLUTION
                index = np.ascontiguousarray(column).view(np.int64) >> exponent
            else:
                largest = max(np.abs(column).max(), ZERO)
                exponent = max(math.frexp(largest)[1] - RESOLUTION, LEAST_EXPONENT)
                index = np.floor(np.ldexp(column, -exponent)).astype(np.int64)
                index[(index == 0) & (column < 0)] = -1  # the scaling underflowed to −0
            doublings = _widening(int(index.min()), int(index.max()), CAPS[axes])
            exponents.append(exponent + doublings)
            indices.append(index >> doublings)
        first = [int(index.min()) for index in indices]
        offsets = tuple(index - k for index, k in zip(indices, first, strict=True))
        shape = [int(offset.max()) + 1 for offset in offsets]
        counts = np.bincount(np.ravel_multi_index(offsets, shape), minlength=math.prod(shape))
        return cls(logarithmic, exponents, first, counts.reshape(shape), zeros)

    def span(self, axis: int, exponent: int) -> tuple[int, int]:
        """The first and last k along an axis, for bins of another, larger exponent."""
        doublings, first = exponent - self.exponent[axis], self.first[axis]
        return first >> doublings, (first + self.counts.shape[axis] - 1) >> doublings

    def merge(self, other: "Histogram") -> None:
        self.zeros += other.zeros
        parts = [part for part in (self, other) if part.counts.size]
        if not other.counts.size:
            return
        exponents, firsts, shape = [], [], []
        for axis in range(other.counts.ndim):
            exponent = max(part.exponent[axis] for part in parts)
            ends = [k for part in parts for k in part.span(axis, exponent)]
            doublings = _widening(min(ends), max(ends), CAPS[other.counts.ndim])
            exponents.append(exponent + doublings)
            firsts.append(min(ends) >> doublings)
            shape.append((max(ends) >> doublings) - firsts[-1] + 1)
        if (exponents, firsts, tuple(shape)) == (self.exponent, self.first, self.counts.shape):
            other._add_to(self.counts, exponents, firsts)
            return
        counts = np.zeros(shape, np.int64)
        for part in parts:
            part._add_to(counts, exponents, firsts)
        self.exponent, self.first, self.counts = exponents, firsts, counts

    def _add_to(self, total: np.ndarray, exponents: list[int], firsts: list[int]) -> None:
        counts, window = self.counts, []
        for axis, (exponent, origin) in enumerate(zip(exponents, firsts, strict=True)):
            if doublings := min(exponent - self.exponent[axis], 63):
                wide = (self.first[axis] + np.arange(counts.shape[axis])) >> doublings
                starts = np.searchsorted(wide, np.arange(wide[0], wide[-1] + 1))
                counts = np.add.reduceat(counts, starts, axis=axis)
            first, last = self.span(axis, exponent)
            window.append(slice(first - origin, last - origin + 1))
        total[tuple(window)] += counts

    def table(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The counts and each axis's edges, as `numpy.histogramdd` has them."""
        ks = [k + np.arange(n + 1) for k, n in zip(self.first, self.counts.shape, strict=True)]
        if not self.logarithmic:
            return self.counts, [np.ldexp(k, e) for k, e in zip(ks, self.exponent, strict=True)]
        edges = (ks[0] << self.exponent[0]).view(float) if self.counts.size else np.array([ZERO])
        return np.append(self.zeros, self.counts), [np.append(0.0, edges)]

    def packed(self) -> np.ndarray:
        """As at most `packed_size` whole numbers."""
        head = [self.zeros, *self.exponent, *self.first, *self.counts.shape]
        return np.concatenate([head, self.counts.ravel()])

    @classmethod
    def unpacked(cls, numbers: np.ndarray, axes: int, logarithmic: bool) -> "Histogram":
        """Zeros give the empty histogram."""
        exponent, first, shape = numbers[1 : 1 + 3 * axes].reshape(3, axes).tolist()
        counts = numbers[1 + 3 * axes :][: math.prod(shape)].reshape(shape).copy()
        return cls(logarithmic, exponent, first, counts, int(numbers[0]))


def packed_size(axes: int) -> int:
    return 1 + 3 * axes + CAPS[axes] ** axes
