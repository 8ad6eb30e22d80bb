"""The kinds of value that a job's keys take, as types that pydantic checks.

A number may be given as a constant formula, such as "2**-7". Any other formula may also use the
job's parameters and tables, which pydantic passes on as the context of the validation.
"""

import keyword
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from ergoflow.errors import InputError
from ergoflow.job.formula import (
    COORDINATES,
    DERIVATIVES,
    FREE,
    FUNCTIONS,
    HIDEABLE,
    VELOCITIES,
    WIENER,
    Formula,
    Tabulated,
    evaluate,
    with_numbers,
)

FLUID = ("p", "kappa", "viscosity")  # the numbers of the power law
MAX_ROWS = 100_000  # of one of [tables]
OUTFLOW = "outflow"  # a side whose components are all free
SideData = list[Formula] | dict[str, Formula] | str  # a velocity, {"pressure": P}, or OUTFLOW


@dataclass
class OwnNames:
    """What a job defines for its formulas. The tables are added once they have been checked."""

    parameters: list[str] = field(default_factory=list)
    tables: list[Tabulated] = field(default_factory=list)


def _formula(value: Any, variables: Sequence[str] = (), own: OwnNames | None = None) -> Formula:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number or a formula in quotes, not {value!r:.60}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} is not finite")
    own = own or OwnNames()
    return Formula.parse(str(value), [*variables, *own.parameters], own.tables)


def _number(value: Any) -> float:
    number = float(_formula(value)({}))
    if not math.isfinite(number):
        raise ValueError(f"{value!r:.60} is not finite")
    return number


def _whole(value: Any) -> int:
    if type(value) is int:
        return value
    number = _number(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {value!r:.60}")
    return int(number)


def _number_or_formula_in(*variables: str) -> PlainValidator:
    """Return the validator of a number, or a formula in these variables and the job's own names."""

    def parse(value: Any, info: ValidationInfo) -> float | Formula:
        formula = _formula(value, variables, info.context)
        return formula if formula.variables or formula.lookups else _number(value)

    return PlainValidator(parse)


def _side(value: Any, info: ValidationInfo) -> SideData:
    """Parse a side's data: "outflow", a pressure, or a list in which a component may be "free"."""
    if str(value).strip().lower() == OUTFLOW:
        return OUTFLOW
    parse = partial(_formula, variables=[*COORDINATES, "t", WIENER], own=info.context)
    if isinstance(value, dict) and value.keys() == {"pressure"}:
        return {"pressure": parse(value["pressure"])}
    if not isinstance(value, list):
        raise ValueError(
            'expected a list of formulas, as in [0, 0] for a wall or ["free", 0] for slip along x, '
            f'or "{OUTFLOW}", or a pressure alone, as in {{pressure = 2}}'
        )
    return [FREE if str(c).strip().lower() == FREE.text else parse(c) for c in value]


def _rows(value: Any) -> np.ndarray:
    """Check the rows of one of [tables]."""
    if not isinstance(value, list) or len(value) < 2:
        raise ValueError("expected two or more rows, as in [[0, 0.1], [0.2, 1]]")
    if len(value) > MAX_ROWS:
        raise ValueError(f"{len(value):,} rows are over the limit of {MAX_ROWS:,}")
    rows: list[list[float]] = []
    for k, row in enumerate(value, 1):
        try:
            if not isinstance(row, list) or len(row) != 2:
                raise ValueError("expected [argument, value], with decimal points and not commas")
            # Plain numbers skip the parser, which would take seconds for a long table.
            rows.append(
                [x if type(x) in (int, float) and abs(x) < 1e308 else _number(x) for x in row]
            )
            if k > 1 and rows[-1][0] <= rows[-2][0]:
                raise ValueError(f"the arguments must rise, and the one before is {rows[-2][0]}")
        except ValueError as error:
            raise ValueError(f"row {k:,}, {row!r:.60}: {error}") from None
    return np.array(rows, dtype=float)


def _tabulated(tables: dict[str, np.ndarray], info: ValidationInfo) -> dict[str, Tabulated]:
    """Make functions of [tables], and offer them to the formulas, which are all checked later."""
    assert info.context
    for name in sorted(tables):
        if name in VARIABLES or name in (*HIDEABLE, "lambda", *info.context.parameters):
            raise InputError(name, "this name has a meaning in formulas; choose another")
        info.context.tables.append(Tabulated.of(name, tables[name]))
    return {table.name: table for table in info.context.tables}


def fluid_values(name: str, entries: list[Any], parameters: Mapping[str, float]) -> list[float]:
    """Evaluate and check the entries of one of the fluid's numbers, which may be formulas."""
    numbers = [evaluate(entry, parameters) for entry in entries]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"fluid.{name}", "a value is listed twice")
    for entry, number in zip(entries, numbers, strict=True):
        if isinstance(entry, Formula) and (cause := entry.fault_of_lookups(parameters)):
            raise InputError(f"fluid.{name}", cause)
        allowed, wanted = {
            "p": (number > 1, "greater than 1"),
            "kappa": (number >= 0, "greater than or equal to 0"),
            "viscosity": (number > 0, "greater than 0"),
            "drag": (number >= 0, "greater than or equal to 0"),
        }[name]
        if not (allowed and math.isfinite(number)):
            origin = ""
            if isinstance(entry, Formula):
                given = with_numbers(entry.variables, parameters)
                origin = f", which is {entry.text!r:.60}{given},"
            cause = f"{number:g}{origin} is not {wanted if math.isfinite(number) else 'finite'}"
            raise InputError(f"fluid.{name}", cause)
    return numbers


