"""The kinds of value that a job's keys take."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, ValidationInfo

from ergoflow.job.formula import COORDINATES, DERIVATIVES, FREE, VELOCITIES, Formula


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
Law = Annotated[Formula, _formula_in("shear"), _as_given]
Integrand = Annotated[
    Formula, _formula_in(*COORDINATES, *VELOCITIES, *DERIVATIVES, "pressure"), _as_given
]
