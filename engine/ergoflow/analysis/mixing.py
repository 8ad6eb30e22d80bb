"""Measure how a flow forgets its start and how it mixes. docs/mixing.md defines the measures.

They come from three observers:

- a second solution ũ from another start under the same noise, whose distance from u gives the rate
  of forgetting and the burn-in that is needed;
- particles, which give a Lyapunov exponent and a rate of mixing. Each of these is returned twice:
  as the mean over the samples, and as a number for the noise-free run;
- the velocity's increments in space, whose moments are the structure functions.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.distributions import Distribution
from ergoflow.analysis.estimates import UNKNOWN, Estimate, deterministic_mean, mean_of
from ergoflow.analysis.stationarity import deterministic_drift, drifts
from ergoflow.store.results import ENERGY, CaseResults, Scalar

# The next three are distances ‖u − ũ‖, as shares of ‖u‖.
RESOLVED = 100  # times the solver's tolerance; below this, the solver's error shows
SATURATED = 0.1  # above this, a distance that was small no longer grows freely
FORGOTTEN = 1e-3  # below this, the start counts as forgotten
MIXED = 0.1  # a segregation below this is soon lost in the scatter of the particles' counts
DISTANCE, OUTFLOW = Scalar("start_distance"), Scalar("particle_outflow")


@dataclass(frozen=True)
class ForgettingRate:
    """This says how fast two solutions under one noise meet, and what burn-in follows."""

    rate: Estimate  # the slope of log ‖u − ũ‖² in time, so negative if the start is forgotten
    window: tuple[float, float]  # of the fit
    burn_in: float  # NaN if the start is not forgotten
    extrapolated: bool  # whether the burn-in lies beyond what the run shows

    @property
    def sign(self) -> int:
        """Return the sign of the rate, or zero if it is in doubt."""
        in_doubt = math.isnan(self.rate.value) or abs(self.rate.value) <= self.rate.half_width()
        return 0 if in_doubt else int(np.sign(self.rate.value))


def _first_true(mask: np.ndarray) -> int:
    """Return the index of the first true entry, or the length if there is none."""
    return int(mask.argmax()) if mask.any() else len(mask)


def _exponential_range(distances: np.ndarray, squares: np.ndarray, tolerance: float) -> slice:
    """Return the times to fit: the later half of those at which the distance is exponential.

    The arguments are ‖u − ũ‖² and ‖u‖², as [path, time]. The range ends where the distance of any
    path sinks into the solver's error, or has grown until it saturates.
    """
    floor = np.maximum((RESOLVED * tolerance) ** 2 * squares, 1e-280)
    end = _first_true(~(distances > floor).all(axis=0))
    far = (distances > SATURATED**2 * squares).any(axis=0)[:end]
    near = _first_true(~far)
    # A path whose ‖u‖ dips for a moment is not saturated.
    if end == distances.shape[1] and far[-1] and near < end:
        saturated = near + _first_true(far[near:])
        end = saturated if distances[:, saturated].mean() > 10 * distances[:, near].mean() else end
    return slice(end // 2, end)


def forgetting(results: CaseResults, tolerance: float, noise_free: bool = False) -> ForgettingRate:
    """Fit the rate of forgetting, as far as the solver's `tolerance` resolves the distance.

    The rate is the mean of the kept paths' own slopes. The burn-in is the time from which the mean
    distance over all samples stays below FORGOTTEN.
    """
    series = results.series[DISTANCE]
    time, mean = series.time, series.deterministic if noise_free else series.mean
    distances, energies = (
        one.deterministic[None] if noise_free else one.paths
        for one in (series, results.series[ENERGY])
    )
    fitted = _exponential_range(distances, 2 * energies, tolerance)
    rate, window = UNKNOWN, (math.nan, math.nan)
    if len(distances) and len(time[fitted]) > 1:
        centred = time[fitted] - time[fitted].mean()
        slopes = np.log(distances[:, fitted]) @ centred / (centred @ centred)
        window = float(time[fitted][0]), float(time[fitted][-1])
        samples = results.kept_samples
        rate = Estimate.exact(slopes[0]) if noise_free else Estimate.mean(samples, slopes)

    energy = deterministic_mean(results, ENERGY) if noise_free else mean_of(results, ENERGY).value
    goal = FORGOTTEN**2 * 2 * energy
    # This is the number of kept times up to the last one at which the distance is above the goal.
    remembered = len(mean) - _first_true(~(mean <= goal)[::-1])
    found = ForgettingRate(rate, window, math.nan, False)
    if found.sign > 0 or not mean[0] > 0:
        return found
    if remembered < len(mean):
        # Two starts that were close to begin with say nothing of the time that forgetting takes.
        return replace(found, burn_in=float(time[remembered])) if remembered else found
    if found.sign < 0 and goal > 0:
        burn_in = time[-1] + math.log(goal / mean[-1]) / rate.value
        return replace(found, burn_in=float(burn_in), extrapolated=True)
    return found


def _mean_at(results: CaseResults, scalar: Scalar, row: int) -> Estimate:
    """Return a scalar's mean over the samples at one kept time."""
    series, count = results.series[scalar], len(results.samples)
    return Estimate.with_error(series.mean[row], math.sqrt(series.variance[row] / count), count)


