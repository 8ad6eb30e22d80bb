"""The kinds of value that a job's keys take.

The names that users may give to their parameters and integrals.
"""

import keyword
import math
import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from ergoflow.errors import InputError
from ergoflow.job.case import FLUID
from ergoflow.job.formula import COORDINATES, DERIVATIVES, FREE, FUNCTIONS, VELOCITIES, Formula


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


def _given_or_free(value: Any, info: ValidationInfo) -> Formula:
    if isinstance(value, str) and value.strip().lower() == FREE.text:
        return FREE
    return _formula(value, [*COORDINATES, "t", *(info.context or ())])


def _formula_in(*variables: str) -> PlainValidator:
    """Any formula may also use the job's parameters, whose names are the validation's context."""
    return PlainValidator(lambda value, info: _formula(value, [*variables, *(info.context or ())]))


_as_given = PlainSerializer(lambda value: value.text if isinstance(value, Formula) else value)

OneOrMore = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Coefficient = Annotated[float | Formula, PlainValidator(_number_or_formula), _as_given]
Component = Annotated[Formula, _formula_in(*COORDINATES), _as_given]
InTime = Annotated[Formula, _formula_in(*COORDINATES, "t"), _as_given]
SideComponent = Annotated[Formula, PlainValidator(_given_or_free), _as_given]
LawFormula = Annotated[Formula, _formula_in("shear"), _as_given]
Integrand = Annotated[
    Formula, _formula_in(*COORDINATES, *VELOCITIES, *DERIVATIVES, "pressure"), _as_given
]


# An integral's name shares groups in the results with these quantities and axes.
RESERVED_NAMES = frozenset(
    {"kinetic_energy", "midpoint_energy", "velocity_increment", "dissipation", "probe_velocity"}
    | {"wiener_increment", "sample", "time", "midpoint_time", "probe", "component", "mode"}
    | {"mean", "variance", "skewness", "excess_kurtosis", "min", "max", "bin", "edge"}
    | {"velocity_node", "pressure_node"}
)
# A parameter's name is a variable of formulas, an attribute of cases and a column of tables.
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


def _check_name(key: str, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise InputError(key, "a name is a letter, then up to 63 letters, digits or underscores")


def check_integral_name(name: str) -> None:
    _check_name(f"integrals.{name}", name)
    if name in RESERVED_NAMES:
        raise InputError(f"integrals.{name}", "the results use this name; choose another")


def check_parameter_name(name: str) -> None:
    _check_name(name, name)
    if name in VARIABLES:
        raise InputError(name, "this name has a meaning in formulas; choose another")
    if name in ATTRIBUTES:
        own = {"refinements": "mesh", "step": "time"} | dict.fromkeys(FLUID, "fluid")
        hint = f", or give {own[name]}.{name} a list" if name in own else ""
        raise InputError(name, f"the results use this name; choose another{hint}")
