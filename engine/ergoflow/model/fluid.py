"""A generalised Newtonian fluid, and all that follows from its viscosity.

The paper's fluid: S(A) = ν (κ + |A|²)^((p−2)/2) A.

A fluid whose viscosity μ is a user's formula in shear = √2 |A|, with S(A) = 2μ A.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np
import ufl
from firedrake import Constant
from ufl import diff, inner, max_value, sqrt, variable
from ufl.core.expr import Expr

from ergoflow.job.formula import Formula, Tree
from ergoflow.model.translation import evaluate

# Below these values of |A|², a viscosity or its slope could overflow. S(0) is still 0.
LEAST_SQUARE, LEAST_IN_TANGENT = 1e-280, 1e-200

Law = Callable[..., Expr]  # ν, from |A|² and the fluid's numbers


def tangent_square(A: Expr, floor: Expr) -> Expr:
    """|A|², as a tangent sees it."""
    return max_value(max_value(inner(A, A), floor**2), LEAST_IN_TANGENT)


class Fluid:
    """S(A) = ν(|A|²) A, with |A| the Frobenius norm.

    The numbers are constants of UFL, so that all fluids of one law share their compiled kernels.
    """

    def __init__(self, law: Law, numbers: Sequence[float]) -> None:
        self._law, self.numbers = law, [Constant(number) for number in numbers]
        slopes = evaluate(self.slope, np.logspace(-20, 20, 81))
        self.linear = not slopes.any()
        self.thinning = bool((slopes < 0).any())
        # Whether freezing the viscosity converges. Where it does, it is the better start.
        self.picard_contracts = bool((slopes <= 0.5 + 1e-12).all())
        self.typical_viscosity = float(evaluate(self.viscosity, np.ones(1))[0])

    def viscosity(self, square: Expr) -> Expr:
        return self._law(square, *self.numbers)

    def slope(self, square: Expr) -> Expr:
        """d log ν / d log |A|², which is above −½ since the stress grows with the strain."""
        square = variable(square)
        viscosity = self.viscosity(square)
        return square * diff(viscosity, square) / max_value(viscosity, 1e-300)

    def stress(self, A: Expr) -> Expr:
        return self.viscosity(max_value(inner(A, A), LEAST_SQUARE)) * A

    def tangent(self, A: Expr, dual: Expr, floor: Expr, H: Expr) -> Expr:
        """S′(A) H if `dual` is S(A) and `floor` is zero.

        For a thinning fluid, Newton's method overshoots where S is flat. It does not if the stress
        is an unknown of its own, `dual` (Chan, Golub and Mulet's primal-dual method); zero gives
        Picard's iteration. A strain of `floor` keeps the tangent regular in fluid at rest.
        """
        square = tangent_square(A, floor)
        viscosity, direction = self.viscosity(square), A / sqrt(square)
        bounded = dual / max_value(viscosity * sqrt(square), sqrt(inner(dual, dual)) + 1e-280)
        mixed = bounded * inner(direction, H) + direction * inner(bounded, H)
        return viscosity * (H + self.slope(square) * mixed)

    def natural(self, A: np.ndarray) -> np.ndarray:
        """V(A) = √ν A, so that |V(A)|² = S(A):A, for A as [i, j, ...]."""
        square = np.maximum((A * A).sum(axis=(0, 1)), LEAST_SQUARE)
        return np.sqrt(evaluate(self.viscosity, square)) * A


def power_law(square: Expr, p: Expr, kappa: Expr, viscosity: Expr) -> Expr:
    return viscosity * (kappa + square) ** ((p - 2) / 2)


OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "-": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "exp": ufl.exp,
    "log": ufl.ln,
    "sqrt": ufl.sqrt,
    "min": ufl.min_value,
    "max": ufl.max_value,
}


@cache
def formula_law(formula: Formula, parameters: tuple[str, ...]) -> Law:
    """Its numbers are the least shear that the formula is given, and then the parameters."""

    def law(square: Expr, least_shear: Expr, *numbers: Expr) -> Expr:
        variables = dict(zip(parameters, numbers, strict=True))
        variables["shear"] = ufl.sqrt(ufl.max_value(2 * square, least_shear**2))

        def build(tree: Tree) -> Expr:
            if isinstance(tree, tuple):
                return OPERATIONS[tree[0]](*map(build, tree[1:]))
            return variables[tree] if isinstance(tree, str) else ufl.as_ufl(tree)

        return 2 * build(formula.tree)

    return law
