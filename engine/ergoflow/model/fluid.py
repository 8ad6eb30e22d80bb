"""A generalised Newtonian fluid, and everything that follows from its viscosity.

The stress is S(A) = ν(|A|²) A, for the strain rate A and its Frobenius norm |A|. A fluid is given
by ν alone: either the paper's power law, or a user's formula, which `as_ufl` turns into UFL.
`Fluid` derives the stress and its derivative from ν. `translate` turns ν from UFL into NumPy or C,
so that it is written only once.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from ufl import conditional, diff, eq, gt, inner, ln, lt, max_value, min_value, sqrt, variable
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from ergoflow.job.formula import Formula, Tree

# Below these values of |A|², a viscosity or its slope could overflow. S(0) is still 0.
LEAST_SQUARE, LEAST_IN_TANGENT = 1e-280, 1e-200

# A law gives ν as UFL, from |A|² and the fluid's numbers.
ViscosityLaw = Callable[..., Expr]
# UFL, NumPy and C all have these functions, under these names.
TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")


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
        # As for 1.5 ≤ p < 2, the viscosity falls no faster than the root of the strain grows.
        self.mildly_thinning = self.thinning and bool((abs(slopes + 1 / 8) <= 1 / 8 + 1e-12).all())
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
        variables["shear"] = sqrt(max_value(2 * square, least_shear**2))
        return 2 * as_ufl(formula.tree, variables)

    return law


def as_ufl(tree: Tree, variables: Mapping[str, Expr]) -> Expr:
    """Return a formula's tree as UFL, with these expressions for its variables.

    What UFL lacks is built from what it has, so that it can be differentiated and compiled. A
    condition counts as 0 or 1, as it does in job/formula.py.
    """
    if not isinstance(tree, tuple):
        return variables[tree] if isinstance(tree, str) else ufl.as_ufl(tree)
    operation, operands = tree[0], [as_ufl(operand, variables) for operand in tree[1:]]
    if isinstance(operation, str):
        return ufl.as_ufl(OPERATIONS[operation](*operands))
    return _interpolated(operation.arguments, operation.values, *operands)


def _interpolated(arguments: np.ndarray, values: np.ndarray, x: Expr) -> Expr:
    """Return a table's value at x, by bisection of its rows."""
    if len(arguments) == 2:
        slope = (values[1] - values[0]) / (arguments[1] - arguments[0])
        return float(values[0]) + float(slope) * (x - float(arguments[0]))
    k = len(arguments) // 2
    below = _interpolated(arguments[: k + 1], values[: k + 1], x)
    return conditional(
        lt(x, float(arguments[k])), below, _interpolated(arguments[k:], values[k:], x)
    )


def _where(condition: Expr, yes: Expr | float, no: Expr | float) -> Expr:
    return conditional(eq(condition, 0), no, yes)


def _sign(x: Expr) -> Expr:
    return conditional(gt(x, 0), 1.0, conditional(lt(x, 0), -1.0, 0.0))


def _asinh(x: Expr) -> Expr:
    """Return asinh x. Near 0, where a law divides it by x, the logarithm would lose its digits."""
    size, square = max_value(x, -x), x * x
    series = 1 - square * (1 / 6 - square * (3 / 40 - square * (5 / 112 - square * 35 / 1152)))
    return conditional(lt(size, 0.03), x * series, _sign(x) * ln(size + sqrt(1 + square)))


def _floor(x: Expr) -> Expr:
    """Return the largest whole number up to x, bit by bit. From 2⁵² on, every double is whole."""
    whole = -(2.0**52)
    for bit in range(52, -1, -1):
        whole = whole + conditional(lt(x, whole + 2.0**bit), 0.0, 2.0**bit)
    return conditional(lt(max_value(x, -x), 2.0**52), whole, x)


# UFL's counterpart of each operation that a tree may hold.
OPERATIONS: dict[str, Callable[..., Expr]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "-": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "<": lambda a, b: conditional(lt(a, b), 1.0, 0.0),
    ">": lambda a, b: conditional(gt(a, b), 1.0, 0.0),
    "==": lambda a, b: conditional(eq(a, b), 1.0, 0.0),
    ">=": lambda a, b: conditional(lt(a, b), 0.0, 1.0),
    "<=": lambda a, b: conditional(gt(a, b), 0.0, 1.0),
    "!=": lambda a, b: conditional(eq(a, b), 0.0, 1.0),
    "and": lambda *parts: reduce(
        lambda rest, part: _where(part, rest, 0.0), parts, ufl.as_ufl(1.0)
    ),
    "or": lambda *parts: reduce(lambda rest, part: _where(part, 1.0, rest), parts, ufl.as_ufl(0.0)),
    "not": lambda part: _where(part, 0.0, 1.0),
    "where": _where,
    **{name: getattr(ufl, name) for name in (*TRIGONOMETRIC, "atan2", "exp", "sqrt")},
    # UFL's derivative of tanh overflows, and from 20 on the function is 1 to the last bit.
    "tanh": lambda x: ufl.tanh(min_value(max_value(x, -20), 20)),
    "asinh": _asinh,
    "acosh": lambda x: ln(x + sqrt(x * x - 1)),
    "atanh": lambda x: _asinh(x / sqrt(1 - x * x)),
    "log": ln,
    "log10": lambda x: ln(x) / math.log(10),
    "abs": lambda x: max_value(x, -x),
    "sign": _sign,
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "mod": lambda a, b: a - b * _floor(a / b),
    "min": min_value,
    "max": max_value,
}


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