def at_the_end(results: CaseResults, scalar: Scalar) -> tuple[Estimate, float]:
    """Return a scalar's mean at the last time, and its value there without noise."""
    return _mean_at(results, scalar, -1), float(results.series[scalar].deterministic[-1])


def particles_have_left(results: CaseResults) -> bool:
    """Whether any particle of any run has left by an outflow."""
    series = results.series.get(OUTFLOW)
    return series is not None and (series.mean[-1] > 0 or series.deterministic[-1] > 0)


def lyapunov_exponent(results: CaseResults) -> tuple[Estimate, float]:
    """Return the slope of the particles' stretching, between the stationary window's halves."""
    case, scalar = results.case, Scalar("particle_stretching")
    if case.steps - case.burn_in < 2:
        return UNKNOWN, math.nan
    lag = (case.steps - case.burn_in) * case.step / 2
    growth, noise_free_growth = drifts(results, scalar).mean(), deterministic_drift(results, scalar)
    return growth.scaled(1 / lag), noise_free_growth / lag


def mixing_rate(results: CaseResults) -> tuple[Estimate, float]:
    """Return −log(segregation) / (time since the release), just before mixing is done."""
    scalar = Scalar("particle_segregation")
    series = results.series[scalar]

    def rate(segregation: Estimate, row: int) -> Estimate:
        age = series.time[row] - series.time[0]
        return (
            abs(segregation.log2()).scaled(math.log(2) / age) if segregation.value > 0 else UNKNOWN
        )

    def last_unmixed_row(segregation: np.ndarray) -> int:
        return max(_first_true(~(segregation >= MIXED)) - 1, 1)

    row, noise_free_row = last_unmixed_row(series.mean), last_unmixed_row(series.deterministic)
    noise_free = rate(Estimate.exact(series.deterministic[noise_free_row]), noise_free_row)
    return rate(_mean_at(results, scalar, row), row), noise_free.value


def structure_functions(results: CaseResults) -> dict[float, dict[int, Estimate]]:
    """Return the stationary structure functions, by ascending separation and then by order."""
    means: dict[float, dict[int, Estimate]] = {}
    for scalar in results.series:
        if scalar.quantity == "structure_function":
            separation, order = scalar.labels.values()
            means.setdefault(separation, {})[order] = mean_of(results, scalar)
    return dict(sorted(means.items()))


def flatness(S: Mapping[int, Estimate]) -> Estimate:
    """Return S₄ / S₂², from the structure functions at one separation. A Gaussian has 3."""
    return S[4] / S[2] / S[2]


def increment_densities(results: CaseResults, edges: np.ndarray) -> dict[float, np.ndarray]:
    """Return, by separation, the density of the increments in space over their root mean square."""
    entries = {scalar.labels.get("separation"): scalar.index for scalar in results.series}
    densities = {}
    for separation, S in structure_functions(results).items():
        if S[2].value > 0:
            law = Distribution.of(results.histogram("structure_function", entries[separation][0]))
            densities[separation] = law.probabilities(edges * S[2].value ** 0.5) / np.diff(edges)
    return densities
