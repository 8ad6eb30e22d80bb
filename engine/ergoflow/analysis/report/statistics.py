"""The sections on the flow and its stationary law."""

import itertools
from collections.abc import Sequence

from ergoflow.analysis import laws, stationarity
from ergoflow.analysis.cases import CaseResults, Scalar, grouped
from ergoflow.analysis.estimates import NOTHING, Estimate, order
from ergoflow.analysis.figures import densities, fields, series
from ergoflow.analysis.figures.steps import against_step
from ergoflow.analysis.report.selection import Section, Selection
from ergoflow.analysis.report.table import Table, with_place
from ergoflow.analysis.runs import Run
from ergoflow.analysis.words import spoken
from ergoflow.mesh.soundness import show_point
from ergoflow.sampling.tally import EFFORTS

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
DRAWN_PLACES = 12  # of a quantity's first axis, such as its probes
CHANGES = {"step": "coarser τ", "refinements": "coarser mesh"}
# The files of the probes go by a shorter name than their quantity's.
TABLE_STEMS, FIGURE_STEMS = {"probe_velocity": "probes"}, {"probe_velocity": "probe"}


def cases(run: Run) -> Section:
    rows = []
    for results in run.cases:
        case, tally = results.case, run.ledger.tallies[results.case.name]
        effort = dict(zip(EFFORTS, tally.effort.tolist(), strict=True))
        counts = {
            "samples": len(tally.time_averages),
            "wanted": run.ledger.wanted(case),
            "lost": len(tally.failed),
            "retried steps": effort["retried_steps"],
            "mean iterations": effort["iterations"] / max(1, tally.settled * case.length),
        }
        rows.append({"case": case.name} | results.place | counts)
    yield Table("cases", "The cases, and what their solves took.", rows)


def flow(shown: Selection) -> Section:
    for plane, finest in itertools.product(fields.planes(shown.run.ledger), shown.finest):
        yield fields.streamlines(finest, plane)
        if shown.run.has_noise:
            yield fields.deviations(finest, plane)


def _stationary(run: Run, name: str) -> Table:
    previous = {}  # for each column of changes, the case before each case
    for swept in ["step", *run.ledger.settings.swept]:
        pairs = (pair for line in grouped(run.begun, swept) for pair in itertools.pairwise(line))
        if before := {later: earlier for earlier, later in pairs}:
            previous[f"change from {CHANGES.get(swept, f'smaller {swept}')}"] = before
    rows, scalars = [], run.scalars[name]
    for scalar, results in itertools.product(scalars, run.begun):
        mean, twin = results.estimate(scalar.key), results.twin(scalar.key)
        row = {
            "mean": mean,
            "without noise": twin,
            "effect of noise": mean - Estimate.exact(twin),
            "standard deviation": stationarity.pooled_variance(results, scalar.key).sqrt(),
        }
        for column, before in previous.items():
            known = results in before
            row[column] = results.minus(before[results], scalar.key) if known else NOTHING
        rows.append(({"quantity": scalar.words} if scalars[1:] else {}) | results.place | row)
    caption = (
        f"The {spoken(name)}, over the stationary steps. Changes are paired, sample by sample."
    )
    return Table(f"{TABLE_STEMS.get(name, name)}-stationary", caption, rows)


def _figures(
    shown: Selection, scalars: Sequence[Scalar], histogram: str, stem: str, subject: str
) -> Section:
    """Paths, and the density or the joint one if the observer keeps a histogram."""
    for finest in shown.finest:
        yield series.paths(finest, scalars, stem, subject)
        group = f"histograms/integer/{histogram}"
        if f"{group}/edges" in finest[0]:
            yield densities.density(finest, scalars[0], histogram, stem)
        elif f"{group}/edges_x" in finest[0]:
            yield densities.joint_density(finest, scalars, group, stem, subject)


