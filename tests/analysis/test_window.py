"""What a window leaves in a mean, on signals whose stationary mean is 1."""

import numpy as np
import pytest
from scipy.signal import lfilter

from ergoflow.analysis import measure
from ergoflow.analysis.scales import Scale
from ergoflow.analysis.window import Profile, memory, window_error

TIMES = np.arange(1024) / 512  # of which the window is the second half
SCALE = Scale(1, 1e-6)


def profile(paths):
    stretches = np.atleast_2d(paths)[:, 512:].reshape(-1, 16, 32)
    stretches = stretches if len(stretches) > 1 else stretches[[0, 0]]
    edges = np.linspace(1, 2, 17)
    return Profile(np.arange(len(stretches)), edges, stretches.mean(2), stretches.var(2))


def noise(rate, samples, seed=0):
    """Ornstein–Uhlenbeck paths from 0, whose stationary variance is 1."""
    kept = np.exp(-rate / 512)
    kicks = np.random.default_rng(seed).normal(0, np.sqrt(1 - kept**2), (samples, len(TIMES)))
    return lfilter([1], [1, -kept], kicks)


@pytest.mark.parametrize("rate", [3.5, 5, 10])
def test_a_transient_that_dies_away_is_bounded(rate):
    found = profile(1 - np.exp(-rate * TIMES))
    error = 1 - found.mean.value
    assert error < window_error(found, SCALE).error < 3 * error


@pytest.mark.parametrize(
    "signal",
    [
        1 - np.exp(-TIMES),
        1 - 0.5 * np.exp(-0.001 * TIMES),  # It changes by only 0.05% within the window.
        1 - np.exp(-6 * TIMES) - 0.01 * np.exp(-0.01 * TIMES),  # The fast one masks the slow one.
        1 + np.sin(2 * np.pi * TIMES),  # One period could be anything.
    ],
)
def test_a_change_that_is_not_seen_to_end_gets_no_bound(signal):
    assert not window_error(profile(signal), SCALE).is_bounded


@pytest.mark.parametrize("periods", [2.7, 3.5, 5.25, 7.4, 11.6])
def test_the_part_of_a_period_that_is_left_over_is_bounded(periods):
    found = profile(1 + np.sin(2 * np.pi * periods * TIMES + 1))
    assert abs(found.mean.value - 1) < window_error(found, SCALE).error
    assert window_error(found, SCALE).error < 4 / (np.pi * periods)  # four times the worst error


@pytest.mark.parametrize("periods", [2.7, 4, 5.25, 7.4, 11.6])
@pytest.mark.parametrize("rate", [0.01, 0.4, 4])
def test_an_oscillation_hides_no_transient(periods, rate):
    phases = 2 * np.pi * periods * TIMES + 1
    found = profile(1 - np.exp(-rate * TIMES) + np.sin(phases) + 0.3 * np.cos(2 * phases))
    error = window_error(found, SCALE).error
    assert abs(found.mean.value - 1) < error if rate > 3 else np.isnan(error)


def test_one_stretch_cannot_show_that_a_mean_has_settled():
    assert not window_error(profile(1 - np.exp(-TIMES)).part(15), SCALE).is_bounded


def test_the_noise_free_run_shows_a_slow_transient_that_the_noise_hides():
    slow = 1 - 0.5 * np.exp(-0.01 * TIMES)
    noisy = profile(slow + 0.1 * noise(20, 32))
    assert window_error(noisy, SCALE).is_bounded
    assert not window_error(noisy, SCALE, profile(slow)).is_bounded
    # Noise can also make a flow settle that would not without it.
    assert window_error(profile(1 + 0.1 * noise(20, 32)), SCALE, profile(TIMES)).is_bounded


@pytest.mark.parametrize("rate", [5, 20])
def test_the_memory_is_the_time_in_which_the_correlation_falls_by_e(rate):
    assert memory(profile(noise(rate, 2000))) == pytest.approx(1 / rate, rel=0.1)


def test_paths_that_remember_their_start_get_no_bound():
    assert not window_error(profile(1 + noise(0.5, 32)), SCALE).is_bounded


def test_settled_noise_seldom_raises_an_alarm():
    found = [window_error(profile(1 + noise(20, 16, seed)), SCALE) for seed in range(100)]
    assert sum(one.is_bounded for one in found) >= 96


@pytest.mark.parametrize("index", [0.3, 0.8, 1.5])
def test_the_tail_index_of_paretos_law(index):
    values = np.random.default_rng(0).random((200, 16)) ** -index
    found = Profile(np.arange(200), np.arange(17), values, 0 * values)
    assert measure.tail_index(found, 0) == pytest.approx(index, rel=0.25)  # from 80 values
