"""Kraichnan's transport noise: solenoidal Fourier modes whose shells have a power law's energy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.formula import COORDINATES, Formula


class Wave(list[Formula]):
    """The components of one of these modes, which is known to have no divergence."""


def wave_vectors(wavenumbers: Sequence[float], dimension: int) -> np.ndarray:
    """The whole vectors k with |k| between the two wavenumbers, one of each pair ±k."""
    low, high = wavenumbers
    every = itertools.product(range(-int(high), int(high) + 1), repeat=dimension)
    chosen = [k for k in every if k > (0,) * dimension and low <= math.hypot(*k) <= high]
    return np.reshape(sorted(chosen, key=lambda k: math.hypot(*k)), (-1, dimension))


def _across(k: np.ndarray) -> list[np.ndarray]:
    """Unit vectors at right angles to k, and to each other."""
    if len(k) == 2:
        return [np.array([-k[1], k[0]]) / np.linalg.norm(k)]
    first = np.cross(k, np.eye(3)[np.abs(k).argmin()])
    return [e / np.linalg.norm(e) for e in (first, np.cross(k, first))]


def kraichnan_modes(
    wavenumbers: Sequence[float], slope: float, diffusivity: float, lengths: np.ndarray
) -> list[list[Formula]]:
    """a e cos(2πk·x/L) and a e sin(2πk·x/L), for each of the `wave_vectors` and each e across it.

    The trace of ½ Σ σ ⊗ σ is the dimension times the diffusivity.
    """
    dimension, whole = len(lengths), wave_vectors(wavenumbers, len(lengths))
    if not len(whole):
        raise InputError("wavenumbers", "no whole vector has a length between the two")
    if not abs(slope) <= 20:
        raise InputError("slope", f"{slope:g} is not between −20 and 20")
    if not 0 <= diffusivity < math.inf:
        raise InputError("diffusivity", f"{diffusivity:g} is not a finite number of 0 or more")
    # A shell has about |k|^(dimension − 1) vectors.
    energies = np.linalg.norm(whole, axis=1) ** (1 - dimension - slope)
    energies *= 2 * dimension * diffusivity / ((dimension - 1) * energies.sum())
    modes: list[list[Formula]] = []
    for k, amplitude in zip(2 * np.pi * whole / lengths, np.sqrt(energies), strict=True):
        phase = " + ".join(f"{k_i:.17g}*{x}" for k_i, x in zip(k, COORDINATES, strict=False))
        for e, wave in itertools.product(_across(k), ("cos", "sin")):
            texts = (f"{amplitude * e_i:.17g} * {wave}({phase})" for e_i in e)
            modes.append(Wave(Formula.parse(text, COORDINATES) for text in texts))
    return modes
