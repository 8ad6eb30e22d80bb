"""The noise's exact flow as a Chebyshev series, for any number of modes on any mesh.

The split scheme needs exp(L) u, where L u is the solenoidal projection of Σ_k noise_k(u, ·) ΔW_k.
For any z > 0, and with Bessel's functions J_k,

    exp(L) u = J₀(z) φ₀ + 2 Σ J_k(z) φ_k,   φ₀ = u,   φ₁ = L u/z,   φ_(k+1) = 2 L φ_k/z + φ_(k−1).

If z ≥ ‖L‖ and L is skew, the φ_k stay bounded, and a little over z terms are enough. The
projection's multipliers follow the same recurrence. The parts that do not depend on u, namely the
boundary values and additive noise, belong to φ₀, φ₂, … alone.

This file chooses z and the coefficients. Each solver brings its own `Recurrence` for the φ_k.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import jv

from ergoflow.solvers.interfaces import NoiseResult
from ergoflow.solvers.system import System

MAX_ANGLE = 20_000  # radians in half a step; beyond this, the step fails
MAX_TRIES = 6  # each with a larger z
KRYLOV_VECTORS = 30  # to estimate ‖L‖
TAIL = 0.01  # the last coefficient, as a share of the tolerance


class Recurrence(Protocol):
    """A solver's way to compute the φ_k and add them up."""

    project: Callable[[np.ndarray], np.ndarray]  # solves with the mass saddle matrix, for one lane

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        """Return, for each lane, the largest Σ_j |N_ij| / M_ii of its noise N = Σ_k ΔW_k N_k."""

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add up Σ c_k φ_k over each lane's number of terms, for z = 1 and c as [k, lane].

        Return the velocity, the multiplier, and the growth: the largest |φ_k| as a multiple of
        max(|φ₀|, |φ₁|).
        """


class NoiseSeries:
    """A `NoiseFlow` that sums the series. A lane's z and terms follow from its own ΔW alone."""

    def __init__(self, system: System, recurrence: Recurrence, tolerance: float) -> None:
        self._recurrence, self._tolerance = recurrence, tolerance
        self._pressures, self._growth_rates = len(system.pair.pressure.index), system.growth_rates
        self._acting = system.acting
        # Row sums are cheap and follow ‖L‖ closely, so a few trial ΔW give the ratio of the two.
        modes = system.flow.stratonovich_modes
        trials = np.cos(np.outer(np.arange(1, modes + 1) ** 2, [1, 2, 3])) if modes > 1 else [[1.0]]
        dW = np.array(trials)[:modes]
        norms = [_norm_of_noise(system, recurrence, increments) for increments in dW.T]
        ratios = norms / np.maximum(recurrence.row_sums(dW), 1e-300)
        self._ratio = max(ratios.max() * (1.1 if modes > 1 else 1.02), 0.01)

    def _coefficients(self, z: np.ndarray, mean: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients as [k, lane], and the number of terms that each lane needs.

        With `mean`, they are those of the flow's mean over s from 0 to 1.
        """
        k = np.arange(int(z.max() + 14 * np.cbrt(z.max()) + 16))[:, None]
        bessel = jv(k, z)
        if mean:  # of J_k(sz) over s, which is 2 (J_(k+1) + J_(k+3) + …)/z
            later = jv(k + 1, z) * (k < z + 14 * np.cbrt(z) + 14)
            for parity in (0, 1):
                bessel[parity::2] = 2 * later[parity::2][::-1].cumsum(axis=0)[::-1] / z
        coefficients = np.where(k > 0, 2, 1) * bessel
        negligible = (k > z) & (np.abs(coefficients) < TAIL * self._tolerance)
        return coefficients, negligible.argmax(axis=0) + 1

    def carry(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> NoiseResult:
        return self._sum(velocity, dW, live, mean=False)

    def mean(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> np.ndarray:
        return self._sum(velocity, dW, live, mean=True).velocity

    def _sum(
        self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray, mean: bool
    ) -> NoiseResult:
        """Sum the series in each lane that has noise, and again with a larger z where it grew."""
        z = np.maximum(self._ratio * self._recurrence.row_sums(dW), 0.1)
        if self._growth_rates.any():  # a mode that grows at the rate λ has φ_k of exp(kλ/z)
            z += 1 + 2 * sum(
                rate * np.abs(h)
                for rate, h in zip(self._growth_rates, dW[self._acting], strict=True)
            )
        pending, solved = live & dW.any(axis=0), live & ~dW.any(axis=0)
        carried, multiplier = velocity, np.zeros((self._pressures, len(live)))
        for _ in range(MAX_TRIES):
            pending &= z < MAX_ANGLE
            if not pending.any():
                break
            coefficients, terms = self._coefficients(np.where(pending, z, 0.1), mean)
            field, gained, growth = self._recurrence.sum(
                velocity, dW / z, coefficients, terms * pending
            )
            # With too small a z the φ_k grow, and then the last terms are not negligible.
            good = pending & (growth < np.maximum(0.3 / TAIL, terms))
            carried, multiplier = np.where(good, field, carried), np.where(good, gained, multiplier)
            solved, pending, z = solved | good, pending & ~good, 1.5 * z
        return NoiseResult(carried, multiplier, solved)


def _norm_of_noise(system: System, recurrence: Recurrence, dW: np.ndarray) -> float:
    """Estimate ‖L‖ from below, by Arnoldi's method."""
    pair, unknowns = system.pair, system.unknowns
    noise, mass = system.noise_matrix(dW), pair.mass.data

    def times(entries: np.ndarray, x: np.ndarray) -> np.ndarray:
        owned = unknowns.of_velocity.prolong(x, np.zeros(pair.velocity.owned))
        return unknowns.multiply(entries, pair.all_ranks(owned))

    def projected(load: np.ndarray) -> np.ndarray:
        return recurrence.project(np.pad(load, (0, unknowns.size - len(load))))[: len(load)]

    # This start is the same on any partition, and rough enough to hold every eigenvector.
    x = projected(np.sin(pair.velocity.index[unknowns.free].astype(float) ** 2))
    basis, least = np.zeros((KRYLOV_VECTORS, len(x))), 0.0
    hessenberg = np.zeros((KRYLOV_VECTORS + 1, KRYLOV_VECTORS + 1))
    for k in range(KRYLOV_VECTORS):
        hessenberg[k, k] = length = np.sqrt(max(pair.total(float(x @ times(mass, x))), 0))
        if not length > least:
            break
        basis[k] = x / length
        x = projected(times(noise, basis[k]))
        hessenberg[:-1, k + 1] = overlaps = pair.total(basis @ times(mass, x))
        x, least = x - overlaps @ basis, 1e-6 * np.abs(hessenberg[:, 1:]).max()
    return float(np.linalg.norm(np.nan_to_num(hessenberg[:, 1:]), 2))
