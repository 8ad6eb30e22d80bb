"""The report's sections on what was solved and how: the data, the mesh and the method.

A job's formulas are shown as they were typed. The equations themselves are in equation.py.
"""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ergoflow.analysis.convergence import mesh_size
from ergoflow.job.boundary import under_pressure
from ergoflow.job.formula import FREE, ZERO, Formula
from ergoflow.job.schema import Settings
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import show_point
from ergoflow.report.equation import is_given
from ergoflow.report.figures import domain
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import LONG, Row, Table, with_place
from ergoflow.report.words import MOST_LISTED, listed, step_text
from ergoflow.store.results import Results, SweepPoint

Entries = Iterator[tuple[str, str]]  # of the table of the data: what is given, and its value
LONGEST = 300  # characters of a formula; the job at the page's end has the rest
MOST_MODES = 4  # of one kind of noise that are written out
SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
FLUID = {"viscosity": "coefficient ν", "p": "exponent p", "kappa": "regularisation κ"}
ELEMENTS = {
    "taylor-hood": "Taylor–Hood",
    "mini": "MINI",
    "scott-vogelius": "Scott–Vogelius",
    "crouzeix-raviart": "Crouzeix–Raviart",
}


def _text(value: Formula | float | Sequence[Formula]) -> str:
    """Write a number, a formula or a vector, whose long components get a line each."""
    if isinstance(value, Formula):
        text = " ".join(value.text.split())
        return text if len(text) <= LONGEST else f"{text[:LONGEST]}…"
    if not isinstance(value, Sequence):
        return f"{value:.10g}"
    components = list(map(_text, value))
    comma = ",\n" if max(map(len, components)) > LONG else ", "
    return f"({comma.join(components)})"


def _values(entries: Sequence[Formula | float]) -> str:
    """Write the values of a key that may be swept."""
    texts = list(map(_text, entries))
    if len(texts) <= MOST_LISTED:
        return ", ".join(texts)
    return f"{texts[0]}, {texts[1]}, …, {texts[-1]} ({len(texts):,} values)"


def _fluid(settings: Settings) -> Entries:
    fluid = settings.fluid
    if fluid.law:
        yield "viscosity μ", f"{_text(fluid.law)}, with shear = √2 |εu|"
    else:
        for key in ["viscosity"] if fluid.p == [2] else FLUID:
            yield FLUID[key], _values(getattr(fluid, key))
    if fluid.drag and is_given(fluid.drag):
        yield "drag", _values(fluid.drag)


def _noise(settings: Settings, dimension: int) -> Entries:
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
            yield named(kind, 1), _text(mode)
            first += 1
        if rest := len(modes[MOST_MODES:]):
            yield named(kind, rest), "as in the job"
            first += rest
        if band:
            low, high = map(_text, band.wavenumbers)
            numbers = listed(f"{key} {_text(v)}" for key, v in band if key != "wavenumbers")
            waves = f"Kraichnan's waves of the wavenumbers {low} to {high}, with {numbers}"
            yield named(kind, band.modes(dimension)), waves
            first += band.modes(dimension)


def _boundary(settings: Settings, mesh: Mesh) -> Entries:
    known = [side for side in settings.boundary if side in mesh.sides]
    for side, data in settings.boundary.items():
        if isinstance(data, list):
            free = ", where a free component has no traction" if FREE in data else ""
            condition = f"u = {_text(data)}{free}"
        elif isinstance(data, dict):
            condition = f"the pressure {_text(data['pressure'])}"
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


def _data(shown: Selection) -> Entries:
    settings, mesh = shown.run.settings, shown.run.first_mesh
    flow, sizes = settings.flow, settings.mesh.size or ()
    box = " × ".join(f"(0, {size:.10g})" for size in sizes)
    yield "domain", Path(settings.mesh.file).name if settings.mesh.file else box
    yield from _fluid(settings)
    if is_given(flow.force):
        yield "force F", _text(flow.force)
    yield from _noise(settings, mesh.dimension)
    yield from _boundary(settings, mesh)
    if flow.earlier:
        yield "start", f"the end of {flow.earlier.results}, at t = {flow.start:.10g}"
    else:
        yield "start", f"u = {_text(flow.initial_field) if is_given(flow.initial_field) else 0}"
    for name, values in settings.parameters.items():
        yield f"parameter {name}", _values(values)
    for name, table in settings.tables.items():
        span = f"from {table.arguments[0]:g} to {table.arguments[-1]:g}"
        yield f"table {name}", f"linear between {len(table.values):,} rows, {span}"
    if settings.observe.exact:
        yield "exact solution", f"u = {_text(settings.observe.exact)}"
    for name, integrand in settings.observe.integrals.items():
        if shown.shows(name):
            yield f"quantity {name}", f"the integral of {_text(integrand)}"
    for k, probe in enumerate(settings.observe.probes[:MOST_LISTED]):
        yield f"probe {k}", show_point(probe)


def section(shown: Selection) -> Section:
    """Yield the table of the data, and the picture of the mesh."""
    rows = [{"given": name, "value": value} for name, value in _data(shown)]
    yield Table("data", "The data, with formulas as the job gives them.", rows)
    yield domain.mesh_chart(shown.run)


def _span(texts: Iterable[str]) -> str:
    """Write the first and the last of some values, or only one if they are the same."""
    first, *others = texts
    return f"{first} to {others[-1]}" if others and others[-1] != first else first


def _plan(point: SweepPoint) -> Row:
    """Describe a point's cases in a few cells."""
    steps = sorted({results.case.step for results in point.cases}, reverse=True)
    samples = sorted(len(results.samples) for results in point.cases)
    return {
        "τ": _span(map(step_text, steps)),
        "h": _span(f"{mesh_size(r):.3g}" for r in point.finest_on_each_mesh),
        "cases": len(point.cases),
        "samples": _span(f"{n:,}" for n in samples) if point.finest.noisy else "",
        "times averaged": f"{point.finest.burn_in:.4g} to {point.finest.case.end:.4g}",
    }


def method(run: Results) -> Section:
    """Yield what a paper says of its method: the element, the scheme, and each point's cases."""
    if not run.points:
        return
    settings, degree = run.settings, run.cases[0].grid.element.velocity.degree
    element = ELEMENTS.get(settings.mesh.element, settings.mesh.element)
    damped = settings.time.damped_start and not settings.scheme.always_damped
    caption = (
        f"{element} elements of degree {degree} in space, and {settings.scheme.title} in time"
        f"{', with a damped start' if damped and not settings.flow.earlier else ''}. A case has "
        "one time step τ, one mesh with the longest edge h, and its own number of samples."
    )
    caption += " A sample has the same Wiener paths in all cases." if settings.flow.noisy else ""
    plans = [_plan(point) for point in run.points]
    if all(plan == plans[0] for plan in plans):
        yield Table("method", caption, plans[:1])
    else:
        rows = [with_place(p.place, plan) for p, plan in zip(run.points, plans, strict=True)]
        yield Table("method", caption, rows)
