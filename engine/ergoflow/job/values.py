"""The kinds of value that a job's keys take, as types that pydantic checks.

A number may be given as a constant formula, such as "2**-7". Any other formula may also use the
job's parameters, whose names pydantic passes on as the context of the validation.
"""

import keyword
import math
import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
)

from ergoflow.job.case import FLUID
from ergoflow.job.formula import COORDINATES, DERIVATIVES, FREE, FUNCTIONS, VELOCITIES, Formula

OUTFLOW = "outflow"  # a side whose components are all free


def _formula(value: Any, variables: Sequence[str]) -> Formula:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number or a formula in quotes, not {value!r:.60}")
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"{value} is not finite")
    return Formula.parse(str(value), variables)


def _number(value: Any) -> float:
    number = float(_formula(value, ())({}))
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


def _number_or_formula(value: Any, info: ValidationInfo) -> float | Formula:
    formula = _formula(value, info.context or ())
    return formula if formula.variables else _number(value)


def _side(value: Any, info: ValidationInfo) -> list[Formula] | str:
    """Parse a side's data: "outflow", or a list in which a component may be "free"."""
    if str(value).strip().lower() == OUTFLOW:
        return OUTFLOW
    if not isinstance(value, list):
        raise ValueError(f'expected a list of formulas, as in ["1", "free"], or "{OUTFLOW}"')
    variables = [*COORDINATES, "t", *(info.context or ())]
    return [FREE if str(c).strip().lower() == FREE.text else _formula(c, variables) for c in value]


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
    return value.text if isinstance(value, Formula) else value


def _formula_in(*variables: str) -> PlainValidator:
    """Return the validator of a formula in these variables and the job's parameters."""
    return PlainValidator(lambda value, info: _formula(value, [*variables, *(info.context or ())]))


_as_typed = PlainSerializer(as_typed)

Distinct = AfterValidator(_distinct)
ByName = AfterValidator(lambda table: dict(sorted(table.items())))
OneOrMore = BeforeValidator(as_list)
Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Coefficient = Annotated[float | Formula, PlainValidator(_number_or_formula), _as_typed]
Component = Annotated[Formula, _formula_in(*COORDINATES), _as_typed]
InTime = Annotated[Formula, _formula_in(*COORDINATES, "t"), _as_typed]
Side = Annotated[list[Formula] | str, PlainValidator(_side), _as_typed]
LawFormula = Annotated[Formula, _formula_in("shear"), _as_typed]
Integrand = Annotated[
    Formula, _formula_in(*COORDINATES, *VELOCITIES, *DERIVATIVES, "pressure"), _as_typed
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
) - {"lambda"}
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
