"""The report's sections on the stationary state: means and limits, the flow, and each quantity."""

import itertools
from collections.abc import Sequence

from ergoflow.analysis import distributions, stationarity
from ergoflow.analysis.distributions import MIDPOINT_ENERGY
from ergoflow.analysis.estimates import (
    UNKNOWN,
    Estimate,
    deterministic_mean,
    mean_of,
    paired_change,
)
from ergoflow.analysis.extrapolation import local_orders
from ergoflow.analysis.limits import Answer
from ergoflow.mesh.soundness import show_point
from ergoflow.report.figures import curves, densities, maps
from ergoflow.report.selection import Section, Shown
from ergoflow.report.summary import MOST_ENTRIES
from ergoflow.report.table import Bounded, Row, Table, with_place
from ergoflow.report.words import described, in_step_alone, spoken
from ergoflow.store.results import ENERGY, INCREMENT, Results, Scalar, grouped

LEVELS = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
DRAWN_PLACES = 12  # of a quantity's first axis, such as its probes
CHANGES = {"step": "coarser τ", "refinements": "coarser mesh"}
# The files of the probes go by a shorter name than their quantity's.
TABLE_STEMS, FIGURE_STEMS = {"probe_velocity": "probes"}, {"probe_velocity": "probe"}


def _limit_row(answer: Answer) -> Row:
    limit = answer.limit
    remarks = "no limit" if limit.reason else "", in_step_alone(limit)
    errors = {
        "limit": Bounded(limit.estimate.value, limit.bound),
        "sampling error": limit.estimate.error,
        "step error": limit.step_error,
        "mesh error": limit.mesh_error,
        "drift error": limit.drift_error,
        "order in τ": limit.step_order,
        "order in h": limit.mesh_order,
        "remark": "; ".join(filter(None, remarks)),
    }
    return with_place(answer.point.place, errors, quantity=described(answer.scalar))


def means(shown: Shown) -> Section:
    if any(answer.limit.converged_in_step for answer in shown.answers):
        caption = (
            "The limits of the stationary means. Here ± is a bound that is meant to hold the truth "
            "95% of the time: the sampling error's interval plus the other errors. A dash marks "
            "what was not measured, and the bound leaves that out."
        )
        yield Table("limits", caption, list(map(_limit_row, shown.answers)))
    if scalars := shown.means(MOST_ENTRIES):
        finest = [point.finest for point in shown.run.points]
        rows = [with_place(r.place, {described(s): mean_of(r, s) for s in scalars}) for r in finest]
        yield Table("means", "The stationary means at the finest step, as they were sampled.", rows)


def sweep(shown: Shown) -> Section:
    for scalar, name in itertools.product(shown.means(MOST_ENTRIES), shown.run.settings.swept):
        limits = {a.point: a.limit for a in shown.answers if a.scalar == scalar}
        yield curves.against_parameter(scalar, name, limits)


def flow(shown: Shown) -> Section:
    for plane, finest in itertools.product(maps.planes(shown.run), shown.finest):
        yield maps.streamlines(finest, plane)
        if finest[0].noisy:
            yield maps.deviations(finest, plane)


def _stationary(run: Results, name: str) -> Table:
    previous = {}  # for each column of changes, the case before each case
    for swept in ["step", *run.settings.swept]:
        pairs = (pair for line in grouped(run.begun, swept) for pair in itertools.pairwise(line))
        if before := {later: earlier for earlier, later in pairs}:
            previous[f"change from {CHANGES.get(swept, f'smaller {swept}')}"] = before
    rows, scalars = [], run.scalars[name]
    for scalar, r in itertools.product(scalars, run.begun):
        mean, noise_free = mean_of(r, scalar), deterministic_mean(r, scalar)
        row = {
            "mean": mean,
            "without noise": noise_free,
            "effect of noise": mean - Estimate.exact(noise_free),
            "standard deviation": stationarity.standard_deviation(r, scalar),
        }
        for column, before in previous.items():
            row[column] = paired_change(before[r], r, scalar) if r in before else UNKNOWN
        label = {"quantity": described(scalar)} if len(scalars) > 1 else {}
        rows.append(with_place(r.place, row, **label))
    caption = (
        f"The {spoken(name)}, over the stationary steps. Changes are paired, sample by sample."
    )
    return Table(f"{TABLE_STEMS.get(name, name)}-stationary", caption, rows)