def _distinct(entries: list[Any]) -> list[Any]:
    if len(set(entries)) < len(entries):
        raise ValueError("a value is listed twice")
    return entries


def as_list(value: Any) -> list[Any]:
    """Return a list as it is, and put brackets around a single value."""
    return value if isinstance(value, list) else [value]


def as_typed(value: Any) -> Any:
    """Return a value with each formula in it replaced by the text that the user typed."""
    if isinstance(value, list):
        return [as_typed(entry) for entry in value]
    if isinstance(value, dict):
        return {key: as_typed(entry) for key, entry in value.items()}
    return value.text if isinstance(value, Formula | Tabulated) else value


def _formula_in(*variables: str) -> PlainValidator:
    """Return the validator of a formula in these variables and the job's own names."""
    return PlainValidator(lambda value, info: _formula(value, variables, info.context))


_as_typed = PlainSerializer(as_typed)

Distinct = AfterValidator(_distinct)
ByName = AfterValidator(lambda table: dict(sorted(table.items())))
OneOrMore = BeforeValidator(as_list)
Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Coefficient = Annotated[float | Formula, _number_or_formula_in(), _as_typed]
Drag = Annotated[float | Formula, _number_or_formula_in(*COORDINATES), _as_typed]
Component = Annotated[Formula, _formula_in(*COORDINATES), _as_typed]
InTime = Annotated[Formula, _formula_in(*COORDINATES, "t", WIENER), _as_typed]
InFlow = Annotated[Formula, _formula_in(*COORDINATES, "t", WIENER, *VELOCITIES), _as_typed]
Side = Annotated[SideData, PlainValidator(_side), _as_typed]
LawFormula = Annotated[Formula, _formula_in("shear"), _as_typed]
Integrand = Annotated[
    Formula,
    _formula_in(*COORDINATES, "t", WIENER, *VELOCITIES, *DERIVATIVES, "pressure"),
    _as_typed,
]


# An integral may not have these names, since it shares its groups in the results with them.
RESERVED_NAMES = frozenset(
    {"kinetic_energy", "midpoint_energy", "velocity_increment", "dissipation", "probe_velocity"}
    | {"wiener_increment", "sample", "time", "midpoint_time", "probe", "component", "mode"}
    | {"mean", "variance", "skewness", "excess_kurtosis", "min", "max", "bin", "edge"}
    | {"velocity_node", "pressure_node"}
)
# A parameter becomes a variable of formulas, an attribute of each case and a column of tables, so
# it may not have a name that those already use.
VARIABLES = frozenset(
    {*COORDINATES, *VELOCITIES, *DERIVATIVES, *FUNCTIONS, *keyword.kwlist}
    | {"pi", "t", "pressure", "shear", "free"}
) - {"lambda", *HIDEABLE}
ATTRIBUTES = frozenset(
    {*FLUID, "refinements", "mesh", "step", "first_step", "burn_in_step", "samples", "failed"}
    | {"twin_failed", "retried_steps", "iterations", "factorisations", "case", "quantity", "mean"}
    | {"standard_error", "limit", "sampling_error", "step_error", "mesh_error", "bound"}
    | {"remark", "change", "deterministic", "order", "estimate", "verdict", "wanted", "lost"}
    | {"saving", "every", "logarithmic", "complete", "partial_merge", "coordinates"}
    | {"CLASS", "NAME"}
)


def _name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise ValueError("a name is a letter, then up to 63 letters, digits or underscores")
    return name


def _integral_name(name: str) -> str:
    if name in RESERVED_NAMES:
        raise ValueError("the results use this name; choose another")
    return _name(name)


def _parameter_name(name: str) -> str:
    if name in VARIABLES:
        raise ValueError("this name has a meaning in formulas; choose another")
    if name in ATTRIBUTES:
        tables = {"refinements": "mesh", "step": "time"} | dict.fromkeys(FLUID, "fluid")
        hint = f", or give {tables[name]}.{name} a list" if name in tables else ""
        raise ValueError(f"the results use this name; choose another{hint}")
    return _name(name)


IntegralName = Annotated[str, AfterValidator(_integral_name)]
ParameterName = Annotated[str, AfterValidator(_parameter_name)]
_Rows = Annotated[Tabulated, PlainValidator(_rows), PlainSerializer(lambda table: table.rows)]
Tables = Annotated[dict[Annotated[str, AfterValidator(_name)], _Rows], AfterValidator(_tabulated)]
