"""Formulas that depend on the time t and on the Wiener processes W[k], and their values then."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ergoflow.job.formula import Formula, Tree, variables_of

PERIODIC = ("sin", "cos", "mod")


def wiener_modes(entries: Iterable[object]) -> dict[str, int]:
    """Return each variable W[k] that the formulas among some entries use, with its k."""
    names = sorted(name for name in variables_of(entries) if name.startswith("W["))
    return {name: int(name[2:-1]) for name in names}


def depends_on_time(components: Sequence[Formula]) -> bool:
    """Whether any of the formulas uses t, or a Wiener process."""
    return "t" in variables_of(components) or bool(wiener_modes(components))


def wanders(tree: Tree) -> bool:
    """Whether a tree uses a W[k], whose spread grows for ever, outside a periodic function."""
    if isinstance(tree, tuple):
        return tree[0] not in PERIODIC and any(map(wanders, tree[1:]))
    return isinstance(tree, str) and tree.startswith("W[")


class Instant(float):
    """An instant is a time that also knows each W[k] then, as a number or as one for each lane."""

    wiener: Mapping[str, Any]

    def __new__(cls, time: float, wiener: Mapping[str, Any]) -> "Instant":
        instant = super().__new__(cls, time)
        instant.wiener = wiener
        return instant

    @property
    def variables(self) -> dict[str, Any]:
        """The values of t and of each W[k], by their names in formulas."""
        return {"t": float(self), **self.wiener}

    def midway_to(self, end: "Instant") -> "Instant":
        """Return the instant that has the means of t and W between this one and another."""
        means = {name: (W + end.wiener[name]) / 2 for name, W in self.wiener.items()}
        return Instant((self + end) / 2, means)


def variables_at(components: Sequence[Formula], time: float) -> dict[str, Any]:
    """Return t and each W[k] at an `Instant`.

    Checks give a plain time. Each W[k] then takes a made-up value of its typical size.
    """
    if isinstance(time, Instant):
        return time.variables
    modes = wiener_modes(components).items()
    return {"t": float(time)} | {W: time**0.5 * math.sin(99 * time**0.5 + k) for W, k in modes}


def at_time(components: Sequence[Formula], time: float) -> list[Formula]:
    """Return the formulas with the values of a time in place of t and W[k]."""
    values = variables_at(components, time)
    return [component.bound(values) for component in components]
