"""The paper's fluid: S(A) = ν (κ + |A|²)^((p−2)/2) A."""

from ufl.core.expr import Expr


def power_law(square: Expr, p: Expr, kappa: Expr, viscosity: Expr) -> Expr:
    return viscosity * (kappa + square) ** ((p - 2) / 2)
