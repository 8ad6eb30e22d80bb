"""The noise's exact flow as a Chebyshev series, for any number of modes on any mesh.

The split scheme needs exp(L) u, where L u is the solenoidal projection of Σ_k noise_k(u, ·) ΔW_k.
For any z > 0, and with Bessel's functions J_k,

    exp(L) u = J₀(z) φ₀ + 2 Σ J_k(z) φ_k,   φ₀ = u,   φ₁ = L u/z,   φ_(k+1) = 2 L φ_k/z + φ_(k−1).

If z ≥ ‖L‖ and L is skew, the φ_k stay bounded, and a little over z terms are enough. The
projection's multipliers follow the same recurrence. The parts that do not depend on u, namely the
boundary values and additive noise, belong to φ₀, φ₂, … alone.

This file chooses z, the coefficients and the precision. Each solver brings its own `Recurrence` for
the φ_k.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ergoflow.solvers.interfaces import NoiseResult
from ergoflow.solvers.system import System

MAX_ANGLE = 20_000  # radians in half a step; beyond this, the step fails
MAX_TRIES = 6  # each with a larger z
KRYLOV_VECTORS = 30  # to estimate ‖L‖
TAIL = 0.01  # the last coefficient, as a share of the tolerance
ROUNDING_SHARE = 0.4  # of the tolerance, for the rounding of one sum in single precision
TRIAL_ANGLE = 150  # radians, in the sums that measure this rounding
LEAST_SHARED_ANGLE = 50  # radians in floats, for a flow to be shared between the two precisions


class Sums(NamedTuple):
    """The sums of the series. In a lane without terms, the totals are the velocity itself."""

    totals: np.ndarray  # [sum, velocity, lane]
    multiplier: np.ndarray  # of the first sum
    growth: np.ndarray  # the largest |φ_k|, as a multiple of max(|φ₀|, |φ₁|)


class Recurrence(Protocol):
    """A solver's way to compute the φ_k and add them up."""

    project: Callable[[np.ndarray], np.ndarray]  # solves with the mass saddle matrix, for one lane

    def row_sums(self, dW: np.ndarray) -> np.ndarray:
        """Return, for each lane, the largest Σ_j |N_ij| / M_ii of its noise N = Σ_k ΔW_k N_k."""

    def sum(
        self, velocity: np.ndarray, dW: np.ndarray, coefficients: np.ndarray, terms: np.ndarray
    ) -> Sums:
        """Add up Σ c_k φ_k over each lane's number of terms, for z = 1 and c as [k, sum, lane]."""


