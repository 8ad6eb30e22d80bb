"""Judge whether a mean has settled within the stationary window, and bound what the window leaves.

The window is cut into *stretches* of time, and a `Profile` has each sample's mean over each.
Three things can put the window's mean off: a transient that shows in the profile, an oscillation
of which the window contains no whole number of periods, and a transient that hides in the sampling
noise. docs/bounds.md explains the rules.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.estimates import Estimate, PerSample
from ergoflow.analysis.scales import Scale
from ergoflow.store.results import CaseResults, Scalar

CONFIDENCE = 0.9995  # of each test for a change, since a window has one for every stretch
LEAST_STRETCHES = 8  # fewer cannot show that a change dies away
LEAST_DECAY = 3.0  # a transient must fall by e³ or more in the window's length
SLOWDOWN = 0.75  # late in the window, the rate of that fall may still drop to this share
ROOM_CONFIDENCE = 0.99  # with which the samples exclude a larger hidden transient
LEAST_SWINGS = 4  # an oscillation must cross its mean so often
MOST_MEMORY = 0.3  # as a share of the window's length
SAFETY = 2.0


@dataclass(frozen=True, eq=False)
class Profile:
    """A profile has each sample's mean of some quantity over each stretch of a window."""

    samples: np.ndarray  # their numbers
    edges: np.ndarray  # the times between the stretches, from the burn-in to the end
    means: np.ndarray  # [sample, stretch]
    variances: np.ndarray  # [sample, stretch], about those means; NaN if they are not known

    @classmethod
    def of(cls, results: CaseResults, scalar: Scalar) -> "Profile":
        """Return a scalar's profile in one case."""
        stretches = results.series[scalar].stretches
        # Without noise all samples are the same. One alone would have an error of NaN, and not 0.
        rows = slice(None) if results.noisy else [0, 0]
        samples = results.samples if results.noisy else np.arange(2)
        return cls(samples, stretches.edges, stretches.means[rows], stretches.variances[rows])

    @classmethod
    def without_noise(cls, results: CaseResults, scalar: Scalar) -> "Profile | None":
        """Return the profile of a noisy case's noise-free run, once that has finished."""
        run = results.series[scalar].deterministic_stretches
        if not results.noisy or np.isnan(run.means).any():
            return None
        return cls(
            np.arange(2), run.edges, *np.stack([run.means, run.variances])[:, None].repeat(2, 1)
        )

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def duration(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def weights(self) -> np.ndarray:
        return np.diff(self.edges) / self.duration

    def part(self, start: int, stop: int | None = None) -> "Profile":
        """Return the profile of some neighbouring stretches."""
        some = slice(start, stop)
        edges = self.edges[start : stop and stop + 1]
        return Profile(self.samples, edges, self.means[:, some], self.variances[:, some])

    @property
    def averages(self) -> PerSample:
        """Return each sample's mean over the whole window."""
        return PerSample(self.samples, self.means @ self.weights)

    @property
    def mean(self) -> Estimate:
        return self.averages.mean()

    def squared_distances(self, centre: float | np.ndarray) -> np.ndarray:
        """Return the mean of (value − centre)² for each sample and stretch."""
        return self.variances + (self.means - centre) ** 2


@dataclass(frozen=True)
class WindowError:
    """This says how far a window's mean may be from the stationary one."""

    error: float  # NaN if the mean is not seen to settle
    transient: bool = False  # whether one shows in the profile, even if it dies away

    @property
    def is_bounded(self) -> bool:
        return not math.isnan(self.error)


def _clear_values(profile: Profile, columns: np.ndarray, least: float | np.ndarray) -> np.ndarray:
    """Return the mean of each column [sample, …], or 0 unless it is clearly larger than `least`."""
    from scipy.special import stdtrit

    count = len(profile.samples)
    if count < 2:
        return np.zeros(columns.shape[1])
    means, errors = columns.mean(axis=0), columns.std(axis=0, ddof=1) / math.sqrt(count)
    threshold = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * errors + least
    return np.where(np.abs(means) > threshold, means, 0.0)


def _deviations(profile: Profile) -> np.ndarray:
    """Return each sample's mean over each stretch, less its mean over the window."""
    return profile.means - profile.averages.values[:, None]


def _wander(profile: Profile, rounding: float) -> float:
    """Return the range of the running integral of the deviations, over the window's length.

    It is 0 if the profile shows no change. Moving the start or the end of the window within it
    would change the mean by about this much, whether the cause is a transient or an oscillation.
    """
    running = np.cumsum(_deviations(profile) * profile.weights, axis=1)
    return float(np.ptp(np.append(_clear_values(profile, running, rounding / 4), 0)))


def _oscillates(profile: Profile, rounding: float) -> bool:
    """Whether the profile crosses its mean, by more than chance, several times."""
    deviations = _clear_values(profile, _deviations(profile), rounding)
    return int(np.count_nonzero(np.diff(np.sign(deviations[deviations != 0])))) >= LEAST_SWINGS


def _centre_line_slopes(profile: Profile, rounding: float) -> np.ndarray:
    """Return the slope beneath an oscillation, a quarter and three quarters through the window.

    A parabola and some harmonics of one period are fitted to the profile. A slope is 0 if it may be
    due to chance, or to what the fit leaves over, as it does in a chaotic flow.
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import stdtrit

    edges, mean = (profile.edges - profile.edges[0]) / profile.duration, profile.means.mean(axis=0)
    times, harmonics = (edges[1:] + edges[:-1]) / 2, np.arange(max((len(profile) - 4) // 5, 1)) + 1

    def terms(periods: float) -> np.ndarray:
        phases = 2 * np.pi * periods * np.outer(times, harmonics)
        return np.column_stack([np.vander(times, 3), np.cos(phases), np.sin(phases)])

    def misfit(periods: float) -> float:
        columns = terms(periods)
        return float(np.sum((mean - columns @ np.linalg.lstsq(columns, mean)[0]) ** 2))

    # More periods than half of the stretches look like fewer.
    near = min(np.arange(LEAST_SWINGS / 2 - 0.5, len(profile) / 2, 0.05), key=misfit)
    best = minimize_scalar(misfit, bounds=(near - 0.05, near + 0.05), options={"xatol": 1e-9})
    weights = np.array([[0.5, 1], [1.5, 1]]) @ np.linalg.pinv(terms(best.x))[:2]
    spare = len(profile) - 4 - 2 * len(harmonics)
    errors = np.linalg.norm(weights, axis=1) * math.sqrt(best.fun / spare)
    least = stdtrit(spare, (1 + CONFIDENCE) / 2) * errors + rounding
    return _clear_values(profile, profile.means @ weights.T, least)


def _thirds(profile: Profile) -> list[Profile]:
    """Cut a profile into three parts, of which the first takes the stretches that are left over."""
    count, width = len(profile), len(profile) // 3
    cuts = count - 2 * width, count - width
    return [profile.part(0, cuts[0]), profile.part(*cuts), profile.part(cuts[1])]


def _dies_away(profile: Profile, rate: float, rounding: float, late: bool = False) -> bool:
    """Whether the changes fall at this rate at least, or give way to an oscillation.

    A fast transient can mask a slow one at first. So the later half is tested anew, and so on, and
    that `late` in the window the fall must not slow down.
    """
    if len(profile) < 3 or not _wander(profile, rounding) or _oscillates(profile, rounding):
        return True
    first, middle, last = thirds = _thirds(profile)
    earlier, later = abs(middle.mean - first.mean), abs(last.mean - middle.mean)
    if later.value + later.error <= rounding:
        return True
    spacings = np.diff([(third.edges[0] + third.edges[-1]) / 2 for third in thirds])
    fall = earlier.value / spacings[0] / ((later.value + later.error) / spacings[1])
    if fall < math.exp(rate * spacings.mean()):
        return False
    if late:
        rate = max(rate, SLOWDOWN * math.log(fall) / spacings.mean())
    return _dies_away(profile.part(len(profile) // 2), rate, rounding, late=True)


def _shift(profile: Profile) -> Estimate:
    """Return the distance of the window's mean from that of its last third."""
    return abs(profile.mean - profile.part(len(profile) - max(len(profile) // 3, 1)).mean)


def memory(profile: Profile, rounding: float = 0.0) -> float:
    """Return the time in which a path forgets its past, or 0 if the samples cannot show it.

    If the correlation falls as exp(−t/θ), then the variance of a mean over a time T ≫ θ is the
    share 2θ/T − 2(θ/T)² of that of single values. This is solved for θ.
    """
    if len(profile.samples) < 2:
        return 0.0
    between = profile.averages.values.var(ddof=1)
    centred = profile.means - profile.means.mean(axis=0)
    # A change of the mean that all samples share is no part of the variance.
    within = (profile.variances + (centred - (centred @ profile.weights)[:, None]) ** 2).mean(
        axis=0
    )
    if not (between > rounding**2 and np.isfinite(within).all()):
        return 0.0
    share = between / (between + within @ profile.weights)
    return profile.duration * (1 - math.sqrt(1 - 2 * share)) / 2 if share < 0.5 else math.inf


def relaxation_time(results: CaseResults, scalar: Scalar) -> float:
    """Return the time in which a settled case forgets its start by the factor e, from its samples.

    That is twice a path's memory, as for the square of one mode, unless the mean over the samples
    shows its start for longer. A start shows for some two relaxation times before noise hides it.
    """
    series, profile = results.series[scalar], Profile.of(results, scalar)
    theta, count = memory(profile), len(results.samples)
    variance = series.variance[series.stationary].mean()
    for start in results.burn_in * 2.0 ** -np.arange(1, 24, 0.5):
        if not (rows := (start <= series.time) & (series.time < 2 * start)).any():
            return max(2 * theta, start)  # The kept times are too far apart to show any less.
        error = math.sqrt(variance / count * min(2 * theta / start, 1) + profile.mean.error**2)
        if not abs(series.mean[rows].mean() - profile.mean.value) <= 3.5 * error:
            return max(2 * theta, 1.5 * start / 2)  # It shows until the middle of these rows.
    return 2 * theta


def window_error(
    profile: Profile, scale: Scale, noise_free: Profile | None = None, raw: Profile | None = None
) -> WindowError:
    """Bound the distance of a window's mean from the stationary one.

    `noise_free` is the profile of the run without noise, which shows a slow transient that the
    noise would hide. It counts unless the samples show that they do not follow it. If control
    variates are taken out of the profile, the flow's memory shows only in the `raw` one.
    """
    size, rounding = scale
    wander, shift = _wander(profile, rounding), _shift(profile)
    theta = memory(raw or profile, rounding)
    rate, shows_enough = LEAST_DECAY / profile.duration, len(profile) >= LEAST_STRETCHES
    if len(profile) == 1 or theta >= MOST_MEMORY * profile.duration:
        return WindowError(math.nan)
    if wander and not (shows_enough and _dies_away(profile, rate, rounding)):
        return WindowError(math.nan, transient=True)
    transient = bool(wander) and not _oscillates(profile, rounding)
    if wander and (not transient or _oscillates(profile.part(len(profile) // 2), rounding)):
        early, late = _centre_line_slopes(profile, rounding)
        if late and 0 <= early / late < math.exp(LEAST_DECAY / 2):
            return WindowError(math.nan, transient=True)
        transient = transient or bool(early)

    # The start may have been as far off as the quantity is large, and fades with the memory.
    fading = size * math.exp(-profile.edges[0] / theta) * theta / profile.duration if theta else 0.0
    hidden, room = SAFETY * fading, shift.value + shift.half_width(ROOM_CONFIDENCE)
    if noise_free and _creeps(noise_free) and _shift(noise_free).value <= room + rounding:
        without_noise = window_error(noise_free, scale)
        if not without_noise.is_bounded:
            return WindowError(math.nan)
        hidden = max(hidden, without_noise.error)
    if transient:
        return WindowError(SAFETY * max(wander, shift.value + shift.error), transient=True)
    return WindowError(SAFETY * wander + (min(hidden, room) if hidden > rounding else 0.0))


def _creeps(noise_free: Profile) -> bool:
    """Whether a noise-free run moves one way throughout the window's last third, unlike chaos."""
    changes = np.diff(noise_free.means[0, -max(len(noise_free) // 3, 5) :])
    return bool((changes > 0).all() or (changes < 0).all())


def under_fast_oscillation(results: CaseResults, scalar: Scalar, scale: Scale) -> WindowError:
    """Judge a noise-free flow again, if it oscillates within each stretch.

    A stretch may span nearly a whole number of periods. What is left over then changes slowly from
    one stretch to the next, like a drift. Means with a smooth taper have little of that beat.
    """
    series, profile = results.series[scalar], Profile.of(results, scalar)
    is_fast = np.ptp(profile.means[0]) ** 2 < profile.variances[0].min()
    if results.case.every > 1 or len(profile) < LEAST_STRETCHES or not is_fast:
        return WindowError(math.nan, transient=True)
    path, times, means = series.mean[series.stationary], series.time[series.stationary], []
    length = profile.edges[-1] - profile.edges[-2]
    for centre in profile.edges[2:-1] - length / 2:
        near = slice(*np.searchsorted(times, [centre - 1.5 * length, centre + 1.5 * length]))
        taper = np.cos(np.pi * (times[near] - centre) / (3 * length)) ** 4
        means.append(np.average(path[near], weights=taper))
    # The taper still lets a little of the beat through, the less the more periods it spans.
    periods = 1.5 * np.count_nonzero(np.diff(path > path.mean())) / len(profile)
    leak = np.ptp(profile.means[0]) * (2 / periods) ** 4 if periods > 2.9 else 0.0
    tapered = replace(profile.part(1, len(profile) - 1), means=np.tile(means, (2, 1)))
    found = window_error(tapered, Scale(scale.size, max(scale.rounding, leak)))
    return replace(found, error=found.error + SAFETY * _wander(profile, scale.rounding))
