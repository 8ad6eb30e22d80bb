"""Users' formulas: parsed against a whitelist, evaluated with NumPy, never given to `eval`."""

import ast
import functools
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ergoflow.errors import suggestion

MAX_LENGTH = 20_000
MAX_NESTING = 100

COORDINATES = ("x", "y", "z")
VELOCITIES = ("u", "v", "w")
DERIVATIVES = tuple(f"d{u}_d{x}" for u in VELOCITIES for x in COORDINATES)

FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in "sin cos tan asin acos atan sinh cosh tanh exp log sqrt abs sign".split()  # noqa: SIM905
    },
    "atan2": (2, np.atan2),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, np.where),
}
ARITHMETIC = {ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
COMPARISONS = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
LOGIC = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "-": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "and": lambda *parts: functools.reduce(np.logical_and, parts),
    "or": lambda *parts: functools.reduce(np.logical_or, parts),
    "not": np.logical_not,
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"^": "**", "π": "pi", "≤": "<=", "≥": ">=", "\u200b": None}
)
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")

# A number, a variable, or an operation followed by its operands.
Tree = float | str | tuple[Any, ...]


@dataclass(frozen=True)
class Formula:
    """Two formulas are equal if they differ only in spelling, such as spaces or `^` for `**`."""

    tree: Tree
    text: str = field(compare=False)
    variables: frozenset[str] = field(compare=False)

    @classmethod
    def parse(cls, text: str, variables: Sequence[str] = ()) -> "Formula":
        """Raises ValueError with the cause."""
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a formula of {len(text):,} characters is over {MAX_LENGTH:,}")
        shown = text if len(text) <= 60 else text[:57] + "..."
        parser = _Parser(variables)
        # A fine name for a parameter, but a keyword to Python's parser.
        spelt = re.sub(r"\blambda\b", "λ", text) if "lambda" in variables else text
        try:
            tree = parser.convert(_syntax_tree(spelt), 0)
        except ValueError as error:
            raise ValueError(f"in {shown!r}: {error}") from None
        return cls(tree, text, frozenset(parser.used))

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The result may be a scalar, and need not be finite."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    def bound(self, numbers: Mapping[str, float]) -> "Formula":
        """The formula with numbers in place of some of its variables."""

        def put(tree: Tree) -> Tree:
            if isinstance(tree, tuple):
                return (tree[0], *map(put, tree[1:]))
            return numbers.get(tree, tree) if isinstance(tree, str) else tree

        if self.variables.isdisjoint(numbers):
            return self
        return Formula(put(self.tree), self.text, self.variables.difference(numbers))

    def at(self, points: np.ndarray) -> np.ndarray:
        """Values at points whose last axis holds the coordinates."""
        coordinates = dict(zip(COORDINATES, np.moveaxis(points, -1, 0), strict=False))
        return np.broadcast_to(self(coordinates), points.shape[:-1])


ZERO = Formula(0.0, "0", frozenset())
FREE = Formula("free", "free", frozenset())  # a component of boundary data that has no traction


def depends_on_time(components: Sequence[Formula]) -> bool:
    return any("t" in component.variables for component in components)


def at_time(components: Sequence[Formula], time: float) -> list[Formula]:
    return [component.bound({"t": time}) for component in components]


def field_at(components: Sequence[Formula], points: np.ndarray) -> np.ndarray:
    """A vector field at points, in an array of their shape. No components mean zero."""
    if not components:
        return np.zeros(points.shape)
    return np.stack([component.at(points) for component in components], axis=-1)


def _evaluate(tree: Tree, values: Mapping[str, np.ndarray]) -> np.ndarray:
    if isinstance(tree, tuple):
        operands = [_evaluate(operand, values) for operand in tree[1:]]
        # A condition counts as 0 or 1.
        return np.asarray(OPERATIONS[tree[0]](*operands), dtype=float)
    return values[tree] if isinstance(tree, str) else np.asarray(tree)


def _syntax_tree(text: str) -> ast.expr:
    text = " ".join(text.translate(TYPOGRAPHY).split())
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"**({m[0].translate(SUPERSCRIPTS)})", text)
    if not text:
        raise ValueError("the formula is empty")
    if "#" in text:
        raise ValueError("a comment belongs outside the quotes")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError("there are too many terms, or too many levels of nesting") from None
    except SyntaxError as error:
        if "nested" in error.msg:
            raise ValueError(f"the nesting is deeper than {MAX_NESTING} levels") from None
        if re.search(r"\d,0\d", text):
            raise ValueError("write a decimal point, not a decimal comma") from None
        implied = r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d)[A-Za-z]\w*|\) ?[\w.]+|\b\w+ [\w.]+"
        for found in re.findall(implied, text):
            if not re.search(r"\b(and|or|not)\b", found):
                raise ValueError(f"{found!r} lacks an operator; write products with *") from None
        raise ValueError(error.msg) from None


