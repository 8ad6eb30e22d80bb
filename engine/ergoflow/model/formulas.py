"""A job's formula as an expression of UFL, which is how a viscosity law gets into the forms.

What UFL lacks is built from what it has, so that it can be differentiated and compiled. A condition
counts as 0 or 1, as it does in job/formula.py.
"""

import math
import operator
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np
import ufl
from ufl import conditional, eq, gt, ln, lt, max_value, min_value, sqrt
from ufl.core.expr import Expr

from ergoflow.job.formula import Tree

# UFL, NumPy and C all have these functions, under these names.
TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")


def as_ufl(tree: Tree, variables: Mapping[str, Expr]) -> Expr:
    """Return a formula's tree as UFL, with these expressions for its variables."""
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
