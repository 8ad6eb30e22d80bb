"""How fast two solutions under one noise approach each other, and the burn-in that follows."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.estimates import NOTHING, Estimate

# These three are distances ‖u − ũ‖, as shares of ‖u‖ or of the solver's tolerance times that.
RESOLVED = 100  # below this, the solver's error shows
SATURATED = 0.1  # above this, a distance that was small no longer grows freely
FORGOTTEN = 1e-3


@dataclass(frozen=True)
class Forgetting:
    rate: Estimate  # the slope of log ‖u − ũ‖² in time, so negative if the start is forgotten
    window: tuple[float, float]  # of the fit
    burn_in: float  # NaN if the start is not forgotten
    extrapolated: bool  # whether the burn-in lies beyond what the run shows

    @property
    def sign(self) -> int:
        """That of the rate, or zero if it is in doubt."""
        in_doubt = math.isnan(self.rate.value) or abs(self.rate.value) <= self.rate.half_width()
        return 0 if in_doubt else int(np.sign(self.rate.value))


def _first(mask: np.ndarray) -> int:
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


def _slopes(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    centred = time - time.mean()
    return values @ centred / (centred @ centred)


def forgetting(results: CaseResults, twin: bool = False) -> Forgetting:
    """The rate is the mean of the kept paths' own, and the burn-in holds for the mean distance."""
    time, group = results["time"], "deterministic" if twin else "paths"
    distances, energies = (
        np.atleast_2d(results[f"{group}/{name}"]) for name in ("start_distance", "kinetic_energy")
    )
    fitted = _window(distances, 2 * energies, results.ledger.settings.solver.tolerance)
    rate, window = NOTHING, (math.nan, math.nan)
    if len(distances) and len(time[fitted]) > 1:
        slopes = _slopes(time[fitted], np.log(distances[:, fitted]))
        window = float(time[fitted][0]), float(time[fitted][-1])
        rate = Estimate.exact(slopes[0]) if twin else Estimate.mean(results["paths/sample"], slopes)

    mean = distances[0] if twin else results["moments/start_distance/mean"]
    energy = results.twin("kinetic_energy") if twin else results.estimate("kinetic_energy").value
    goal = FORGOTTEN**2 * 2 * energy
    remembered = len(mean) - _first(~(mean <= goal)[::-1])
    found = Forgetting(rate, window, math.nan, False)
    if found.sign > 0 or not mean[0] > 0:
        return found
    if remembered < len(mean):
        # Two starts that were close to begin with say nothing of the time that forgetting takes.
        return replace(found, burn_in=float(time[remembered])) if remembered else found
    if found.sign < 0 and goal > 0:
        burn_in = time[-1] + math.log(goal / mean[-1]) / rate.value
        return replace(found, burn_in=float(burn_in), extrapolated=True)
    return found