def _figures(shown: Shown, scalars: Sequence[Scalar], stem: str, subject: str) -> Section:
    """Draw the paths, and the density or the joint one if the observer keeps a histogram."""
    for finest in shown.finest:
        yield curves.paths(finest, scalars, stem, subject)
        if bins := finest[0].histogram(scalars[0].quantity, *scalars[0].index[:1]):
            draw = densities.density if len(bins.edges) == 1 else densities.joint_density
            yield draw(finest, scalars, stem, subject)


def quantity(shown: Shown, name: str) -> Section:
    """The tables and figures that follow from a quantity's declaration."""
    run, subject = shown.run, f"The {spoken(name)}"
    scalars, axes = run.scalars[name], run.quantities[name].axes
    yield _stationary(run, name)
    if axes:
        axis, values = next(iter(axes.items()))
        labels = map(show_point, run.settings.observe.probes) if axis == "probe" else values
        for k, label in zip(range(DRAWN_PLACES), labels, strict=False):
            entries, stem = [s for s in scalars if s.index[0] == k], FIGURE_STEMS.get(name, name)
            yield from _figures(shown, entries, f"{stem}-{k}", f"{subject} at {axis} {label}")
        return
    yield from _figures(shown, scalars, name, subject)
    if run.quantities[name].histogram:
        rows = []
        for results in run.begun:
            quantiles = distributions.quantiles(results, scalars[0], list(LEVELS.values()))
            rows.append(with_place(results.place, dict(zip(LEVELS, quantiles, strict=True))))
        caption = "Its stationary quantiles at integer times. Errors come from the kept paths."
        yield Table(f"{name}-quantiles", caption, rows)


def increments(shown: Shown) -> Section:
    rows = []
    for ladder in shown.run.ladders:
        steps, columns = [results.case.step for results in ladder], []
        for window in ("whole", "stationary"):
            sizes = [mean_of(results, INCREMENT, window) for results in ladder]
            columns += [sizes, [UNKNOWN, *local_orders(steps, sizes)]]
        heads = "c(τ) from time 0", "EOC", "c(τ) stationary", "stationary EOC"
        for results, *cells in zip(ladder, *columns, strict=True):
            rows.append(with_place(results.place, dict(zip(heads, cells, strict=True))))
    caption = (
        "c(τ), the mean of ‖uⁿ⁺¹ − uⁿ‖², and its order from the coarser step, with paired errors."
    )
    yield Table("increments", caption, rows)
    yield from map(curves.running_increments, shown.figures)


def measures(shown: Shown) -> Section:
    distances, rows = {r: distributions.measure_gap(r) for r in shown.run.begun}, []
    for r, distance in distances.items():
        gap = mean_of(r, ENERGY) - mean_of(r, MIDPOINT_ENERGY)
        rows.append(
            with_place(r.place, {"Wasserstein distance": distance, "gap of the means": gap})
        )
    caption = (
        "The distance W₁ between the energy's stationary laws at integer times and at midpoints. "
        "It is at least the gap of their means, which for Crank–Nicolson is c(τ)/8 in a "
        "stationary state."
    )
    yield Table("measures", caption, rows)
    if drawn := [r for point in shown.drawn if len(point.ladder) > 1 for r in point.ladder]:
        panels = {
            "Wasserstein distance": {r: distances[r] for r in drawn},
            "c(τ) stationary": {r: mean_of(r, INCREMENT) for r in drawn},
        }
        caption = "That distance, and c(τ), against τ."
        yield curves.against_step("measures-against-step", caption, panels)


def drift_and_memory(shown: Shown) -> Section:
    rows = []
    for scalar, results in itertools.product(shown.means(1), shown.run.begun):
        row = {
            "second half − first half": stationarity.drifts(results, scalar).mean(),
            "autocorrelation time": stationarity.autocorrelation_time(results, scalar),
        }
        rows.append(with_place(results.place, row, quantity=described(scalar)))
    caption = (
        "The drift of the mean within the stationary window, and the integrated autocorrelation "
        "time ∫₀^∞ ρ, which is too small unless the window is many times as long."
    )
    yield Table("stationarity", caption, rows)


def cases(run: Results) -> Section:
    rows = []
    for r in run.cases:
        row: Row = {"samples": len(r.samples), "wanted": r.wanted, "lost": r.lost}
        row["retried steps"] = r.work.retried_steps
        row["mean iterations"] = r.work.iterations / max(
            1, (len(r.samples) + r.lost) * r.case.length
        )
        rows.append(with_place(r.place, row, case=r.case.name))
    yield Table("cases", "The cases, and what their solves took.", rows)
