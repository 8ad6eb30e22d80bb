"""A fluid's viscosity and its slope as C, printed from UFL."""

import math
from functools import partial

from ergoflow.model.fluid import Fluid
from ergoflow.model.translation import NUMPY, translate

# On the vectors of lanes.h.
TEMPLATES = {
    "Sum": "{} + {}",
    "Product": "{} * {}",
    "Division": "{} / {}",
    "Power": "power({}, {})",
    "Sqrt": "root({})",
    "Exp": "exponential({})",
    "Ln": "logarithm({})",
    "MaxValue": "larger({}, {})",
    "MinValue": "smaller({}, {})",
    "GT": "choose({} > {}, splat(1), splat(0))",
    "LT": "choose({} < {}, splat(1), splat(0))",
    "Conditional": "choose({} != 0, {}, {})",
}


class Law:
    """What does not depend on the strain goes into `numbers`, so that one source serves a sweep."""

    def __init__(self, fluid: Fluid) -> None:
        self.numbers: list[float] = []
        self._lines: list[str] = []
        self._names: dict[tuple[str | float, ...], str] = {}
        operations = {name: partial(self._apply, name) for name in NUMPY}
        viscosity, slope = (
            self._vector(translate(function, "square", float, operations))
            for function in (fluid.viscosity, fluid.slope)
        )
        self.source = "\n    ".join(
            [
                "INLINE doubles law(const double *numbers, doubles square, doubles *slope) {",
                *self._lines,
                f"*slope = {slope};",
                f"return {viscosity};\n}}\n",
            ]
        )

    def _number(self, value: float) -> str:
        self.numbers.append(value)
        return f"numbers[{len(self.numbers) - 1}]"

    def _vector(self, value: str | float) -> str:
        return value if isinstance(value, str) else f"splat({self._number(value)})"

    def _apply(self, operation: str, *operands: str | float) -> str | float:
        """The name of the result, or the result itself if it is a number."""
        if not any(isinstance(operand, str) for operand in operands):
            return float(NUMPY[operation](*operands))
        if (key := (operation, *operands)) not in self._names:
            if operation == "Power" and isinstance(operands[1], float):
                text = self._fixed_power(str(operands[0]), operands[1])
            else:
                text = TEMPLATES[operation].format(*map(self._vector, operands))
            self._names[key] = f"v{len(self._lines)}"
            self._lines.append(f"doubles {self._names[key]} = {text};")
        return self._names[key]

    def _fixed_power(self, base: str, exponent: float) -> str:
        """A derivative's x^(e − 1) takes the x^e that is there already."""
        for (operation, *operands), name in self._names.items():
            known = operands[-1] if operation == "Power" and operands[0] == base else None
            if isinstance(known, float) and math.isclose(known - 1, exponent, rel_tol=1e-15):
                return f"{name} / {base}"
        return f"fixed_power({base}, {self._number(exponent)})"