class _Parser:
    def __init__(self, variables: Sequence[str]) -> None:
        self.variables = variables
        self.used: set[str] = set()

    def convert(self, node: ast.expr, depth: int) -> Tree:
        if depth > MAX_NESTING:
            raise ValueError(f"the nesting is deeper than {MAX_NESTING} levels")

        def apply(operation: str, *operands: ast.expr) -> tuple[Any, ...]:
            return (operation, *(self.convert(operand, depth + 1) for operand in operands))

        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if abs(value) > 1e308:
                    raise ValueError("a number is too large")
                return float(value)
            case ast.Name(id=name):
                return self._name("lambda" if name == "λ" else name)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.convert(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                return apply("-", node.operand)
            case ast.UnaryOp(op=ast.Not()):
                return apply("not", node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return apply("+", *_terms(node))
            case ast.BinOp(op=op) if type(op) in ARITHMETIC:
                return apply(ARITHMETIC[type(op)], node.left, node.right)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as op):
                # Unbracketed, & binds tighter than <, and x > 0 & y > 0 would mean something else.
                if not (_is_condition(node.left) and _is_condition(node.right)):
                    raise ValueError("join conditions with `and` or `or`, or bracket each one")
                return apply(LOGIC[type(op)], node.left, node.right)
            case ast.BoolOp(op=logic):
                return apply(LOGIC[type(logic)], *node.values)
            case ast.Compare(ops=ops) if all(type(op) in COMPARISONS for op in ops):
                # Each inner operand is evaluated twice, so nested chains would keep doubling.
                inner = (part for side in node.comparators[:-1] for part in ast.walk(side))
                if any(isinstance(part, ast.Compare) for part in inner):
                    raise ValueError("a chain of comparisons cannot hold further comparisons")
                sides = [self.convert(side, depth + 1) for side in (node.left, *node.comparators)]
                links = zip(ops, sides, sides[1:], strict=False)
                return ("and", *((COMPARISONS[type(op)], a, b) for op, a, b in links))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                self._check_call(name, len(node.args))
                return apply(name, *node.args)
            case ast.Call(func=ast.Attribute(attr=name)) | ast.Attribute(attr=name) if (
                name in FUNCTIONS or name == "pi"
            ):
                raise ValueError(f"write {name} without a module's name")
            case ast.Call(func=ast.Constant() | ast.BinOp()):
                raise ValueError("a bracket lacks an operator; write products with *")
            case ast.Tuple():
                raise ValueError(
                    "a comma is not allowed here; write a decimal point, not a decimal comma, "
                    "and give several values as a list in [ ]"
                )
            case ast.List():
                raise ValueError('a list goes outside the quotes, as in ["2**-7", "2**-8"]')
            case ast.IfExp():
                raise ValueError("write where(condition, a, b) for a choice")
        raise ValueError(
            "only numbers, + - * / **, comparisons and these functions are allowed: "
            + ", ".join(FUNCTIONS)
        )

    def _name(self, name: str) -> Tree:
        if name == "pi":
            return math.pi
        if name in self.variables:
            self.used.add(name)
            return name
        if name in FUNCTIONS:
            raise ValueError(f"{name} is a function; write {name}(...)")
        hints = {
            "t": "only the force and the boundary data may depend on time",
            "e": "write exp(1)",
        }
        hint = hints.get(name) or suggestion(name, [*self.variables, "pi"])
        raise ValueError(f"the name {name} is not known here; {hint}")

    def _check_call(self, name: str, count: int) -> None:
        if name in self.variables or name == "pi":
            raise ValueError(f"{name}(...) lacks an operator; write products with *")
        if name not in FUNCTIONS:
            hint = "write log" if name == "ln" else suggestion(name, FUNCTIONS)
            raise ValueError(f"the function {name} is not allowed; {hint}")
        wanted = FUNCTIONS[name][0]
        if count != wanted:
            hint = "; is one of the commas a decimal comma?" if count > wanted else ""
            raise ValueError(f"{name} takes {wanted} argument(s), not {count}{hint}")


def _terms(node: ast.expr) -> list[ast.expr]:
    """The terms of a sum, so that a long series counts as one level of nesting."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        plus = isinstance(node.op, ast.Add)
        terms.append(node.right if plus else ast.UnaryOp(ast.USub(), node.right))
        node = node.left
    return [node, *reversed(terms)]


def _is_condition(node: ast.expr) -> bool:
    joined = isinstance(node, ast.BinOp) and type(node.op) in LOGIC
    return joined or isinstance(node, ast.Compare | ast.BoolOp)
