"""The sections on particles, on forgetting and on increments in space."""

import itertools
import math
from collections.abc import Iterator

from ergoflow.analysis import particles, structure
from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.figures import series
from ergoflow.analysis.figures.particles import snapshots
from ergoflow.analysis.figures.structure import increment_densities, structure_functions
from ergoflow.analysis.forgetting import FORGOTTEN, Forgetting, forgetting
from ergoflow.analysis.report.selection import Section, Selection
from ergoflow.analysis.report.table import Row, Table, with_place
from ergoflow.analysis.words import listed, percent, spoken


def _particles_row(results: CaseResults, with_outflow: bool) -> Row:
    measures = {
        "Lyapunov exponent": particles.lyapunov_exponent(results),
        "rate of mixing": particles.mixing_rate(results),
        "final dispersion": particles.final(results, "particle_dispersion"),
    }
    if with_outflow:
        measures["left by an outflow"] = particles.final(results, "particle_outflow")
    row: Row = {}
    for name, (mean, twin) in measures.items():
        row |= {name: mean, f"{name} without noise": twin}
    return with_place(results.place, row)


def _any_left(results: CaseResults) -> bool:
    paths = "moments/particle_outflow/max", "deterministic/particle_outflow"
    return any(results[path][-1] > 0 for path in paths)


def _mixing(shown: Selection) -> Section:
    run = shown.run
    table, outflow = run.ledger.settings.observe.particles, any(map(_any_left, run.begun))
    assert table
    caption = (
        f"{table.number:,} particle(s) on each path, {'with' if table.with_noise else 'without'} "
        "the noise's own motion. The Lyapunov exponent is the slope of the stretching over the "
        "stationary steps. The rate of mixing is the mean rate at which the logarithm of the "
        f"segregation falls, from the release until it reaches {particles.MIXED:g} or the run ends."
    )
    yield Table("particles", caption, [_particles_row(results, outflow) for results in run.begun])
    yield from map(snapshots, shown.finest)


def _series(shown: Selection, name: str) -> Section:
    if name != "particle_outflow" or any(map(_any_left, shown.run.begun)):
        for finest in shown.finest:
            yield series.paths(finest, shown.run.scalars[name], name, f"The {spoken(name)}")


def _verdict(found: Forgetting, results: CaseResults) -> str:
    if found.sign > 0:
        return "the rate is positive: the two solutions move apart"
    if math.isfinite(found.burn_in):
        beyond = "the two solutions approach; the burn-in is extrapolated"
        return beyond if found.extrapolated else "the start is forgotten"
    if not results["moments/start_distance/mean"][0] > 0:
        return "the two starts are the same"
    if found.sign < 0:
        return "the two solutions approach, but start too close to give a burn-in"
    if math.isnan(found.rate.value):
        return "no rate: it needs kept paths, and a distance that the solver resolves"
    return "no sign of forgetting"


def _forgetting_row(results: CaseResults) -> Row:
    found, twin = forgetting(results), forgetting(results, twin=True)
    row = {
        "rate": found.rate,
        "fitted from": found.window[0],
        "to": found.window[1],
        "burn-in needed": found.burn_in,
        "rate without noise": twin.rate.value,
        "burn-in without noise": twin.burn_in,
        "verdict": _verdict(found, results),
    }
    return with_place(results.place, row)


def _forgetting(shown: Selection) -> Section:
    caption = (
        "The rate is the slope of log ‖u − ũ‖² in time, for two starts under one noise; it is "
        "negative if they approach. After the burn-in, the root mean square of their distance "
        f"stays below {percent(FORGOTTEN)} of the stationary flow's norm."
    )
    yield Table("forgetting", caption, list(map(_forgetting_row, shown.run.begun)))
    for finest in shown.finest:
        scalars, subject = shown.run.scalars["start_distance"], "The distance ‖u − ũ‖²"
        yield series.paths(finest, scalars, "start_distance", subject)


def _structure(shown: Selection) -> Section:
    rows = [
        with_place(
            results.place,
            {"separation": r, **{f"order {q}": mean for q, mean in S.items()}}
            | {"flatness": structure.flatness(S)},
        )
        for results in shown.run.begun
        for r, S in structure.means(results).items()
    ]
    caption = "The stationary means of ((u(x + re) − u(x))·e)^order, and the flatness S₄/S₂²."
    yield Table("structure-functions", caption, rows)
    for finest in shown.finest:
        yield structure_functions(finest)
        yield increment_densities(finest)


def sections(shown: Selection) -> dict[str, tuple[str, Section]]:
    """By the quantity that each one shows, with its heading."""
    observe, found = shown.run.ledger.settings.observe, {}
    if observe.particles:
        names = [
            f"particle_{name}" for name in ("dispersion", "stretching", "segregation", "outflow")
        ]
        found = {name: (f"The {spoken(name)}", _series(shown, name)) for name in names}
        if first := next(filter(shown.shows, names), None):
            found[first] = "Particles", itertools.chain(_mixing(shown), found[first][1])
    if observe.second_start:
        found["start_distance"] = "Forgetting the start", _forgetting(shown)
    if observe.separations:
        found["structure_function"] = "Structure functions", _structure(shown)
    return found


def _of_forgetting(shown: Selection) -> Iterator[str]:
    found = {results.case: forgetting(results) for results in shown.run.begun}
    if apart := [case.name for case, one in found.items() if one.sign > 0]:
        yield (
            f"The rate of forgetting is positive in {listed(apart)}: two solutions under one noise "
            "move apart. No burn-in makes a path forget its start, though the means may settle."
        )
    short = {c.name: one.burn_in for c, one in found.items() if one.burn_in > c.burn_in * c.step}
    if short:
        yield (
            f"The start is not yet forgotten when the burn-in ends, in {listed(short)}. "
            f"Raise time.burn_in to {max(short.values()):.3g} or more."
        )


def cautions(shown: Selection) -> Iterator[str]:
    observe = shown.run.ledger.settings.observe
    if observe.particles and (cases := [r.case.name for r in shown.run.begun if _any_left(r)]):
        yield (
            f"Particles have left by an outflow, in {listed(cases)}. They are counted in "
            "particle_outflow, and the other measures are of those that remain."
        )
    if observe.second_start and shown.shows("start_distance"):
        yield from _of_forgetting(shown)
