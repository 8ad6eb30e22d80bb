"""How a flow forgets and mixes: from a second start, from particles, and from increments in space.

A measure of the particles is given twice: as the mean over all samples, and for the noise-free run.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.estimates import UNKNOWN, Estimate, deterministic_mean, mean_of
from ergoflow.analysis.stationarity import deterministic_drift, drifts
from ergoflow.store.results import ENERGY, CaseResults, Scalar

# These three are distances ‖u − ũ‖, as shares of ‖u‖ or of the solver's tolerance times that.
RESOLVED = 100  # below this, the solver's error shows
SATURATED = 0.1  # above this, a distance that was small no longer grows freely
FORGOTTEN = 1e-3
MIXED = 0.1  # a segregation below this is soon lost in the scatter of the particles' counts
DISTANCE, OUTFLOW = Scalar("start_distance"), Scalar("particle_outflow")


@dataclass(frozen=True)
class ForgettingRate:
    """How fast two solutions under one noise approach each other, and the burn-in that follows."""

    rate: Estimate  # the slope of log ‖u − ũ‖² in time, so negative if the start is forgotten
    window: tuple[float, float]  # of the fit
    burn_in: float  # NaN if the start is not forgotten
    extrapolated: bool  # whether the burn-in lies beyond what the run shows

    @property
    def sign(self) -> int:
        """The sign of the rate, or zero if it is in doubt."""
        in_doubt = math.isnan(self.rate.value) or abs(self.rate.value) <= self.rate.half_width()
        return 0 if in_doubt else int(np.sign(self.rate.value))


def _first(mask: np.ndarray) -> int:
    """The index of the first true entry, or the length if there is none."""
    return int(mask.argmax()) if mask.any() else len(mask)


def _window(distances: np.ndarray, squares: np.ndarray, tolerance: float) -> slice:
    """The later half of the times at which all paths [path, time] are in the exponential range."""
    floor = np.maximum((RESOLVED * tolerance) ** 2 * squares, 1e-280)
    end = _first(~(distances > floor).all(axis=0))
    far = (distances > SATURATED**2 * squares).any(axis=0)[:end]
    near = _first(~far)
    # A path whose ‖u‖ dips for a moment is not saturated.
    if end == distances.shape[1] and far[-1] and near < end:
        saturated = near + _first(far[near:])
        end = saturated if distances[:, saturated].mean() > 10 * distances[:, near].mean() else end
    return slice(end // 2, end)


def forgetting(results: CaseResults, tolerance: float, noise_free: bool = False) -> ForgettingRate:
    """Fit the rate to the kept paths, as far as the solver's `tolerance` resolves their distance.

    The rate is the mean of the paths' own, and the burn-in holds for the mean distance.
    """
    series = results.series[DISTANCE]
    time, mean = series.time, series.deterministic if noise_free else series.mean
    distances, energies = (
        one.deterministic[None] if noise_free else one.paths
        for one in (series, results.series[ENERGY])
    )
    fitted = _window(distances, 2 * energies, tolerance)
    rate, window = UNKNOWN, (math.nan, math.nan)
    if len(distances) and len(time[fitted]) > 1:
        centred = time[fitted] - time[fitted].mean()
        slopes = np.log(distances[:, fitted]) @ centred / (centred @ centred)
        window = float(time[fitted][0]), float(time[fitted][-1])
        rate = (
            Estimate.exact(slopes[0]) if noise_free else Estimate.mean(results.kept_samples, slopes)
        )

    energy = deterministic_mean(results, ENERGY) if noise_free else mean_of(results, ENERGY).value
    goal = FORGOTTEN**2 * 2 * energy
    remembered = len(mean) - _first(~(mean <= goal)[::-1])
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
    series, count = results.series[scalar], len(results.samples)
    return Estimate.with_error(series.mean[row], math.sqrt(series.variance[row] / count), count)


def at_the_end(results: CaseResults, scalar: Scalar) -> tuple[Estimate, float]:
    return _mean_at(results, scalar, -1), float(results.series[scalar].deterministic[-1])


def particles_have_left(results: CaseResults) -> bool:
    """Whether any particle of any run has left by an outflow."""
    series = results.series.get(OUTFLOW)
    return series is not None and (series.mean[-1] > 0 or series.deterministic[-1] > 0)


def lyapunov_exponent(results: CaseResults) -> tuple[Estimate, float]:
    """The slope of the particles' stretching, from the window's first half to its second."""
    case, scalar = results.case, Scalar("particle_stretching")
    if case.steps - case.burn_in < 2:
        return UNKNOWN, math.nan
    lag = (case.steps - case.burn_in) * case.step / 2
    return drifts(results, scalar).mean().scaled(1 / lag), deterministic_drift(
        results, scalar
    ) / lag


def mixing_rate(results: CaseResults) -> tuple[Estimate, float]:
    """The rate −log(segregation) / (time since the release), just before mixing is done."""
    scalar = Scalar("particle_segregation")
    series = results.series[scalar]

    def rate(segregation: Estimate, row: int) -> Estimate:
        age = series.time[row] - series.time[0]
        return (
            abs(segregation.log2()).scaled(math.log(2) / age) if segregation.value > 0 else UNKNOWN
        )

    noisy, quiet = (max(_first(~(s >= MIXED)) - 1, 1) for s in (series.mean, series.deterministic))
    noise_free = rate(Estimate.exact(series.deterministic[quiet]), quiet)
    return rate(_mean_at(results, scalar, noisy), noisy), noise_free.value


def structure_functions(results: CaseResults) -> dict[float, dict[int, Estimate]]:
    """The stationary structure functions, by the separation from the smallest on, and by order."""
    means: dict[float, dict[int, Estimate]] = {}
    for scalar in results.series:
        if scalar.quantity == "structure_function":
            separation, order = scalar.labels.values()
            means.setdefault(separation, {})[order] = mean_of(results, scalar)
    return dict(sorted(means.items()))


def flatness(S: Mapping[int, Estimate]) -> Estimate:
    return S[4] / S[2] / S[2]