class NoiseSeries:
    """A `NoiseFlow` that sums the series. A lane's z and terms follow from its own ΔW alone.

    `rounded` is a quicker recurrence in single precision. A lane takes it for as many terms as a
    trial says that their rounding stays well within the tolerance.
    """

    def __init__(
        self,
        system: System,
        recurrence: Recurrence,
        tolerance: float,
        rounded: Recurrence | None = None,
    ) -> None:
        self._recurrence, self._tolerance, self._rounded = recurrence, tolerance, rounded
        self._pressures, self._growth_rates = len(system.pair.pressure.index), system.growth_rates
        self._acting = system.acting
        # Row sums are cheap and follow ‖L‖ closely, so a few trial ΔW give the ratio of the two.
        modes = system.flow.stratonovich_modes
        trials = np.cos(np.outer(np.arange(1, modes + 1) ** 2, [1, 2, 3])) if modes > 1 else [[1.0]]
        dW = np.array(trials)[:modes]
        norms = [_norm_of_noise(system, recurrence, increments) for increments in dW.T]
        row_sums = recurrence.row_sums(dW)
        ratios = norms / np.maximum(row_sums, 1e-300)
        self._ratio = max(ratios.max() * (1.1 if modes > 1 else 1.02), 0.01)
        self._only_row_sum = row_sums[0] if modes == 1 else None  # for ΔW = 1
        self._most_rounded_terms = 0.0
        # Additive noise, or a mode that grows, can make the terms far larger than their sum.
        if rounded and not (len(system.sources) or self._growth_rates.any()):
            self._most_rounded_terms = self._terms_for_floats(system, rounded, dW[:, :1])

    @np.errstate(all="ignore")  # if floats lack the range, the errors are NaN
    def _terms_for_floats(self, system: System, rounded: Recurrence, dW: np.ndarray) -> float:
        """Measure how many terms may be summed in floats, on the two fields that round worst.

        One is rough. The other is the noise's own field, which the noise hardly moves, so that all
        terms err in the same way.
        """
        pair, unknowns = system.pair, system.unknowns
        points = system.flow.grid.velocity_nodes.points.ravel()[pair.velocity.index]
        own_load = unknowns.multiply(system.noise_matrix(dW[:, 0]), points)  # (σ·∇)x = σ
        free = (
            _rough_field(system, self._recurrence),
            _projected(system, self._recurrence, own_load),
        )
        fields = np.zeros((pair.velocity.owned, 2))
        unknowns.of_velocity.prolong(np.stack(free, axis=1), fields)
        scaled = np.repeat(dW / self._z(dW), 2, axis=1)
        coefficients, terms = self._coefficients(np.full(2, TRIAL_ANGLE), with_mean=False)
        exact, quick = (
            recurrence.sum(fields, scaled, coefficients, terms).totals[0]
            for recurrence in (self._recurrence, rounded)
        )
        mass = pair.on_components(pair.mass.data)
        errors, sizes = (np.sqrt((x * (mass @ x)).sum(axis=0)) for x in (quick - exact, fields))
        room = ROUNDING_SHARE * self._tolerance / np.max(errors / sizes)
        # The error grows at least in step with the terms, and at most as their square.
        return float(np.nan_to_num(terms[0] * np.minimum(room, np.sqrt(room)), posinf=0))

    def _z(self, dW: np.ndarray) -> np.ndarray:
        """Return each lane's first z, which is a little more than ‖L‖."""
        if self._only_row_sum is None:
            row_sums = self._recurrence.row_sums(dW)
        else:
            row_sums = self._only_row_sum * np.abs(dW[0])
        z = np.maximum(self._ratio * row_sums, 0.1)
        if self._growth_rates.any():  # a mode that grows at the rate λ has φ_k of exp(kλ/z)
            z += 1 + 2 * sum(
                rate * np.abs(h)
                for rate, h in zip(self._growth_rates, dW[self._acting], strict=True)
            )
        return z

    def _coefficients(self, z: np.ndarray, with_mean: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients as [k, sum, lane], and the number of terms that each lane needs.

        `with_mean` adds those of the flow's mean over s from 0 to 1, which fall off sooner.
        """
        bessel = _bessel(z)
        sums, k = [bessel], np.arange(len(bessel))[:, None]
        if with_mean:  # of J_k(sz) over s, which is 2 (J_(k+1) + J_(k+3) + …)/z
            sums.append(mean := np.zeros_like(bessel))
            for parity in (0, 1):
                mean[parity:-1:2] = 2 * bessel[parity + 1 :: 2][::-1].cumsum(axis=0)[::-1] / z
        coefficients = np.stack(sums, axis=1)
        coefficients[1:] *= 2
        negligible = (k > z) & (np.abs(coefficients[:, 0]) < TAIL * self._tolerance)
        return coefficients, negligible.argmax(axis=0) + 1

    def carry(
        self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray, with_mean: bool = False
    ) -> NoiseResult:
        """Take as much of each lane's flow in floats as rounding allows, and then the rest."""
        most = self._most_rounded_terms
        angle = most - 7 * np.cbrt(most)  # whose series has a little fewer terms
        share = np.where(live, np.minimum(angle / self._z(dW), 1), 1)
        # A second series has a tail of its own, which a short first one would not pay for.
        if angle < LEAST_SHARED_ANGLE or (share == 1).all():
            return self._sum(velocity, dW, live, with_mean, most)
        first = self._sum(velocity, share * dW, live, with_mean, most)
        rest = self._sum(first.velocity, (1 - share) * dW, first.solved, with_mean, 0)
        mean = None
        if first.mean is not None and rest.mean is not None:
            mean = share * first.mean + (1 - share) * rest.mean
        return NoiseResult(rest.velocity, first.multiplier + rest.multiplier, rest.solved, mean)

    def _sum(
        self,
        velocity: np.ndarray,
        dW: np.ndarray,
        live: np.ndarray,
        with_mean: bool,
        most_rounded_terms: float,
    ) -> NoiseResult:
        """Sum the series in each lane that has noise, and again with a larger z where it grew."""
        z, pending, solved = self._z(dW), live & dW.any(axis=0), live & ~dW.any(axis=0)
        totals = np.broadcast_to(velocity, (1 + with_mean, *velocity.shape))
        multiplier = np.zeros((self._pressures, len(live)))
        for _ in range(MAX_TRIES):
            pending &= z < MAX_ANGLE
            if not pending.any():
                break
            coefficients, terms = self._coefficients(np.where(pending, z, 0.1), with_mean)
            short = terms <= most_rounded_terms
            for recurrence, lanes in ((self._rounded, short), (self._recurrence, ~short)):
                if recurrence and (lanes := lanes & pending).any():
                    sums = recurrence.sum(velocity, dW / z, coefficients, terms * lanes)
                    # With too small a z the φ_k grow, and then the last terms are not negligible.
                    good = lanes & (sums.growth < np.maximum(0.3 / TAIL, terms))
                    totals = np.where(good, sums.totals, totals)
                    multiplier = np.where(good, sums.multiplier, multiplier)
                    solved, pending = solved | good, pending & ~good
            z = 1.5 * z
        return NoiseResult(totals[0], multiplier, solved, totals[1] if with_mean else None)


def _bessel(z: np.ndarray) -> np.ndarray:
    """Return J_k(z) as [k, lane], for every k until they are below rounding.

    This is Miller's backward recurrence, which is many times quicker than SciPy's function. Each
    lane starts from its own last k, so that its bits do not depend on the others.
    """
    last = (z + 14 * np.cbrt(z) + 14).astype(int)
    values = np.zeros((last.max() + 2, len(z)))
    values[last, np.arange(len(z))] = 1
    factors = 2 * np.arange(len(values))[:, None] / z
    for k in range(last.max(), 0, -1):
        values[k - 1] += factors[k] * values[k] - values[k + 1]
    return values / (2 * values[::2].cumsum(axis=0)[-1] - values[0])  # J₀ + 2 (J₂ + J₄ + …) = 1


def _projected(system: System, recurrence: Recurrence, load: np.ndarray) -> np.ndarray:
    """Return the free velocities of the solenoidal field that has this load."""
    return recurrence.project(np.pad(load, (0, system.unknowns.size - len(load))))[: len(load)]


def _rough_field(system: System, recurrence: Recurrence) -> np.ndarray:
    """Return a solenoidal field that contains every eigenvector, the same on any partition."""
    numbers = system.pair.velocity.index[system.unknowns.free].astype(float)
    return _projected(system, recurrence, np.sin(numbers**2))


def _norm_of_noise(system: System, recurrence: Recurrence, dW: np.ndarray) -> float:
    """Estimate ‖L‖ from below, by Arnoldi's method."""
    pair, unknowns = system.pair, system.unknowns
    noise, mass = system.noise_matrix(dW), pair.mass.data

    def times(entries: np.ndarray, x: np.ndarray) -> np.ndarray:
        owned = unknowns.of_velocity.prolong(x, np.zeros(pair.velocity.owned))
        return unknowns.multiply(entries, pair.all_ranks(owned))

    x = _rough_field(system, recurrence)
    basis, least = np.zeros((KRYLOV_VECTORS, len(x))), 0.0
    hessenberg = np.zeros((KRYLOV_VECTORS + 1, KRYLOV_VECTORS + 1))
    for k in range(KRYLOV_VECTORS):
        hessenberg[k, k] = length = np.sqrt(max(pair.total(float(x @ times(mass, x))), 0))
        if not length > least:
            break
        basis[k] = x / length
        x = _projected(system, recurrence, times(noise, basis[k]))
        hessenberg[:-1, k + 1] = overlaps = pair.total(basis @ times(mass, x))
        x, least = x - overlaps @ basis, 1e-6 * np.abs(hessenberg[:, 1:]).max()
    return float(np.linalg.norm(np.nan_to_num(hessenberg[:, 1:]), 2))
