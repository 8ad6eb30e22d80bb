"""Hold a user's viscosity, a formula in `shear`, against what a fluid must do."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ergoflow.job.formula import Formula, Tree

FUNCTIONS = ("exp", "log", "sqrt", "min", "max")
# Ten to a decade, and none a round number, at which a law may have a kink.
SHEARS = np.logspace(-140, 9, 1491) * 1.0123
SLOW = 1e-9  # below this shear, a formula may give up: its last value is taken


def _operations(tree: Tree) -> Iterator[tuple[Any, ...]]:
    if isinstance(tree, tuple):
        yield tree
        for operand in tree[1:]:
            yield from _operations(operand)


def _at(law: Formula, shear: np.ndarray) -> np.ndarray:
    return np.broadcast_to(law({"shear": shear}), shear.shape)


def least_shear(law: Formula) -> float:
    """Below it, rounding spoils the formula, as where Papanastasiou's tends to 0/0."""
    before, viscosity, after = (_at(law, SHEARS * (1 + h)) for h in (-1e-6, 0, 1e-6))
    with np.errstate(all="ignore"):
        rough = np.abs(before - 2 * viscosity + after) > 1e-9 * np.abs(viscosity)
        lost = ~(np.abs(np.log(viscosity)) < 500)
    spoilt = np.flatnonzero((rough & (SHEARS < 1)) | (lost & (SHEARS < SLOW)))
    return float(SHEARS[spoilt.max(initial=-1) + 1])


def check_law(law: Formula) -> None:
    """For a law whose parameters have their values. Raises ValueError with the cause."""
    shear = SHEARS[least_shear(law) <= SHEARS]
    for operation, *operands in _operations(law.tree):
        if operation not in ("+", "-", "*", "/", "**", *FUNCTIONS):
            raise ValueError(f"a law may use {', '.join(FUNCTIONS)}, but not {operation}")
        if operation == "**" and operands[1] != 2:
            base = _at(Formula(operands[0], "", law.variables), shear)
            if (base < 0).any():
                raise ValueError(f"a power's base is negative at shear = {shear[base < 0][0]:.3g}")
    viscosity = _at(law, shear)
    if (bad := ~((viscosity > 0) & np.isfinite(viscosity))).any():
        k = np.flatnonzero(bad)[np.abs(np.log(shear[bad])).argmin()]
        raise ValueError(
            f"it is {viscosity[k]:.3g} at shear = {shear[k]:.3g}, but must be positive"
        )
    stress = viscosity * shear
    if (falls := stress[1:] < stress[:-1] * (1 - 1e-7)).any():
        where = shear[falls.argmax()]
        raise ValueError(f"the stress, law × shear, falls at shear = {where:.3g}; it must grow")
    if stress[0] > np.interp(max(SLOW, 10 * shear[0]), shear, stress) / 2:
        raise ValueError(
            "the stress, law × shear, does not vanish at rest; for a yield stress, write "
            "(1 - exp(-m*shear)) / shear in place of 1 / shear"
        )
