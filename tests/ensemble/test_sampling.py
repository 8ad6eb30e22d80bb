"""Brownian paths, and moments and histograms that merge in any order."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ergoflow.ensemble.brownian import wiener_increments
from ergoflow.ensemble.histogram import Histogram
from ergoflow.observers.moments import Moments

sizes = st.lists(st.integers(1, 20), min_size=3, max_size=8)


def merged(parts, random):
    """In a random order, and along a random tree."""
    while len(parts) > 1:
        part = parts.pop(random.randrange(len(parts)))
        random.choice(parts).merge(part)
    return parts[0]


@given(sizes, st.integers(0, 99), st.sampled_from([0, 1, 1e6]), st.randoms())
def test_moments_merge_in_any_order(sizes, seed, offset, random):
    parts = [
        offset + np.random.default_rng([seed, k]).gamma(2, size=(n, 2)) for k, n in enumerate(sizes)
    ]
    ours, whole = merged([*map(Moments.of, parts)], random).by_name(), np.vstack(parts)
    np.testing.assert_allclose(ours["mean"], whole.mean(axis=0), rtol=1e-13)
    np.testing.assert_allclose(ours["variance"], whole.var(axis=0, ddof=1), rtol=1e-7)
    np.testing.assert_allclose(ours["skewness"], stats.skew(whole - offset), atol=1e-6)
    np.testing.assert_allclose(ours["excess_kurtosis"], stats.kurtosis(whole - offset), atol=1e-6)
    assert (ours["min"] == whole.min(axis=0)).all()
    assert (ours["max"] == whole.max(axis=0)).all()


def test_the_moments_of_long_series_take_little_memory():
    series = np.random.default_rng(1).normal(size=(64, 100_001, 2))
    tracemalloc.start()
    moments = Moments.of(series)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < series.nbytes
    np.testing.assert_allclose(moments.variance, series.var(axis=0, ddof=1), rtol=1e-12)


@given(
    sizes,
    st.integers(0, 99),
    st.sampled_from([(1, True), (1, False), (2, False), (3, False)]),
    st.randoms(),
)
def test_histograms_merge_exactly_in_any_order(sizes, seed, kind, random):
    (axes, logarithmic), generator = kind, np.random.default_rng(seed)
    parts = [
        generator.normal(size=(n, axes)).round(1) * 10.0 ** generator.integers(-9, 9) for n in sizes
    ]
    parts = [np.abs(part) for part in parts] if logarithmic else parts
    counts, edges = merged([Histogram.of(part, logarithmic) for part in parts], random).table()
    whole = np.vstack(parts)
    at_once, its_edges = Histogram.of(whole, logarithmic).table()
    np.testing.assert_array_equal(counts, at_once)
    np.testing.assert_array_equal(np.hstack(edges), np.hstack(its_edges))
    np.testing.assert_array_equal(counts, np.histogramdd(whole, edges)[0])
    assert counts.sum() == len(whole)


def test_the_noise_of_a_seed_never_changes():
    pinned = [0.03708916221802064, -0.08097117642182619, -0.04215593092107393]
    assert wiener_increments(1, 0, 0, 2**-7, 3) == pytest.approx(pinned, rel=1e-14)


def test_finer_steps_and_a_later_end_keep_the_path():
    coarse, fine = wiener_increments(3, 5, 1, 0.1, 10), wiener_increments(3, 5, 1, 0.0125, 200)
    np.testing.assert_allclose(fine[:80].reshape(10, 8).sum(axis=1), coarse, atol=1e-15)


def test_increments_are_independent_and_normal():
    streams = [(1, 0, 0), (2, 0, 0), (1, 1, 0), (1, 0, 1)]
    z = np.array([wiener_increments(*stream, 0.003, 20_000) for stream in streams]) / 0.003**0.5
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    correlations = np.corrcoef(np.vstack([z[:, 1:], z[:, :-1]])) - np.eye(8)
    assert np.abs(correlations).max() < 4 / 20_000**0.5
