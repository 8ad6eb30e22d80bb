"""A generalised Newtonian fluid, and everything that follows from its viscosity.

The stress is S(A) = ν(|A|²) A, for the strain rate A and its Frobenius norm |A|. A fluid is given
by ν alone: either the paper's power law, or a user's formula. `Fluid` derives the stress and its
derivative from it. `translate` turns ν from UFL into NumPy or C, so that it is written only once.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import diff, inner, max_value, sqrt, variable
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ergoflow.job.formula import Formula
from ergoflow.model.formulas import TRIGONOMETRIC, as_ufl

# Below these values of |A|², a viscosity or its slope could overflow. S(0) is still 0.
LEAST_SQUARE, LEAST_IN_TANGENT = 1e-280, 1e-200

# A law gives ν as UFL, from |A|² and the fluid's numbers.
ViscosityLaw = Callable[..., Expr]


class Fluid:
    """A viscosity law together with its numbers, such as p and κ.

    The numbers are constants of UFL, so that all fluids of one law share their compiled kernels.
    """

    def __init__(self, law: ViscosityLaw, numbers: Sequence[float]) -> None:
        self._law, self.numbers = law, [Constant(number) for number in numbers]
        slopes = evaluate(self.slope, np.logspace(-20, 20, 81))
        # A viscosity that goes in steps has no slope either.
        viscosities = evaluate(self.viscosity, np.logspace(-20, 20, 4001))
        self.linear = not slopes.any() and np.allclose(viscosities, viscosities[0], 1e-14, 0)
        self.thinning = bool((slopes < 0).any())
        # Picard's iteration freezes the viscosity. Where it converges, it is the better start.
        self.picard_contracts = bool((slopes <= 0.5 + 1e-12).all())
        self.typical_viscosity = float(evaluate(self.viscosity, np.ones(1))[0])

    def viscosity(self, square: Expr) -> Expr:
        """Return ν at |A|² = `square`."""
        return self._law(square, *self.numbers)

    def slope(self, square: Expr) -> Expr:
        """Return d log ν / d log |A|². It is above −½, since the stress grows with the strain."""
        square = variable(square)
        viscosity = self.viscosity(square)
        return square * diff(viscosity, square) / max_value(viscosity, 1e-300)

    def stress(self, A: Expr) -> Expr:
        """Return S(A)."""
        return self.viscosity(max_value(inner(A, A), LEAST_SQUARE)) * A

    def tangent(self, A: Expr, dual: Expr, floor: Expr, H: Expr) -> Expr:
        """Return the linearised stress in the direction H.

        This is Newton's S′(A) H if `dual` is S(A) and `floor` is zero, and Picard's ν H if `dual`
        is zero. For a thinning fluid, Newton's method overshoots where S is flat. It does not if
        `dual` is an unknown of its own, as in Chan, Golub and Mulet's primal-dual method. Strains
        below `floor` count as `floor`, which keeps the tangent regular in fluid at rest.
        """
        square = tangent_square(A, floor)
        viscosity, direction = self.viscosity(square), A / sqrt(square)
        bounded = dual / max_value(viscosity * sqrt(square), sqrt(inner(dual, dual)) + 1e-280)
        mixed = bounded * inner(direction, H) + direction * inner(bounded, H)
        return viscosity * (H + self.slope(square) * mixed)

    def natural(self, A: np.ndarray) -> np.ndarray:
        """Return V(A) = √ν A, for which |V(A)|² = S(A):A. A is [i, j, ...]."""
        square = np.maximum((A * A).sum(axis=(0, 1)), LEAST_SQUARE)
        return np.sqrt(evaluate(self.viscosity, square)) * A


def tangent_square(A: Expr, floor: Expr) -> Expr:
    """Return |A|², but at least floor², as the tangent uses it."""
    return max_value(max_value(inner(A, A), floor**2), LEAST_IN_TANGENT)


def power_law(square: Expr, p: Expr, kappa: Expr, viscosity: Expr) -> Expr:
    """Return the paper's viscosity, ν (κ + |A|²)^((p−2)/2)."""
    return viscosity * (kappa + square) ** ((p - 2) / 2)


@cache
def formula_law(formula: Formula, parameters: tuple[str, ...]) -> ViscosityLaw:
    """Return the law of a user's formula for μ in shear = √2 |A|, with S(A) = 2μ A.

    The law's numbers are the least shear at which the formula is evaluated, and then the
    parameters.
    """

    def law(square: Expr, least_shear: Expr, *numbers: Expr) -> Expr:
        variables = dict(zip(parameters, numbers, strict=True))
        variables["shear"] = ufl.sqrt(ufl.max_value(2 * square, least_shear**2))
        return 2 * as_ufl(formula.tree, variables)

    return law


# NumPy's counterpart of each of UFL's operations, by the name of its class.
NUMPY: dict[str, Callable[..., Any]] = {
    "Sum": np.add,
    "Product": np.multiply,
    "Division": np.divide,
    "Power": np.power,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "MaxValue": np.maximum,
    "MinValue": np.minimum,
    "GT": np.greater,
    "LT": np.less,
    "EQ": np.equal,
    "Conditional": np.where,
    **{name.capitalize(): getattr(np, name) for name in (*TRIGONOMETRIC, "atan2")},
}


def translate(
    function: Callable[[Expr], Expr], argument: Any, operations: Mapping[str, Callable[..., Any]]
) -> Any:
    """Apply a scalar function of UFL to an argument of another kind, such as an array.

    `operations` replaces each of UFL's operations, as `NUMPY` does. Constants become floats.
    """
    symbol = Constant(0.0)

    @cache
    def visit(node: Expr) -> Any:
        if isinstance(node, ufl.classes.Variable):
            return visit(node.expression())
        if not node.ufl_operands:
            return argument if node is symbol else float(node)
        return operations[type(node).__name__](*map(visit, node.ufl_operands))

    return visit(expand_derivatives(ufl.as_ufl(function(symbol))))


def evaluate(function: Callable[[Expr], Expr], values: np.ndarray) -> np.ndarray:
    """Return a scalar function of UFL at each of the values."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(translate(function, values, NUMPY), values.shape)
