"""The report's sections on the stationary state: the flow, and each quantity.

A *section* is a generator of tables and charts, so nothing is computed until page.py reads it. It
takes its numbers from `analysis/`, and only arranges and labels them. Every section starts from a
`Selection`: the part of a run that is to be shown. page.py puts the sections of this file and
of its neighbours in order.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import TypeVar

from ergoflow.analysis import distributions, estimates, stationarity
from ergoflow.analysis.answers import Answer, Judge, answers, judges
from ergoflow.analysis.estimates import UNKNOWN, mean_of
from ergoflow.analysis.extrapolation import local_orders
from ergoflow.mesh.soundness import show_point
from ergoflow.report import cautions
from ergoflow.report.figures import Chart, a_few, curves, densities, maps
from ergoflow.report.table import Row, Table, with_place
from ergoflow.report.words import MOST_ENTRIES, described, spaced
from ergoflow.store.results import (
    ENERGY,
    INCREMENT,
    CaseResults,
    Results,
    Scalar,
    SweepPoint,
    grouped,
)

T = TypeVar("T")
Section = Iterator[Chart | Table]
DRAWN_POINTS = 6  # of a larger sweep, figures show only the first, the middle and the last
COLUMNS = 3  # points in one figure
DRAWN_PLACES = 12  # of a quantity's first axis, such as its probes
QUANTILES = {"5%": 0.05, "25%": 0.25, "50%": 0.5, "75%": 0.75, "95%": 0.95}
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
    def asked(self) -> list[Scalar]:
        """Return the scalars that lead the page: the tolerance's, or the first quantity's."""
        names = self.run.rounds.scalar_names if self.run.rounds else set()
        wanted = [scalar for scalar in self.scalars() if scalar.name in names]
        few = self.scalars(MOST_ENTRIES)
        return wanted[:MOST_ENTRIES] or [s for s in few if s.quantity == few[0].quantity]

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
        return by_figure(self.drawn)

    @property
    def cases_by_figure(self) -> list[list[CaseResults]]:
        """Return, in the same groups, each point's case with the finest mesh and shortest step."""
        groups = self.points_by_figure
        return [[point.finest_on_each_mesh[-1] for point in points] for points in groups]


def by_figure(items: Sequence[T]) -> list[Sequence[T]]:
    """Return the items in groups that each fill the columns of one figure."""
    columns = 2 if len(items) == 4 else COLUMNS
    return [items[k : k + columns] for k in range(0, len(items), columns)]


def flow(shown: Selection) -> Section:
    """Yield the maps of the stationary velocity and of its spread."""
    for plane, cases in itertools.product(maps.planes(shown.run), shown.cases_by_figure):
        yield maps.streamlines(cases, plane)
        if cases[0].noisy:
            yield maps.deviations(cases, plane)


def quantity(shown: Selection, name: str) -> Section:
    """Yield a quantity's charts. Which there are follows from its declaration alone."""
    run, subject = shown.run, f"The {spaced(name)}"
    scalars, axes = run.scalars[name], run.quantities[name].axes
    if axes:
        # Each place along the first axis, such as a probe or a side, gets charts of its own.
        axis, values = next(iter(axes.items()))
        labels = map(show_point, run.settings.observe.probes) if axis == "probe" else values
        noun = axis.removeprefix("torque_")
        for k, label in zip(range(DRAWN_PLACES), labels, strict=False):
            entries, stem = [s for s in scalars if s.index[0] == k], FIGURE_STEMS.get(name, name)
            yield from _charts(shown, entries, f"{stem}-{k}", f"{subject} at {noun} {label}")
    else:
        yield from _charts(shown, scalars, name, subject)


def case_by_case(shown: Selection, name: str) -> Section:
    """Yield a quantity's tables, which have a row for each case."""
    run, scalars = shown.run, shown.run.scalars[name]
    yield _stationary_table(shown, name)
    if run.quantities[name].histogram and not run.quantities[name].axes:
        rows = []
        for results in run.begun:
            quantiles = distributions.quantiles(results, scalars[0], list(QUANTILES.values()))
            rows.append(with_place(results.place, dict(zip(QUANTILES, quantiles, strict=True))))
        caption = f"The stationary quantiles of the {spaced(name)}."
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
    idle = () if run.settings.flow.noisy else ("without noise", "effect of noise")
    caption = f"The stationary {spaced(name)} in each case. Changes are taken sample by sample."
    return Table(f"{TABLE_STEMS.get(name, name)}-stationary", caption, rows, only_in_csv=idle)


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
    caption = (
        "The mean squared increment c(τ), which is the mean of ‖uⁿ⁺¹ − uⁿ‖². EOC is its "
        "experimental order of convergence, from the next longer time step."
    )
    yield Table("increments", caption, rows)
    yield from map(curves.running_increments, shown.points_by_figure)


def measures(shown: Selection) -> Section:
    """Compare the paper's two invariant measures: that at integer times and that at midpoints."""
    distances, rows = {r: distributions.measure_gap(r) for r in shown.run.begun}, []
    for r, distance in distances.items():
        row = {"Wasserstein distance": distance, "gap of the means": distributions.gap_of_means(r)}
        rows.append(with_place(r.place, row))
    caption = (
        "The Wasserstein distance between the energy's stationary laws at the ends of the time "
        "steps and at their midpoints. It is at least the gap of their means, which for "
        "Crank–Nicolson is an eighth of the mean squared increment c(τ)."
    )
    yield Table("measures", caption, rows)
    if drawn := [r for point in shown.drawn if len(point.ladder) > 1 for r in point.ladder]:
        panels = {
            "Wasserstein distance": {r: distances[r] for r in drawn},
            "c(τ) stationary": {r: mean_of(r, INCREMENT) for r in drawn},
        }
        caption = "That distance and the mean squared increment c(τ), against the time step."
        yield curves.against_step("measures-against-step", caption, panels)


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
        "How much the mean changes between the halves of the time that it is averaged over, and "
        "the integral of the autocorrelation. That comes out too small unless the average is many "
        "times as long."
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
