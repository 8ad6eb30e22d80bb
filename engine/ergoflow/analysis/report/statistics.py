"""The sections on the flow and its stationary law."""

import itertools
from collections.abc import Iterator, Sequence

from ergoflow.analysis import laws, stationarity
from ergoflow.analysis.estimates import Estimate, order
from ergoflow.analysis.figures import densities, fields, series
from ergoflow.analysis.figures.steps import against_step
from ergoflow.analysis.figures.style import Chart, spoken
from ergoflow.analysis.report.table import NOTHING, Table, of_case
from ergoflow.analysis.runs import CaseResults, Run
from ergoflow.job.formula import VELOCITIES
from ergoflow.mesh.soundness import show_point
from ergoflow.sampling.tally import EFFORTS

Section = Iterator[Chart | Table]
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
COLUMNS = 3  # values of p in one figure
DRAWN_PROBES = 12


def _groups(run: Run) -> list[list[list[CaseResults]]]:
    return [run.ladders[k : k + COLUMNS] for k in range(0, len(run.ladders), COLUMNS)]


def _finest(run: Run) -> list[list[CaseResults]]:
    return [[ladder[-1] for ladder in group] for group in _groups(run)]


def _begun(run: Run) -> list[CaseResults]:
    return list(itertools.chain(*run.ladders))


def cases(run: Run) -> Table:
    rows = []
    for case in run.ledger.settings.cases:
        tally = run.ledger.tallies[case.name]
        effort = dict(zip(EFFORTS, tally.effort.tolist(), strict=True))
        counts = {
            "samples": len(tally.time_averages),
            "wanted": run.ledger.wanted(case),
            "lost": len(tally.failed),
            "retried steps": effort["retried_steps"],
            "mean iterations": effort["iterations"] / max(1, tally.settled * case.steps),
        }
        rows.append({"case": case.name} | of_case(case) | counts)
    return Table("cases", "The cases, and what their solves took.", rows)


def _stationary(run: Run, stem: str, subject: str, names: Sequence[str]) -> Table:
    rows, by_case = [], {(r.case.p, r.case.step): r for r in _begun(run)}
    exponents = run.ledger.settings.fluid.p
    smaller = dict(zip(exponents[1:], exponents, strict=False))
    for name, ladder in itertools.product(names, run.ladders):
        for coarser, results in zip([None, *ladder], ladder, strict=False):
            case, mean, twin = results.case, results.estimate(name), float(results.twin(name))
            thinner = by_case.get((smaller.get(case.p, 0), case.step))
            row = {
                "mean": mean,
                "without noise": twin,
                "effect of noise": mean - Estimate.exact(twin),
                "standard deviation": stationarity.pooled_variance(results, name).sqrt(),
                "change from coarser τ": results.minus(coarser, name) if coarser else NOTHING,
                "change from smaller p": results.minus(thinner, name) if thinner else NOTHING,
            }
            rows.append(({"quantity": spoken(name)} if names[1:] else {}) | of_case(case) | row)
    caption = f"{subject}, over the stationary steps. Changes are paired, sample by sample."
    return Table(f"{stem}-stationary", caption, rows)


def flow(run: Run) -> Section:
    for raster, finest in itertools.product(fields.rasters(run.ledger), _finest(run)):
        yield fields.streamlines(run.ledger, finest, raster)
        yield fields.deviations(run.ledger, finest, raster)


def scalar(run: Run, name: str) -> Section:
    subject = f"The {spoken(name)}"
    yield _stationary(run, name, subject, [name])
    has_histogram = name != "dissipation"
    for finest in _finest(run):
        yield series.paths(finest, [name], name, subject)
        if has_histogram:
            yield densities.density(finest, name)
    if has_histogram:
        heads = [f"{level:.0%}" for level in LEVELS]
        rows = [
            of_case(r.case) | dict(zip(heads, laws.quantiles(r, name, LEVELS), strict=True))
            for r in _begun(run)
        ]
        caption = "Its stationary quantiles at integer times. Errors come from the kept paths."
        yield Table(f"{name}-quantiles", caption, rows)


def probes(run: Run) -> Section:
    points, dimension = run.ledger.settings.observe.probes, run.ledger.mesh.dimension
    if points:
        yield _stationary(run, "probes", "The velocity at the probes", run.probe_components)
    for (k, point), finest in itertools.product(enumerate(points[:DRAWN_PROBES]), _finest(run)):
        subject = f"The velocity ({', '.join(VELOCITIES[:dimension])}) at {show_point(point)}"
        names = run.probe_components[k * dimension : (k + 1) * dimension]
        yield series.paths(finest, names, f"probe-{k}", subject)
        yield densities.joint_density(finest, k, dimension, subject)


def _with_orders(
    ladder: Sequence[CaseResults], sizes: Sequence[Estimate]
) -> list[tuple[Estimate, Estimate]]:
    steps = [results.case.step for results in ladder]
    orders = [order(steps[k : k + 2], sizes[k : k + 2]) for k in range(len(steps) - 1)]
    return list(zip(sizes, [NOTHING, *orders], strict=True))


def increments(run: Run) -> Section:
    rows = []
    for ladder in run.ladders:
        whole, stationary = (
            _with_orders(ladder, [r.estimate("velocity_increment", window) for r in ladder])
            for window in ("whole", "stationary")
        )
        heads = "c(τ) from time 0", "EOC", "c(τ) stationary", "stationary EOC"
        for results, one, other in zip(ladder, whole, stationary, strict=True):
            rows.append(of_case(results.case) | dict(zip(heads, one + other, strict=True)))
    caption = (
        "c(τ), the mean of ‖uⁿ⁺¹ − uⁿ‖², and its order from the coarser step, with paired errors."
    )
    yield Table("increments", caption, rows)
    yield from map(series.running_increments, _groups(run))


def measures(run: Run) -> Section:
    rows, distances, sizes = [], {}, {}
    for ladder in run.ladders:
        steps, p = [results.case.step for results in ladder], ladder[0].case.p
        distances[p] = steps, [laws.measure_gap(results) for results in ladder]
        sizes[p] = steps, [results.estimate("velocity_increment") for results in ladder]
        for results, distance in zip(ladder, distances[p][1], strict=True):
            gap = results.estimate("kinetic_energy") - results.estimate("midpoint_energy")
            rows.append(
                of_case(results.case) | {"Wasserstein distance": distance, "gap of the means": gap}
            )
    caption = (
        "The distance W₁ between the energy's stationary laws at integer times and at midpoints. "
        "It is at least the gap of their means, which is c(τ)/8 in a stationary state."
    )
    yield Table("measures", caption, rows)
    if len(run.ledger.settings.levels) > 1:
        panels = {"Wasserstein distance": distances, "c(τ) stationary": sizes}
        yield against_step("measures-against-step", "That distance, and c(τ), against τ.", panels)


def memory(run: Run) -> Section:
    rows = [
        {"quantity": spoken(name)}
        | of_case(results.case)
        | {
            "second half − first half": stationarity.drift(results, name),
            "autocorrelation time": stationarity.autocorrelation_time(results, name),
        }
        for name, results in itertools.product(run.scalars, _begun(run))
    ]
    caption = (
        "The drift of the mean within the stationary window, and the integrated autocorrelation "
        "time ∫₀^∞ ρ, which is too small unless the window is many times as long."
    )
    yield Table("stationarity", caption, rows)
