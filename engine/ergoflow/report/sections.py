"""The report's sections on the stationary state: means and limits, the flow, and each quantity.

A *section* is a generator of tables and charts, so nothing is computed until page.py reads it. It
takes its numbers from `analysis/`, and only arranges and labels them. Every section starts from a
`Selection`: the part of a run that is to be shown. Further sections are in convergence.py and
mixing.py.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

from ergoflow.analysis import distributions, estimates, stationarity
from ergoflow.analysis.answers import Answer, Judge, Statistic, answers, judges
from ergoflow.analysis.estimates import UNKNOWN, mean_of
from ergoflow.analysis.extrapolation import local_orders
from ergoflow.mesh.soundness import show_point
from ergoflow.report import cautions
from ergoflow.report.figures import Chart, a_few, curves, densities, maps
from ergoflow.report.table import Bounded, Remark, Row, Table, with_place
from ergoflow.report.words import MOST_ENTRIES, described, spaced, statistic_text
from ergoflow.store.results import (
    ENERGY,
    INCREMENT,
    CaseResults,
    Results,
    Scalar,
    SweepPoint,
    grouped,
)

Section = Iterator[Chart | Table]
DRAWN_POINTS = 6  # of a larger sweep, figures show only the first, the middle and the last
COLUMNS = 3  # points in one figure
DRAWN_PLACES = 12  # of a quantity's first axis, such as its probes
QUANTILES = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
STATISTICS: list[Statistic] = ["standard_deviation", 0.05, 0.5, 0.95]  # that get limits
BOUND = (
    "Here ± is a bound that is meant to hold the truth 95% of the time, and adds up all the "
    "errors. A dash marks what was not measured, and the bound does not include that."
)
# What the case before another is called, where it is not "smaller NAME".
PREVIOUS = {"step": "coarser τ", "refinements": "coarser mesh"}
# The files of the probes go by a shorter name than their quantity's.
TABLE_STEMS, FIGURE_STEMS = {"probe_velocity": "probes"}, {"probe_velocity": "probe"}


@dataclass(frozen=True, eq=False)
class Selection:
    """A selection is the part of a run that the report shows.

    It has the quantities that `--only` names, or all if that names none. Tables cover every case,
    but figures only the `drawn` points of the sweep.
    """

    run: Results
    only: Collection[str] = ()

    def shows(self, name: str) -> bool:
        return not self.only or name in self.only

    def scalars(self, most_entries: float = inf) -> list[Scalar]:
        """Return the shown scalars that should converge, from quantities with so many at most."""
        return [s for s in self.run.scalars_with_limits(most_entries) if self.shows(s.quantity)]

    @cached_property
    def answers(self) -> list[Answer]:
        return answers(self.run, self.scalars())

    @cached_property
    def judges(self) -> dict[CaseResults, Judge]:
        return judges(self.run)

    @cached_property
    def has_settled(self) -> bool:
        """Whether the energy and all shown means may be called stationary."""
        return all(a.settled for a in [*self.answers, *answers(self.run, [ENERGY])])

    @cached_property
    def drawn(self) -> list[SweepPoint]:
        """Return the points that figures show one by one: all, or a few of a large sweep."""
        points = self.run.points
        return points if len(points) <= DRAWN_POINTS else a_few(points, COLUMNS)

    @property
    def points_by_figure(self) -> list[Sequence[SweepPoint]]:
        """Return the drawn points, in groups that each fill one figure."""
        columns = 2 if len(self.drawn) == 4 else COLUMNS
        return [self.drawn[k : k + columns] for k in range(0, len(self.drawn), columns)]

    @property
    def cases_by_figure(self) -> list[list[CaseResults]]:
        """Return the finest case of each drawn point, in the same groups."""
        return [[point.finest for point in points] for points in self.points_by_figure]


def means(shown: Selection) -> Section:
    """Yield the table of limits, given three steps, and that of the means as they were sampled."""
    if any(len(point.ladder) > 2 for point in shown.run.points):
        caption = f"The limits of the stationary means. {BOUND}"
        yield Table("limits", caption, _limit_rows(shown.run, shown.answers), of_limits=True)
    if scalars := shown.scalars(MOST_ENTRIES):
        rows = []
        for r in (point.finest for point in shown.run.points):
            remarks = (cautions.of_a_mean(shown.judges[r], r, scalar) for scalar in scalars)
            row: Row = {described(scalar): mean_of(r, scalar) for scalar in scalars}
            rows.append(with_place(r.place, row | {"remark": max(remarks, key=len)}))
        yield Table("means", "The stationary means at the finest step, as they were sampled.", rows)


def invariant_measure(shown: Selection) -> Section:
    """Yield the limits of standard deviations and quantiles, if any of them has one."""
    scalars = shown.scalars(MOST_ENTRIES)
    found = [one for statistic in STATISTICS for one in answers(shown.run, scalars, statistic)]
    found.sort(key=lambda answer: scalars.index(answer.scalar))
    spreads = (answer.limit for answer in found if answer.statistic == "standard_deviation")
    steady = not shown.run.settings.flow.noisy and all(limit.value == 0 for limit in spreads)
    if not steady and any(answer.limit.converged_in_step for answer in found):
        caption = f"The limits of the stationary standard deviations and quantiles. {BOUND}"
        yield Table("limits-of-the-measure", caption, _limit_rows(shown.run, found), of_limits=True)


def _limit_rows(run: Results, found: Sequence[Answer]) -> list[Row]:
    rows = []
    for answer, remark in zip(found, cautions.remarks(run, found), strict=True):
        limit = answer.limit
        cells: Row = (
            {} if answer.statistic == "mean" else {"statistic": statistic_text(answer.statistic)}
        )
        cells |= {
            "limit": Bounded(limit.value, limit.bound),
            "sampling error": limit.estimate.error,
            "step error": limit.step_error,
            "mesh error": limit.mesh_error,
            "drift error": limit.drift_error,
            "order in τ": limit.step_order,
            "order in h": limit.mesh_order,
            "remark": Remark(*remark),
        }
        rows.append(with_place(answer.point.place, cells, quantity=described(answer.scalar)))
    return rows


def sweep(shown: Selection) -> Section:
    """Yield a chart of each mean against each swept name."""
    for scalar, name in itertools.product(shown.scalars(MOST_ENTRIES), shown.run.settings.swept):
        found = [answer for answer in shown.answers if answer.scalar == scalar]
        chart = curves.against_parameter(scalar, name, {a.point: a.limit for a in found})
        drawn = [a for a in found if name != "refinements" and not a.limit.reason]
        caveats = dict.fromkeys(text for a in drawn for text in cautions.caveats(shown.run, a))
        yield replace(chart, caption=" ".join([chart.caption, *caveats]))


def flow(shown: Selection) -> Section:
    """Yield the maps of the stationary velocity and of its spread."""
    for plane, cases in itertools.product(maps.planes(shown.run), shown.cases_by_figure):
        yield maps.streamlines(cases, plane)
        if cases[0].noisy:
            yield maps.deviations(cases, plane)


def quantity(shown: Selection, name: str) -> Section:
    """Yield a quantity's tables and charts. Which there are follows from its declaration alone."""
    run, subject = shown.run, f"The {spaced(name)}"
    scalars, axes = run.scalars[name], run.quantities[name].axes
    yield _stationary_table(shown, name)
    if axes:
        # Each place along the first axis, such as a probe or a side, gets charts of its own.
        axis, values = next(iter(axes.items()))
        labels = map(show_point, run.settings.observe.probes) if axis == "probe" else values
        noun = axis.removeprefix("torque_")
        for k, label in zip(range(DRAWN_PLACES), labels, strict=False):
            entries, stem = [s for s in scalars if s.index[0] == k], FIGURE_STEMS.get(name, name)
            yield from _charts(shown, entries, f"{stem}-{k}", f"{subject} at {noun} {label}")
        return
    yield from _charts(shown, scalars, name, subject)
    if run.quantities[name].histogram:
        rows = []
        for results in run.begun:
            quantiles = distributions.quantiles(results, scalars[0], list(QUANTILES.values()))
            rows.append(with_place(results.place, dict(zip(QUANTILES, quantiles, strict=True))))
        caption = "The stationary quantiles at integer times. Errors come from the kept paths."
        yield Table(f"{name}-quantiles", caption, rows)


