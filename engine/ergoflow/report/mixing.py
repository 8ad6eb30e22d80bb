"""The report's sections on particles, on forgetting the start, and on increments in space.

Each appears only if the job asks for its observer. The numbers come from analysis/mixing.py.
"""

import itertools
import math

from ergoflow.analysis import mixing
from ergoflow.analysis.mixing import DISTANCE, OUTFLOW, ForgettingRate
from ergoflow.errors import counted
from ergoflow.report.figures import curves, densities, maps
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import Row, Table, with_place
from ergoflow.report.words import percent, spaced
from ergoflow.store.results import CaseResults, Scalar

PARTICLES = ["particle_dispersion", "particle_stretching", "particle_segregation", OUTFLOW.quantity]


def _particles(shown: Selection) -> Section:
    """Yield the table of the particles' rates, and the pictures of where they are."""
    rows, any_left = [], any(map(mixing.particles_have_left, shown.run.begun))
    for results in shown.run.begun:
        measures = {
            "Lyapunov exponent": mixing.lyapunov_exponent(results),
            "rate of mixing": mixing.mixing_rate(results),
            "final dispersion": mixing.at_the_end(results, Scalar("particle_dispersion")),
        }
        if any_left:
            measures["left by an outflow"] = mixing.at_the_end(results, OUTFLOW)
        row: Row = {}
        for name, (mean, noise_free) in measures.items():
            row |= {name: mean, f"{name} without noise": noise_free}
        rows.append(with_place(results.place, row))
    table = shown.run.settings.observe.particles
    assert table
    caption = (
        f"{counted(table.number, 'particle')} on each path, "
        f"{'with' if table.with_noise else 'without'} the noise's own motion. "
        "The Lyapunov exponent is the slope of the stretching after the burn-in. "
        "The rate of mixing is the mean rate at which the logarithm of the "
        f"segregation falls, from the release until it reaches {mixing.MIXED:g} or the run ends."
    )
    yield Table("particles", caption, rows)
    yield from map(maps.particles, shown.cases_by_figure)


def _series(shown: Selection, name: str, subject: str) -> Section:
    """Yield the charts of a quantity against time, but none of an outflow that never happens."""
    if name != OUTFLOW.quantity or any(map(mixing.particles_have_left, shown.run.begun)):
        for cases in shown.cases_by_figure:
            yield curves.paths(cases, [Scalar(name)], name, subject)


def _verdict(found: ForgettingRate, results: CaseResults) -> str:
    """Say in words what a fitted rate of forgetting shows."""
    if found.sign > 0:
        return "the rate is positive: the two solutions move apart"
    if math.isfinite(found.burn_in):
        beyond = "the two solutions approach; the burn-in is extrapolated"
        return beyond if found.extrapolated else "the start is forgotten"
    if not results.series[DISTANCE].mean[0] > 0:
        return "the two starts are the same"
    if found.sign < 0:
        return "the two solutions approach, but start too close to give a burn-in"
    if math.isnan(found.rate.value):
        return "no rate: it needs kept paths, and a distance that the solver resolves"
    return "no sign of forgetting"


def _forgetting(shown: Selection) -> Section:
    """Yield the rates of forgetting with the burn-in that they call for, and the distance."""
    rows, tolerance = [], shown.run.settings.solver.tolerance
    for results in shown.run.begun:
        found = mixing.forgetting(results, tolerance)
        noise_free = mixing.forgetting(results, tolerance, noise_free=True)
        row = {
            "rate": found.rate,
            "fitted from": found.window[0],
            "to": found.window[1],
            "burn-in needed": found.burn_in,
            "rate without noise": noise_free.rate.value,
            "burn-in without noise": noise_free.burn_in,
            "verdict": _verdict(found, results),
        }
        rows.append(with_place(results.place, row))
    caption = (
        "The rate is the slope of log ‖u − ũ‖² in time, for two starts under one noise; it is "
        "negative if they approach. After the burn-in, the root mean square of their distance "
        f"stays below {percent(mixing.FORGOTTEN)} of the stationary flow's norm."
    )
    yield Table("forgetting", caption, rows)
    yield from _series(shown, DISTANCE.quantity, "The distance ‖u − ũ‖²")


def _structure(shown: Selection) -> Section:
    """Yield the structure functions, and the densities of the increments behind them."""
    rows = [with_place(r.place, row) for r in shown.run.begun for row in curves.structure_rows(r)]
    caption = "The stationary means of ((u(x + re) − u(x))·e)^order, and the flatness S₄/S₂²."
    yield Table("structure-functions", caption, rows)
    for cases in shown.cases_by_figure:
        yield curves.against_separation(cases)
        yield densities.increment_densities(cases)


def sections(shown: Selection) -> dict[str, tuple[str, Section]]:
    """Return the heading and the content of each section, by the quantity that it shows."""
    observe, found = shown.run.settings.observe, {}
    if observe.particles:
        for name in PARTICLES:
            found[name] = f"The {spaced(name)}", _series(shown, name, f"The {spaced(name)}")
        # The table and the pictures of the particles open the first of these that is shown.
        if first := next(filter(shown.shows, PARTICLES), None):
            found[first] = "Particles", itertools.chain(_particles(shown), found[first][1])
    if observe.second_start:
        found[DISTANCE.quantity] = "Forgetting the start", _forgetting(shown)
    if observe.separations:
        found["structure_function"] = "Structure functions", _structure(shown)
    return found
