"""Formulas that users type, such as "sin(pi*x) * y".

Python's parser reads the text, and only the syntax that is listed here is let through. The result
is a small tree, which is evaluated with NumPy. No text is ever given to `eval`. A formula may
also call the functions of the job's [tables], each of which is a `Tabulated`.
"""

import ast
import functools
import hashlib
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ergoflow.errors import counted, suggestion

MAX_LENGTH = 20_000
MAX_NESTING = 100
ROUNDING = 1e-11  # by this share an argument may pass the end of a table, as the last nτ does

COORDINATES = ("x", "y", "z")
VELOCITIES = ("u", "v", "w")
WIENER = "W[k]"  # among a key's variables, this allows W[0], W[1] and so on
DERIVATIVES = tuple(f"d{u}_d{x}" for u in VELOCITIES for x in COORDINATES)

# A parameter may have the name of one of these functions, and then hides it.
HIDEABLE = ("asinh", "acosh", "atanh", "log10", "floor", "ceil", "mod", "pow")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh"),
        *("exp", "log", "sqrt", "abs", "sign", *HIDEABLE),
    )
} | {"min": np.minimum, "max": np.maximum, "where": np.where}
ARGUMENTS = {"atan2": 2, "min": 2, "max": 2, "mod": 2, "pow": 2, "where": 3}  # others take one
# Each operator of Python's syntax, with its symbol in a tree and the function that evaluates it.
ARITHMETIC = {
    ast.Mult: ("*", np.multiply),
    ast.Div: ("/", np.divide),
    ast.Pow: ("**", np.power),
    ast.Mod: ("mod", np.mod),
}
COMPARISONS = {
    ast.Lt: ("<", np.less),
    ast.LtE: ("<=", np.less_equal),
    ast.Gt: (">", np.greater),
    ast.GtE: (">=", np.greater_equal),
    ast.Eq: ("==", np.equal),
    ast.NotEq: ("!=", np.not_equal),
}
LOGIC = {ast.And: "and", ast.BitAnd: "and", ast.Or: "or", ast.BitOr: "or"}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "-": np.negative,
    "and": lambda *parts: functools.reduce(np.logical_and, parts),
    "or": lambda *parts: functools.reduce(np.logical_or, parts),
    "not": np.logical_not,
    **dict([*ARITHMETIC.values(), *COMPARISONS.values()]),
    **FUNCTIONS,
}
# What a formula that was pasted from a document may contain, and what that means.
TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"^": "**", "π": "pi", "≤": "<=", "≥": ">=", "\u200b": None}
)
SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
CHOICE = "write where(condition, a, b) for a choice"
IN_TIME = "the force, the boundary data, Itô noise, integrals and observe.exact"
# Patterns of other languages in a text that Python's parser rejects, each with the advice to give.
DIALECTS = [
    (r"\bif\b|\?", CHOICE),
    (r"&&|\|\|", "join conditions with `and` or `or`"),
    (r"\bmod\b(?! ?\()", "write mod(a, b), or a % b"),
    (r"\d,0\d", "write a decimal point, not a decimal comma"),
]

# A number, a variable, or an operation followed by its operands. The operation is a name in
# OPERATIONS, or one of the job's tables.
Tree = float | str | tuple[Any, ...]


@dataclass(frozen=True)
class Tabulated:
    """A function of one number that is linear between a table's rows, and NaN beyond them."""

    name: str
    text: str  # tells the table from any other, in a few words
    arguments: np.ndarray = field(compare=False, repr=False)  # ascending
    values: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, rows: np.ndarray) -> "Tabulated":
        """Return the function that has these rows, each an argument and its value."""
        digest = hashlib.sha256((rows + 0.0).astype("<f8").tobytes()).hexdigest()  # −0 is 0
        return cls(name, f"{len(rows):,} rows with SHA-256 {digest}", *rows.T.copy())

    @property
    def rows(self) -> list[list[float]]:
        return np.column_stack([self.arguments, self.values]).tolist()

    def outside(self, argument: np.ndarray) -> np.ndarray:
        """Tell for each argument whether it lies beyond the rows."""
        first, last = self.arguments[[0, -1]]
        slack = ROUNDING * max(abs(first), abs(last))
        return (argument < first - slack) | (argument > last + slack)

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        inside = np.interp(argument, self.arguments, self.values)
        return np.where(self.outside(argument), np.nan, inside)