def _stationary_table(shown: Selection, name: str) -> Table:
    """Tabulate a quantity's mean and spread in each case, and how the mean changes between them."""
    run = shown.run
    previous = {}  # for each column of changes, the case before each case
    for swept in ["step", *run.settings.swept]:
        pairs = (pair for line in grouped(run.begun, swept) for pair in itertools.pairwise(line))
        if before := {later: earlier for earlier, later in pairs}:
            previous[f"change from {PREVIOUS.get(swept, f'smaller {swept}')}"] = before
    rows, scalars = [], run.scalars[name]
    for scalar, r in itertools.product(scalars, run.begun):
        row: Row = {
            "mean": mean_of(r, scalar),
            "without noise": estimates.deterministic_mean(r, scalar),
            "effect of noise": estimates.effect_of_noise(r, scalar),
            "standard deviation": stationarity.standard_deviation(r, scalar),
        }
        for column, before in previous.items():
            row[column] = estimates.paired_change(before[r], r, scalar) if r in before else UNKNOWN
        remarks = [cautions.of_a_mean(shown.judges[r], r, scalar)]
        if not shown.judges[r].has_settled_without_noise(r, scalar):
            remarks.append("the noise-free run has not settled")
        row["remark"] = "; ".join(filter(None, remarks))
        label = {"quantity": described(scalar)} if len(scalars) > 1 else {}
        rows.append(with_place(r.place, row, **label))
    caption = f"The {spaced(name)} over the stationary steps. Changes are paired sample by sample."
    return Table(f"{TABLE_STEMS.get(name, name)}-stationary", caption, rows)


