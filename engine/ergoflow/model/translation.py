"""Scalar functions, such as a viscosity, from UFL into NumPy or another language."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from firedrake import Constant
from ufl import as_ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Variable
from ufl.core.expr import Expr

Function = Callable[[Expr], Expr]

# By the names of UFL's classes.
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
    # These three come from differentiating the last two.
    "GT": np.greater,
    "LT": np.less,
    "Conditional": np.where,
}


def translate(
    function: Function,
    argument: Any,
    number: Callable[[Expr], Any],
    operations: Mapping[str, Callable[..., Any]],
) -> Any:
    """The function of an argument, built from other numbers and operations than UFL's."""
    symbol = Constant(0.0)

    @cache
    def visit(node: Expr) -> Any:
        if isinstance(node, Variable):
            return visit(node.expression())
        if not node.ufl_operands:
            return argument if node is symbol else number(node)
        return operations[type(node).__name__](*map(visit, node.ufl_operands))

    return visit(expand_derivatives(as_ufl(function(symbol))))


def evaluate(function: Function, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.broadcast_to(translate(function, values, float, NUMPY), values.shape)
