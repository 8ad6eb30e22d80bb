"""The term that a nonconforming element adds to the stress: γ Σ_F ∫_F S([m] ⊗ n / h) : [ξ] ⊗ n.

Since |a ⊗ n| = |a|, that is γ Σ_F ∫_F ν(|a|²) a·[ξ], with a = [m]/h in the place of a strain.
"""

import numpy as np
from scipy import sparse

from ergoflow.model.fluid import LEAST_IN_TANGENT, LEAST_SQUARE, Fluid
from ergoflow.model.translation import evaluate
from ergoflow.solvers.iteration import Tangent
from ergoflow.spaces.jumps import Jumps


def _square(a: np.ndarray) -> np.ndarray:
    return (a * a).sum(axis=-1, keepdims=True)


class Penalty:
    def __init__(self, jumps: Jumps, fluid: Fluid, gamma: float) -> None:
        self._jumps, self._fluid, self._gamma = jumps, fluid, gamma
        self.data = jumps.of_data(0)
        self._a = self._stress = np.zeros(jumps.shape)
        # Where the last tangent was taken: a, the stress, and the tangent itself.
        self._linearised = self._a, self._a, np.zeros((*jumps.shape, 1))

    def step(self, start: float, end: float) -> None:
        """Take the midpoint's boundary values, if they depend on time."""
        self.data = (self._jumps.of_data(start) + self._jumps.of_data(end)) / 2

    def forces(self, whole: np.ndarray) -> np.ndarray:
        """The term's vector on this rank, at an m in the order of a matrix's columns."""
        self._a = a = self._jumps(whole) - self.data
        self._stress = evaluate(self._fluid.viscosity, _square(a).clip(min=LEAST_SQUARE)) * a
        return self._gamma * self._jumps.tested(self._stress)

    @property
    def dissipation(self) -> float:
        """This rank's part, at the m of the last `forces`."""
        weights = self._gamma * self._jumps.weights * self._jumps.counted
        return float(weights @ (self._stress * self._a).sum(axis=(1, 2)))

    def tangent(self, kind: Tangent, floor: float) -> sparse.csr_array:
        """As `Fluid.tangent` has it, at the m of the last `forces`."""
        a, dual = self._a, self._stress * (kind == Tangent.NEWTON)
        if kind == Tangent.PRIMAL_DUAL:
            before, stress, tensors = self._linearised
            dual = stress + (tensors * (a - before)[..., None, :]).sum(axis=-1)
        square = _square(a).clip(min=max(floor**2, LEAST_IN_TANGENT))
        viscosity, slope = (evaluate(f, square) for f in (self._fluid.viscosity, self._fluid.slope))
        bounded = dual / np.maximum(viscosity * np.sqrt(square), np.sqrt(_square(dual)) + 1e-280)
        mixed = (slope * bounded)[..., None] * (a / np.sqrt(square))[..., None, :]
        tensors = viscosity[..., None] * (np.eye(a.shape[-1]) + mixed + mixed.swapaxes(-1, -2))
        self._linearised = a, self._stress, tensors
        return self._jumps.bilinear(self._gamma * tensors)