def _charts(shown: Selection, scalars: Sequence[Scalar], stem: str, subject: str) -> Section:
    """Draw the paths, and the density or the joint one if the observer keeps a histogram."""
    for cases in shown.cases_by_figure:
        yield curves.paths(cases, scalars, stem, subject)
        if bins := cases[0].histogram(scalars[0].quantity, *scalars[0].index[:1]):
            draw = densities.density if len(bins.edges) == 1 else densities.joint_density
            yield draw(cases, scalars, stem, subject)


def increments(shown: Selection) -> Section:
    """Yield the paper's c(τ) with its experimental order of convergence (EOC)."""
    rows = []
    for ladder in shown.run.ladders:
        steps, columns = [results.case.step for results in ladder], []
        for window in ("whole", "stationary"):
            sizes = [mean_of(results, INCREMENT, window) for results in ladder]
            columns += [sizes, [UNKNOWN, *local_orders(steps, sizes)]]
        heads = "c(τ) from time 0", "EOC", "c(τ) stationary", "stationary EOC"
        for results, *cells in zip(ladder, *columns, strict=True):
            rows.append(with_place(results.place, dict(zip(heads, cells, strict=True))))
    caption = "c(τ), the mean of ‖uⁿ⁺¹ − uⁿ‖², and its order (EOC) from the next coarser step."
    yield Table("increments", caption, rows)
    yield from map(curves.running_increments, shown.points_by_figure)


def measures(shown: Selection) -> Section:
    """Compare the paper's two invariant measures: that at integer times and that at midpoints."""
    distances, rows = {r: distributions.measure_gap(r) for r in shown.run.begun}, []
    for r, distance in distances.items():
        row = {"Wasserstein distance": distance, "gap of the means": distributions.gap_of_means(r)}
        rows.append(with_place(r.place, row))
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
        yield curves.against_step("measures-against-step", "W₁ and c(τ) against τ.", panels)


def drift_and_memory(shown: Selection) -> Section:
    """Yield the drift and the autocorrelation time of each quantity that is a single number."""
    rows = []
    for scalar, results in itertools.product(shown.scalars(most_entries=1), shown.run.begun):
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


def work(run: Results) -> Section:
    """Yield each case's samples, and the work that they took."""
    rows = []
    for r in run.cases:
        row: Row = {"samples": len(r.samples), "wanted": r.wanted, "lost": r.lost}
        row |= {"retried steps": r.work.retried_steps, "mean iterations": r.mean_iterations}
        rows.append(with_place(r.place, row, case=r.case.name))
    yield Table("cases", "The cases, their samples, and the work of their solves.", rows)
