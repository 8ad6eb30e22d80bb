"""The names that users may give to their parameters and integrals."""

import keyword
import re

from ergoflow.errors import InputError
from ergoflow.job.case import FLUID
from ergoflow.job.formula import COORDINATES, DERIVATIVES, FUNCTIONS, VELOCITIES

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
