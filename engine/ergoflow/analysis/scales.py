"""Find the size against which a quantity's errors and changes are judged.

A quantity's own size will not do: a force or a velocity that vanishes by symmetry is mere rounding,
which seems to drift and not to converge. So each is also given the size of its kind in that flow.
"""

import math
from typing import NamedTuple

import numpy as np

from ergoflow.analysis.estimates import mean_of, time_averages
from ergoflow.job.formula import COORDINATES, Formula
from ergoflow.job.schema import Settings
from ergoflow.mesh.simplicial import volumes
from ergoflow.store.results import ENERGY, CaseResults, Scalar

DISSIPATION = Scalar("dissipation")
SHARE = 0.1  # of the typical size of its kind, a quantity's scale has this much at least
SOLVER_ERROR = 100  # times the solver's tolerance, since the errors of many steps add up
# A loose tolerance seldom moves a mean by a tenth of itself. To ignore all changes up to the
# bound's far larger allowance would hide a slow drift.
ROUNDING, LOOSE_SHARE = 1e-6, 0.1


class Scale(NamedTuple):
    """A scale is a quantity's size, and the largest change of it that is put down to rounding."""

    size: float
    rounding: float


class Scales:
    """These are the scales of one case's quantities, from its flow's speed and stress."""

    def __init__(self, settings: Settings, case: CaseResults) -> None:
        self._case, corners, dimension = case, case.grid.mesh.corners, case.grid.dimension
        tolerance = max(settings.solver.tolerance, 1e-12)
        self._rounding = min(SOLVER_ERROR * tolerance, max(ROUNDING, LOOSE_SHARE * tolerance))
        # A bound allows so many times the rounding for the solver's error.
        self.allowance = SOLVER_ERROR * tolerance / self._rounding
        volume = float(volumes(corners).sum())
        length = volume ** (1 / dimension)
        energy, dissipation = (abs(mean_of(case, one).value) for one in (ENERGY, DISSIPATION))
        pressure = float(np.abs(case.field("pressure", "mean")).mean())
        # A fluid at rest under a pressure gradient moves by the pressure's rounding, and a rigid
        # motion dissipates only by that of the velocity.
        speed = max(math.sqrt(2 * energy / volume), 1e-6 * math.sqrt(pressure))
        dissipation = max(dissipation, 1e-6 * speed**2 * volume / case.case.end)
        stress = max(pressure, dissipation * length / (speed * volume) if speed else 0.0)
        # The size that each quantity has in this flow, unless it vanishes for a special reason.
        self._typical = {
            ENERGY.quantity: speed**2 * volume / 2,
            DISSIPATION.quantity: dissipation,
            "probe_velocity": speed,
            "probe_pressure": stress,
            "boundary_force": stress * length ** (dimension - 1),
            "boundary_torque": stress * volume,
        }
        sizes = {"pressure": stress} | dict.fromkeys("uvw", speed)
        for name, integrand in settings.observe.integrals.items():
            bound, centres = integrand.bound(case.case.values), corners.mean(axis=1)
            self._typical[name] = volume * _typical_value(bound, centres, sizes, speed / length)

    def of(self, scalar: Scalar) -> Scale:
        """Return a scalar's scale: the largest of its mean, its spread and its kind's share."""
        typical = self._typical.get(scalar.quantity, 0.0)
        size = max(time_averages(self._case, scalar).scale, SHARE * typical)
        return Scale(size, self._rounding * size)

    def cancellation(self, scalar: Scalar) -> float:
        """Return how many times its scale a scalar would be, if no parts of it cancelled."""
        size = self.of(scalar).size
        return max(1.0, self._typical.get(scalar.quantity, 0.0) / size) if size else 1.0


def _typical_value(
    integrand: Formula, points: np.ndarray, sizes: dict[str, float], gradient: float
) -> float:
    """Return the mean magnitude of an integrand over made-up flows of these sizes."""
    chance = np.random.default_rng(0)
    flow = {
        name: sizes.get(name, gradient) * chance.uniform(-1, 1, len(points))
        for name in sorted(integrand.variables)
    }
    values = np.atleast_1d(integrand(flow | dict(zip(COORDINATES, points.T, strict=False))))
    values = np.abs(values[np.isfinite(values)])
    # A few points must not count for much, where an integrand such as 1/u has a pole.
    return float(np.minimum(values, np.quantile(values, 0.9)).mean()) if values.size else 0.0