def quantity(shown: Selection, name: str) -> Section:
    """All that follows from a quantity's declaration."""
    run, subject = shown.run, f"The {spoken(name)}"
    scalars, axes = run.scalars[name], run.ledger.quantities.named[name].axes
    yield _stationary(run, name)
    if axes:
        axis, values = next(iter(axes.items()))
        labels = list(map(str, values))
        width, stem = len(scalars) // len(labels), FIGURE_STEMS.get(name, name)
        if axis == "probe":
            labels = list(map(show_point, run.ledger.settings.observe.probes))
        for k, label in enumerate(labels[:DRAWN_PLACES]):
            entries, where = scalars[k * width : (k + 1) * width], f"{subject} at {axis} {label}"
            yield from _figures(shown, entries, f"{name}/{k}", f"{stem}-{k}", where)
        return
    yield from _figures(shown, scalars, name, name, subject)
    if f"histograms/integer/{name}/edges" in run.begun[0]:
        heads = [f"{level:.0%}" for level in LEVELS]
        rows = [
            r.place | dict(zip(heads, laws.quantiles(r, name, LEVELS), strict=True))
            for r in run.begun
        ]
        caption = "Its stationary quantiles at integer times. Errors come from the kept paths."
        yield Table(f"{name}-quantiles", caption, rows)


def _with_orders(
    ladder: Sequence[CaseResults], sizes: Sequence[Estimate]
) -> list[tuple[Estimate, Estimate]]:
    steps = [results.case.step for results in ladder]
    orders = [order(steps[k : k + 2], sizes[k : k + 2]) for k in range(len(steps) - 1)]
    return list(zip(sizes, [NOTHING, *orders], strict=True))


def increments(shown: Selection) -> Section:
    rows = []
    for ladder in shown.run.ladders:
        whole, stationary = (
            _with_orders(ladder, [r.estimate("velocity_increment", window) for r in ladder])
            for window in ("whole", "stationary")
        )
        heads = "c(τ) from time 0", "EOC", "c(τ) stationary", "stationary EOC"
        for results, one, other in zip(ladder, whole, stationary, strict=True):
            rows.append(with_place(results.place, dict(zip(heads, one + other, strict=True))))
    caption = (
        "c(τ), the mean of ‖uⁿ⁺¹ − uⁿ‖², and its order from the coarser step, with paired errors."
    )
    yield Table("increments", caption, rows)
    yield from map(series.running_increments, shown.figures)


def measures(shown: Selection) -> Section:
    distances, rows = {r: laws.measure_gap(r) for r in shown.run.begun}, []
    for results, distance in distances.items():
        gap = results.estimate("kinetic_energy") - results.estimate("midpoint_energy")
        rows.append(results.place | {"Wasserstein distance": distance, "gap of the means": gap})
    caption = (
        "The distance W₁ between the energy's stationary laws at integer times and at midpoints. "
        "It is at least the gap of their means, which for Crank–Nicolson is c(τ)/8 in a "
        "stationary state."
    )
    yield Table("measures", caption, rows)
    if ladders := [point.ladder for point in shown.drawn if point.ladder[1:]]:
        drawn = list(itertools.chain(*ladders))
        panels = {
            "Wasserstein distance": {r: distances[r] for r in drawn},
            "c(τ) stationary": {r: r.estimate("velocity_increment") for r in drawn},
        }
        yield against_step("measures-against-step", "That distance, and c(τ), against τ.", panels)


def memory(shown: Selection) -> Section:
    rows = [
        {"quantity": scalar.words}
        | results.place
        | {
            "second half − first half": results.drifts(scalar.key).mean(),
            "autocorrelation time": stationarity.autocorrelation_time(results, scalar.key),
        }
        for scalar, results in itertools.product(shown.means(1), shown.run.begun)
    ]
    caption = (
        "The drift of the mean within the stationary window, and the integrated autocorrelation "
        "time ∫₀^∞ ρ, which is too small unless the window is many times as long."
    )
    if rows:
        yield Table("stationarity", caption, rows)
