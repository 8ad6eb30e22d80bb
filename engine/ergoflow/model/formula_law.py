"""A fluid whose viscosity μ is a user's formula in shear = √2 |A|, with S(A) = 2μ A."""

import operator
from collections.abc import Callable
from functools import cache, reduce

import ufl
from ufl.core.expr import Expr

from ergoflow.job.formula import Formula, Tree
from ergoflow.model.fluid import Law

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
