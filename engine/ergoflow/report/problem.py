"""The report's sections on what was solved and how: the data, the mesh and the method."""

from collections.abc import Iterable
from pathlib import Path

from ergoflow.analysis.convergence import mesh_size
from ergoflow.mesh.soundness import show_point
from ergoflow.report import data
from ergoflow.report.equation import is_given
from ergoflow.report.figures import domain
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import Row, Table, with_place
from ergoflow.report.words import MOST_LISTED, step_text
from ergoflow.store.results import Results, SweepPoint

ELEMENTS = {
    "taylor-hood": "Taylor–Hood",
    "mini": "MINI",
    "scott-vogelius": "Scott–Vogelius",
    "crouzeix-raviart": "Crouzeix–Raviart",
}


def _data(shown: Selection) -> data.Entries:
    settings, mesh = shown.run.settings, shown.run.first_mesh
    box = " × ".join(f"(0, {size:.10g})" for size in settings.mesh.size or ())
    yield "domain", Path(settings.mesh.file).name if settings.mesh.file else box
    yield from data.fluid(settings)
    if is_given(settings.flow.force):
        yield "force F", data.text(settings.flow.force)
    yield from data.noise(settings, mesh.dimension)
    yield from data.boundary(settings, mesh)
    yield "start", data.start(settings)
    for name, values in settings.parameters.items():
        yield f"parameter {name}", data.values(values)
    for name, rows in data.tables(settings):
        yield f"table {name}", rows
    if settings.observe.exact:
        yield "exact solution", f"u = {data.text(settings.observe.exact)}"
    for name, integrand in settings.observe.integrals.items():
        if shown.shows(name):
            yield f"quantity {name}", f"the integral of {data.text(integrand)}"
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
    caption = (
        f"{element} elements of degree {degree} in space, and {settings.scheme.title} in time"
        f"{', with a damped start' if data.has_damped_start(settings) else ''}. A case has "
        "one time step τ, one mesh with the longest edge h, and its own number of samples."
    )
    caption += " A sample has the same Wiener paths in all cases." if settings.flow.noisy else ""
    plans = [_plan(point) for point in run.points]
    if all(plan == plans[0] for plan in plans):
        yield Table("method", caption, plans[:1])
    else:
        rows = [with_place(p.place, plan) for p, plan in zip(run.points, plans, strict=True)]
        yield Table("method", caption, rows)
