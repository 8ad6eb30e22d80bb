"""The stress as a function of the strain rate."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from ufl import conditional, inner, max_value, sqrt
from ufl.core.expr import Expr


@dataclass(frozen=True)
class PowerLaw:
    """S(A) = ν (κ + |A|²)^((p−2)/2) A, with |A| the Frobenius norm.

    batched/power_law.h is the same law for the batched stepper.
    """

    p: float
    kappa: float
    viscosity: float

    @property
    def linear(self) -> bool:
        return self.p == 2

    @property
    def thinning(self) -> bool:
        return self.p < 2

    @property
    def picard_contracts(self) -> bool:
        """Whether freezing the viscosity converges; where it does, it is the better start."""
        return self.p <= 3

    @property
    def parameters(self) -> np.ndarray:
        return np.array([self.p, self.kappa, self.viscosity])

    @staticmethod
    def stress(parameters: fd.Constant, A: Expr) -> Expr:
        p, kappa, viscosity = parameters
        s = kappa + inner(A, A)
        # With κ = 0 and p < 2, fluid at rest would give ∞ · 0 where S(0) = 0.
        return viscosity * conditional(s > 1e-280, s, 1) ** ((p - 2) / 2) * A

    @staticmethod
    def tangent(parameters: fd.Constant, A: Expr, dual: Expr, floor: Expr, H: Expr) -> Expr:
        """S′(A) H if `dual` is S(A) and `floor` is zero.

        For p < 2, Newton's method overshoots where S is flat. It does not if the stress is an
        unknown of its own, `dual` (Chan, Golub and Mulet's primal-dual method); zero gives
        Picard's iteration. A strain of `floor` keeps the tangent finite where κ = 0 and A = 0.
        """
        p, kappa, viscosity = parameters
        s = max_value(max_value(kappa + inner(A, A), floor**2), 1e-280)
        mu = viscosity * s ** ((p - 2) / 2)
        direction = A / sqrt(s)
        bounded = dual / max_value(mu * sqrt(s), sqrt(inner(dual, dual)) + 1e-280)
        mixed = bounded * inner(direction, H) + direction * inner(bounded, H)
        return mu * (H + (p - 2) / 2 * mixed)

    def natural(self, strain: np.ndarray) -> np.ndarray:
        """V(A) = √ν (κ + |A|²)^((p−2)/4) A, so that |V(A)|² = S(A):A, for A as [i, j, ...]."""
        s = self.kappa + (strain * strain).sum(axis=(0, 1))
        return np.sqrt(self.viscosity) * np.where(s > 0, s, 1) ** ((self.p - 2) / 4) * strain