@dataclass(frozen=True)
class Formula:
    """A formula is its tree, together with the text that it was typed as.

    Two formulas are equal if they differ only in spelling, such as spaces or `^` for `**`.
    """

    tree: Tree
    text: str = field(compare=False)

    @functools.cached_property
    def variables(self) -> frozenset[str]:
        """The names that still need a value."""
        return frozenset(node for node in nodes_of(self.tree) if isinstance(node, str))

    @functools.cached_property
    def lookups(self) -> list[tuple[Tabulated, "Formula"]]:
        """Each use of a table, with its argument. Where that is not used, it is the first row's."""
        return [
            (table, Formula(("where", used, operands[0], float(table.arguments[0])), self.text))
            for (table, *operands), used in operations_of(self.tree)
            if isinstance(table, Tabulated)
        ]

    def fault_of_lookups(self, values: Mapping[str, Any]) -> str | None:
        """Return which table these values take beyond its rows, if any.

        An argument that needs further variables is passed over.
        """
        for table, argument in self.lookups:
            taken = argument(values) if argument.variables <= values.keys() else np.empty(0)
            if len(beyond := taken[table.outside(taken)]):
                first, last = table.arguments[[0, -1]]
                farthest = beyond.max() if beyond.max() > last else beyond.min()
                return (
                    f"it takes {table.name}({farthest:.10g}), but that table goes from "
                    f"{first:.10g} to {last:.10g}; add rows, repeat them with mod, or bound the "
                    "argument with min and max"
                )
        return None

    @classmethod
    def parse(
        cls, text: str, variables: Sequence[str] = (), tables: Iterable[Tabulated] = ()
    ) -> "Formula":
        """Parse a text that may use these names, or raise a `ValueError` with the cause."""
        if len(text) > MAX_LENGTH:
            raise ValueError(f"a formula of {len(text):,} characters is over {MAX_LENGTH:,}")
        # "lambda" is a fine name for a parameter, but a keyword to Python's parser.
        spelt = re.sub(r"\blambda\b", "λ", text) if "lambda" in variables else text
        by_name = {table.name: table for table in tables}
        try:
            return cls(_convert(_syntax_tree(spelt), variables, by_name), text)
        except ValueError as error:
            shown = text if len(text) <= 60 else text[:57] + "..."
            raise ValueError(f"in {shown!r}: {error}") from None

    def __call__(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Evaluate the formula. The result may be a scalar, and need not be finite."""
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    def bound(self, numbers: Mapping[str, Tree]) -> "Formula":
        """Return the formula with numbers, or trees, in place of some of its variables."""

        def put(tree: Tree) -> Tree:
            if isinstance(tree, tuple):
                return (tree[0], *map(put, tree[1:]))
            return numbers.get(tree, tree) if isinstance(tree, str) else tree

        return self if self.variables.isdisjoint(numbers) else Formula(put(self.tree), self.text)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the values at points whose last axis has the coordinates."""
        coordinates = dict(zip(COORDINATES, np.moveaxis(points, -1, 0), strict=False))
        return np.broadcast_to(self(coordinates), points.shape[:-1])


ZERO = Formula(0.0, "0")
FREE = Formula("free", "free")  # a component of boundary data that has no traction


def nodes_of(tree: Tree) -> Iterator[Tree]:
    """Yield a tree itself, and every tree within it."""
    yield tree
    if isinstance(tree, tuple):
        for operand in tree[1:]:
            yield from nodes_of(operand)


def operations_of(tree: Tree, used: Tree = 1.0) -> Iterator[tuple[tuple[Any, ...], Tree]]:
    """Yield each operation in a tree, with the condition under which `where` uses its value."""
    if isinstance(tree, tuple):
        yield tree, used
        conditions = [used] * (len(tree) - 1)
        if tree[0] == "where":
            conditions[1:] = ("and", used, tree[1]), ("and", used, ("not", tree[1]))
        for operand, condition in zip(tree[1:], conditions, strict=True):
            yield from operations_of(operand, condition)


def evaluate(entry: float | Formula, parameters: Mapping[str, float]) -> float:
    """Return the value of a number that may be given as a formula in the parameters."""
    return float(entry.bound(parameters)({})) if isinstance(entry, Formula) else entry


def with_numbers(names: Iterable[str], values: Mapping[str, float]) -> str:
    """Return " (with a = 1, b = 2)" for a message, or nothing if none of the names has a value."""
    numbers = ", ".join(f"{name} = {values[name]:g}" for name in sorted(names) if name in values)
    return f" (with {numbers})" if numbers else ""


def variables_of(entries: Iterable[object]) -> set[str]:
    """Return the variables of all the formulas among some entries."""
    return {name for entry in entries if isinstance(entry, Formula) for name in entry.variables}


def field_at(components: Sequence[Formula], points: np.ndarray) -> np.ndarray:
    """Return a vector field at points, in an array of their shape. No components mean zero."""
    if not components:
        return np.zeros(points.shape)
    return np.stack([component.at(points) for component in components], axis=-1)


def _evaluate(tree: Tree, values: Mapping[str, np.ndarray]) -> np.ndarray:
    if isinstance(tree, tuple):
        operands = [_evaluate(operand, values) for operand in tree[1:]]
        operation = OPERATIONS[tree[0]] if isinstance(tree[0], str) else tree[0]
        # A condition counts as 0 or 1.
        return np.asarray(operation(*operands), dtype=float)
    return values[tree] if isinstance(tree, str) else np.asarray(tree)


def _syntax_tree(text: str) -> ast.expr:
    """Run Python's parser, and explain its errors in a user's terms."""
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
        for pattern, advice in DIALECTS:
            if re.search(pattern, text):
                raise ValueError(advice) from None
        implied = r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d)[A-Za-z]\w*|\) ?[\w.]+|\b\w+ [\w.]+"
        for found in re.findall(implied, text):
            if not re.search(r"\b(and|or|not)\b", found):
                raise ValueError(f"{found!r} lacks an operator; write products with *") from None
        raise ValueError(error.msg) from None


