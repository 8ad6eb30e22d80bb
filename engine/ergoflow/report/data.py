"""A job's data in words: its fluid, noise, sides, start and tables, and its time scheme.

The report's table of the data and the terminal's statement of a job are both made from these.
Formulas are shown as they were typed. The equations themselves are in equation.py.
"""

from collections.abc import Iterator, Sequence

from ergoflow.job.boundary import under_pressure
from ergoflow.job.formula import FREE, ZERO, Formula
from ergoflow.job.schema import Settings
from ergoflow.mesh.simplicial import Mesh
from ergoflow.report.equation import is_given
from ergoflow.report.table import LONG
from ergoflow.report.words import MOST_LISTED, listed

Entries = Iterator[tuple[str, str]]  # what is given, and its value
LONGEST = 300  # characters of a formula; the job itself has the rest
MOST_MODES = 4  # of one kind of noise that are written out
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
FLUID = {"viscosity": "coefficient ν", "p": "exponent p", "kappa": "regularisation κ"}


def text(value: Formula | float | Sequence[Formula]) -> str:
    """Write a number, a formula or a vector, whose long components get a line each."""
    if isinstance(value, Formula):
        typed = " ".join(value.text.split())
        return typed if len(typed) <= LONGEST else f"{typed[:LONGEST]}…"
    if not isinstance(value, Sequence):
        return f"{value:.10g}"
    components = list(map(text, value))
    comma = ",\n" if max(map(len, components)) > LONG else ", "
    return f"({comma.join(components)})"


def values(entries: Sequence[Formula | float]) -> str:
    """Write the values of a key that may be swept."""
    texts = list(map(text, entries))
    if len(texts) <= MOST_LISTED:
        return ", ".join(texts)
    return f"{texts[0]}, {texts[1]}, …, {texts[-1]} ({len(texts):,} values)"


def fluid(settings: Settings) -> Entries:
    """Yield the viscosity's formula or the power law's numbers, and any drag."""
    table = settings.fluid
    if table.law:
        yield "viscosity μ", f"{text(table.law)}, with shear = √2 |εu|"
    else:
        for key in ["viscosity"] if table.p == [2] else FLUID:
            yield FLUID[key], values(getattr(table, key))
    if table.drag and is_given(table.drag):
        yield "drag", values(table.drag)


def noise(settings: Settings, dimension: int) -> Entries:
    """Yield the modes under the numbers that W[k] has in the job's formulas."""
    flow, first = settings.flow, 0
    kinds = (
        ("transport noise σ", flow.noise, flow.kraichnan),
        ("additive noise g", flow.additive_noise, flow.random_force),
        ("multiplicative noise c", flow.multiplicative_noise, None),
        ("Itô noise h", flow.ito_noise, None),
    )

    def named(kind: str, count: int) -> str:
        """Name the next modes of a kind, whose last letter is its symbol."""
        last = f" to {kind[-1]}{first + count - 1}" if count > 1 else ""
        return f"{kind}{first}{last}".translate(SUBSCRIPTS)

    for kind, modes, band in kinds:
        for mode in modes[:MOST_MODES]:
            yield named(kind, 1), text(mode)
            first += 1
        if rest := len(modes[MOST_MODES:]):
            yield named(kind, rest), "as in the job"
            first += rest
        if band:
            low, high = map(text, band.wavenumbers)
            numbers = listed(f"{key} {text(v)}" for key, v in band if key != "wavenumbers")
            waves = f"Kraichnan's waves of the wavenumbers {low} to {high}, with {numbers}"
            yield named(kind, band.modes(dimension)), waves
            first += band.modes(dimension)


def boundary(settings: Settings, mesh: Mesh) -> Entries:
    """Yield the condition on each side, and on the walls that the job does not list."""
    known = [side for side in settings.boundary if side in mesh.sides]
    for side, data in settings.boundary.items():
        if isinstance(data, list):
            free = ", where a free component has no traction" if FREE in data else ""
            condition = f"u = {text(data)}{free}"
        elif isinstance(data, dict):
            condition = f"the pressure {text(data['pressure'])}"
            if side in known:
                is_fixed = ZERO in under_pressure(mesh, side)
                condition += f", and no tangential {'velocity' if is_fixed else 'traction'}"
        else:
            condition = "outflow, without traction"
            condition += " except against backflow" if settings.fluid.convection else ""
        yield f"side {side}", condition
    if axes := settings.mesh.periodic:
        yield "periodic", "where the file pairs sides" if axes is True else f"in {listed(axes)}"
    if (~mesh.covered(known))[mesh.walls].any():
        leaks = ", except where they meet a moving side" if settings.flow.leaky_corners else ""
        yield "other sides" if settings.boundary or axes else "all sides", f"u = 0{leaks}"


def start(settings: Settings) -> str:
    """Write the first velocity, or name the run that this one starts from."""
    flow = settings.flow
    if flow.earlier:
        return f"the end of {flow.earlier.results}, at t = {flow.start:.10g}"
    return f"u = {text(flow.initial_field) if is_given(flow.initial_field) else 0}"


def tables(settings: Settings) -> Entries:
    """Yield each of [tables] by its name."""
    for name, table in settings.tables.items():
        span = f"from {table.arguments[0]:g} to {table.arguments[-1]:g}"
        yield name, f"linear between {len(table.values):,} rows, {span}"


def has_damped_start(settings: Settings) -> bool:
    """Whether the run's first steps are implicit Euler's, and its later ones are not."""
    return settings.time.damped_start and not (
        settings.scheme.always_damped or settings.flow.earlier
    )
