"""Shear flows on a torus, whose stationary laws are known in closed form.

The velocity is (Σ a_j(t) sin(k_j y + φ_j), 0), and each amplitude follows its own equation,

    da = (F + P sin ωt − λa) dt + s dB + c a ∘ dW,    λ = μk².
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bank.problem import SCHEMES, Problem, log_uniform, one_of, plan

QUANTILE = 0.9


@dataclass(frozen=True)
class Wave:
    """One amplitude's equation, by the letters above. With c > 0, P must be 0."""

    k: float
    phase: float
    rate: float  # λ
    F: float
    s: float = 0
    c: float = 0
    P: float = 0
    omega: float = 0

    @property
    def shape(self):
        return f"sin({self.k} * y + {self.phase})"

    @property
    def mean(self):
        return self.F / (self.rate - self.c**2 / 2)

    @property
    def mean_square(self):
        if self.c**2 >= self.rate:
            return math.inf
        swing = self.P**2 / (self.rate**2 + self.omega**2) / 2
        return (self.F * self.mean + self.s**2 / 2) / (self.rate - self.c**2) + swing


def _wave(chance, length=1, number=1, **terms):
    """Return a wave with `number` periods in the torus's length. One of length 1 has the rate 1."""
    k = 2 * math.pi * number / length
    return Wave(k, chance.uniform(0, 2 * math.pi), (number / length) ** 2, **terms)


def _problem(chance, waves, end, steps, samples, length=1, cells=None, scheme="auto"):
    probe = [chance.uniform(0, 1), chance.uniform(0, length)]
    forces = (f"({w.F} + {w.P} * sin({w.omega} * t))" if w.P else f"{w.F}" for w in waves)
    job = plan(chance, end, steps, samples) | {
        "mesh.cells": [3, cells or one_of(chance, 3, 4, 5)],
        "mesh.size": [1, length],
        "mesh.periodic": True,
        "fluid.p": 2,
        "fluid.viscosity": 2 / (2 * math.pi) ** 2,
        "flow.force": [
            " + ".join(f"{f} * {w.shape}" for f, w in zip(forces, waves, strict=True)),
            0,
        ],
        "flow.additive_noise": [[f"{w.s} * {w.shape}", 0] for w in waves if w.s],
        "flow.multiplicative_noise": [waves[0].c] if waves[0].c else [],
        "observe.probes": [probe],
    }
    if scheme != "auto":
        job["time.scheme"] = scheme
    at_probe = np.array([math.sin(w.k * probe[1] + w.phase) for w in waves])
    means, squares = np.array([(w.mean, w.mean_square) for w in waves]).T
    u = "probe_velocity[0,0]"
    truths = {
        ("kinetic_energy", "mean"): length / 4 * squares.sum(),
        ("dissipation", "mean"): length / 2 * squares @ [w.rate for w in waves],
        (u, "mean"): at_probe @ means,
    }
    if any(w.s or w.c or w.P for w in waves):
        truths[u, "standard_deviation"] = spread = math.sqrt(at_probe**2 @ (squares - means**2))
    if any(w.s for w in waves) and not any(w.c or w.P for w in waves):  # The law is Gaussian.
        truths[u, QUANTILE] = stats.norm.ppf(QUANTILE, at_probe @ means, spread)
        variances = squares - means**2
        of_squares = 4 * means**2 * variances + 2 * variances**2
        truths["kinetic_energy", "standard_deviation"] = length / 4 * math.sqrt(of_squares.sum())
        if len(waves) == 1:
            quantile = stats.ncx2.ppf(QUANTILE, 1, means[0] ** 2 / variances[0])
            truths["kinetic_energy", QUANTILE] = length / 4 * variances[0] * quantile
    return Problem(job, truths)


def _settled(chance, waves, samples):
    """Return a run of 16 to 48 times the relaxation time, whose longest step is about ¼ of that."""
    end = log_uniform(chance, 16, 48)
    steps = 32 * max(round(end / 32 / log_uniform(chance, 1 / 8, 1 / 2)), 1)
    return _problem(chance, waves, end, steps, samples, scheme=one_of(chance, "auto", *SCHEMES))


def additive(chance):
    wave = _wave(chance, F=1, s=log_uniform(chance, 0.02, 2))
    return _settled(chance, [wave], one_of(chance, 16, 32))


def light_tails(chance):
    """The energy has a finite variance for c² < ½, and here a finite fourth moment too."""
    wave = _wave(chance, F=1, c=chance.uniform(0.1, 0.5), s=one_of(chance, 0, 0.3))
    return _settled(chance, [wave], one_of(chance, 16, 32))


def heavy_tails(chance):
    """The energy's variance is infinite for c > 0.71, and its mean for c > 1."""
    return _settled(
        chance, [_wave(chance, F=1, c=chance.uniform(0.6, 1.2))], one_of(chance, 16, 32)
    )


def periodic(chance):
    """The window holds 3 to 12 periods, and no whole number of them."""
    end, periods = log_uniform(chance, 16, 32), log_uniform(chance, 3, 12)
    omega, noisy = 2 * math.pi * periods / (end / 2), chance.random() < 0.4
    swing = log_uniform(chance, 0.1, 1.5) * math.hypot(1, omega)
    wave = _wave(chance, F=1, P=swing, omega=omega, s=noisy * log_uniform(chance, 0.02, 0.3))
    return _problem(chance, [wave], end, 32 * math.ceil(periods), 16 if noisy else 1)


def two_time_scales(chance):
    """A short wave has settled or nearly so, while a long one is 9 to 64 times slower."""
    length, noisy = one_of(chance, 3, 4, 6, 8), chance.random() < 0.4
    fast = _wave(chance, length, length, F=1, s=noisy * log_uniform(chance, 0.003, 0.1))
    slow = _wave(chance, length, 1, F=log_uniform(chance, 0.05, 2) / length**2)
    end = log_uniform(chance, 6, 12 * length**2)
    steps = 32 * math.ceil(end / 48)
    return _problem(chance, [fast, slow], end, steps, 16 if noisy else 1, length, 3 * length)


def short_run(chance):
    """The whole run lasts from half of the relaxation time to ten times as much."""
    wave = _wave(chance, F=one_of(chance, 0, 1), s=log_uniform(chance, 0.1, 2))
    return _problem(chance, [wave], log_uniform(chance, 0.5, 10), 32, one_of(chance, 8, 16, 32))