def _convert(
    node: ast.expr, variables: Sequence[str], tables: Mapping[str, Tabulated], depth: int = 0
) -> Tree:
    """Turn Python's syntax into a tree, and refuse whatever a formula may not contain."""
    if depth > MAX_NESTING:
        raise ValueError(f"the nesting is deeper than {MAX_NESTING} levels")

    def apply(operation: str | Tabulated, *operands: ast.expr) -> tuple[Any, ...]:
        return (
            operation,
            *(_convert(operand, variables, tables, depth + 1) for operand in operands),
        )

    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            if abs(value) > 1e308:
                raise ValueError("a number is too large")
            return float(value)
        case ast.Name(id=name):
            return _name("lambda" if name == "λ" else name, variables, tables)
        case ast.Subscript(value=ast.Name(id="W"), slice=index):
            return _wiener_process(index, variables, tables)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, variables, tables, depth + 1)
        case ast.UnaryOp(op=ast.USub()):
            return apply("-", node.operand)
        case ast.UnaryOp(op=ast.Not()):
            return apply("not", node.operand)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return apply("+", *_terms(node))
        case ast.BinOp(op=op) if type(op) in ARITHMETIC:
            return apply(ARITHMETIC[type(op)][0], node.left, node.right)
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
                raise ValueError("a chain of comparisons cannot contain further comparisons")
            _, *sides = apply("and", node.left, *node.comparators)
            links = zip(ops, sides, sides[1:], strict=False)
            return ("and", *((COMPARISONS[type(op)][0], a, b) for op, a, b in links))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            _check_call(name, len(node.args), variables, tables)
            return apply(tables.get(name) or ("**" if name == "pow" else name), *node.args)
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
            raise ValueError(CHOICE)
        case ast.BinOp(op=ast.FloorDiv()):
            raise ValueError("write floor(a / b) for a // b")
    raise ValueError(
        "only numbers, + - * / ** %, comparisons and these functions are allowed: "
        + ", ".join(FUNCTIONS)
    )


def _name(name: str, variables: Sequence[str], tables: Collection[str]) -> Tree:
    if name == "pi":
        return math.pi
    if name in variables:
        return name
    if name in FUNCTIONS or name in tables:
        raise ValueError(f"{name} is a function; write {name}(...)")
    hints = {
        "t": f"only {IN_TIME} may depend on time",
        "W": "write W[0] for the Wiener process of the first mode",
        "e": "write exp(1)",
    } | dict.fromkeys(VELOCITIES, "only flow.ito_noise and integrals may depend on the velocity")
    hint = hints.get(name) or suggestion(name, [*variables, "pi"])
    raise ValueError(f"the name {name} is not known here; {hint}")


def _wiener_process(index: ast.expr, variables: Sequence[str], tables: Collection[str]) -> str:
    if "W" in variables or "W" in tables:
        raise ValueError("the job's own W hides the Wiener processes; give it another name")
    if WIENER not in variables:
        raise ValueError(f"only {IN_TIME} may use W[k]")
    if not (isinstance(index, ast.Constant) and type(index.value) is int):
        raise ValueError("the k of W[k] is the number of a mode, from 0 on, as in W[0]")
    return f"W[{index.value}]"


def _check_call(name: str, count: int, variables: Sequence[str], tables: Collection[str]) -> None:
    if name in variables or name == "pi":
        raise ValueError(f"{name}(...) lacks an operator; write products with *")
    if name not in FUNCTIONS and name not in tables:
        hints = {"ln": "write log"} | dict.fromkeys(("if", "iif", "ifelse", "conditional"), CHOICE)
        hint = hints.get(name.lower()) or suggestion(name, [*FUNCTIONS, *tables])
        raise ValueError(f"the function {name} is not allowed; {hint}")
    wanted = ARGUMENTS.get(name, 1)
    if count != wanted:
        hint = "; is one of the commas a decimal comma?" if count > wanted else ""
        raise ValueError(f"{name} takes {counted(wanted, 'argument')}, not {count}{hint}")


def _terms(node: ast.expr) -> list[ast.expr]:
    """Return the terms of a sum, so that a long series counts as one level of nesting."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        plus = isinstance(node.op, ast.Add)
        terms.append(node.right if plus else ast.UnaryOp(ast.USub(), node.right))
        node = node.left
    return [node, *reversed(terms)]


def _is_condition(node: ast.expr) -> bool:
    joined = isinstance(node, ast.BinOp) and type(node.op) in LOGIC
    return joined or isinstance(node, ast.Compare | ast.BoolOp)
