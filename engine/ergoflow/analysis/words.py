"""How numbers and names read in a sentence, a title or a table."""

import math
from collections.abc import Iterable, Mapping

LISTED = 8


def step_text(step: float) -> str:
    exponent = math.log2(step)
    if not exponent.is_integer():
        return f"{step:.4g}"
    return "2" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def spoken(name: str) -> str:
    return name.replace("_", " ")


def values_text(values: Mapping[str, float]) -> str:
    """As in "p = 2, τ = 2⁻⁹"."""
    return ", ".join(
        f"τ = {step_text(value)}" if name == "step" else f"{name} = {value:.10g}"
        for name, value in values.items()
    )


def listed(parts: Iterable[str], separator: str = ", ") -> str:
    """Each once, and not too many."""
    *others, last = dict.fromkeys(parts)
    if len(others) >= LISTED:
        others, last = others[: LISTED - 1], f"{len(others) + 2 - LISTED} more"
    return f"{separator.join(others)} and {last}" if others else last


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def core_time(seconds: float) -> str:
    """To about the accuracy of a guess."""
    units = ("hours", 3600), ("minutes", 60), ("seconds", 1)
    unit, length = next((u for u in units if seconds >= 2 * u[1]), units[-1])
    return f"{max(2, float(f'{seconds / length:.2g}')):,.0f} core-{unit}"
