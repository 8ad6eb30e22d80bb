"""The report's sections on the answer: the limits, the means' approach to them, and their sweep."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

from ergoflow.analysis.answers import Answer, Statistic, answers
from ergoflow.analysis.estimates import mean_of
from ergoflow.report import cautions, figures
from ergoflow.report.figures import Chart, curves
from ergoflow.report.figures import limits as drawing
from ergoflow.report.sections import Section, Selection, by_figure
from ergoflow.report.table import Bounded, Remark, Row, Table, with_place
from ergoflow.report.words import MOST_ENTRIES, described, listed, statistic_text, values_text
from ergoflow.store.results import Results, Scalar

STATISTICS: list[Statistic] = ["standard_deviation", 0.05, 0.5, 0.95]  # that get limits
MOST_POINTS = 24  # of a sweep, whose approach to the limit is drawn
ERRORS = "sampling error", "step error", "mesh error", "drift error"  # columns of the CSV files
BOUND = (
    "A limit is the value extrapolated to zero time step τ and mesh size h. Its 95% bound covers "
    "the errors of sampling, time step, mesh and start-up together, unless a note says otherwise."
)
DEFINITIONS = {
    "kinetic_energy": "The kinetic energy is ½∫|u|².",
    "dissipation": "The dissipation is ∫S:εu.",
}


def has_table(run: Results) -> bool:
    """Whether a run has a table of limits, which takes a tolerance or three time steps."""
    return run.rounds is not None or any(len(point.ladder) > 2 for point in run.points)


def answer(shown: Selection) -> Section:
    """Yield the table of limits. A run with too few time steps has its sampled means instead."""
    if not has_table(shown.run):
        yield _means(shown)
        return
    found = sorted(shown.answers, key=lambda answer: answer.scalar not in shown.asked)
    caption = f"The limits of the stationary means, which are long-time averages. {BOUND}"
    caption = " ".join([caption, *_definitions(shown)])
    yield Table("limits", caption, _limit_rows(shown.run, found), True, only_in_csv=ERRORS)


def _definitions(shown: Selection) -> list[str]:
    return [sentence for name, sentence in DEFINITIONS.items() if shown.shows(name)]


def _means(shown: Selection) -> Table:
    """Tabulate the means at each point's smallest time step."""
    rows, scalars = [], shown.scalars(MOST_ENTRIES)
    for r in (point.finest for point in shown.run.points if scalars):
        remarks = (cautions.of_a_mean(shown.judges[r], r, scalar) for scalar in scalars)
        row: Row = {described(scalar): mean_of(r, scalar) for scalar in scalars}
        rows.append(with_place(r.place, row | {"remark": max(remarks, key=len)}))
    caption = (
        "The stationary means, which are long-time averages, at the smallest time step. They "
        "still have the errors of that time step and of its mesh."
    )
    return Table("means", " ".join([caption, *_definitions(shown)]), rows)


def _limit_rows(run: Results, found: Sequence[Answer]) -> list[Row]:
    rows = []
    for one, remark in zip(found, cautions.remarks(run, found), strict=True):
        limit = one.limit
        errors = limit.estimate.error, limit.step_error, limit.mesh_error, limit.drift_error
        cells: Row = {} if one.statistic == "mean" else {"statistic": statistic_text(one.statistic)}
        cells |= {
            "limit": Bounded(limit.value, limit.bound),
            **dict(zip(ERRORS, errors, strict=True)),
            "order in τ": limit.step_order,
            "order in h": limit.mesh_order,
            "remark": Remark(*remark),
        }
        rows.append(with_place(one.point.place, cells, quantity=described(one.scalar)))
    return rows


def bounds(shown: Selection) -> Section:
    """Yield the parts of each limit's bound."""
    rows = []
    for one in (one for one in shown.answers if not one.limit.reason):
        limit = one.limit
        cells = {
            "limit": Bounded(limit.value, limit.bound),
            "from sampling": limit.sampling_bound if one.point.finest.noisy else math.nan,
            "from the time step": limit.step_error,
            "from the mesh": limit.mesh_error,
            "from start-up": limit.drift_error,
            "remark": " ".join(cautions.caveats(shown.run, one)),
        }
        rows.append(with_place(one.point.place, cells, quantity=described(one.scalar)))
    caption = "The parts that add up to each 95% bound. A part that is not given is not included."
    yield Table("bounds", caption, rows, of_limits=True)


def sampled_means(shown: Selection) -> Section:
    """Yield the table of the sampled means, if the limits have taken its place as the answer."""
    if has_table(shown.run):
        yield _means(shown)


def invariant_measure(shown: Selection) -> Section:
    """Yield the limits of standard deviations and quantiles, if any of them has one."""
    scalars = shown.scalars(MOST_ENTRIES)
    found = [one for statistic in STATISTICS for one in answers(shown.run, scalars, statistic)]
    found.sort(key=lambda one: scalars.index(one.scalar))
    spreads = (one.limit for one in found if one.statistic == "standard_deviation")
    steady = not shown.run.settings.flow.noisy and all(limit.value == 0 for limit in spreads)
    if not steady and any(one.limit.converged_in_step for one in found):
        caption = f"The limits of the stationary standard deviations and quantiles. {BOUND}"
        rows = _limit_rows(shown.run, found)
        yield Table("limits-of-the-measure", caption, rows, True, only_in_csv=ERRORS)


def _with_caveats(chart: Chart, run: Results, found: Sequence[Answer]) -> Chart:
    """Add each caveat of these limits to a caption, with its points unless all of them have it."""
    places: dict[str, list[str]] = {}
    for one in found:
        for caveat in cautions.caveats(run, one):
            places.setdefault(caveat, []).append(values_text(one.point.place))
    sentences = (
        caveat if len(at) == len(found) else f"At {listed(at, '; ')}: {caveat}"
        for caveat, at in places.items()
    )
    return replace(chart, caption=" ".join([chart.caption, *sentences]))


def _approaches(run: Results, found: Sequence[Answer]) -> Section:
    """Yield the charts of one scalar's answers."""
    for group in by_figure(list(filter(drawing.has_chart, found))):
        chart = drawing.approach(group)
        if shared := figures.shared_values([one.point.finest for one in group]):
            chart.caption += f" {shared}"
        yield _with_caveats(chart, run, group)


def approach(shown: Selection, scalars: Sequence[Scalar]) -> Section:
    """Yield the means against τ and h with their limits, at the points that figures show."""
    for scalar in scalars:
        found = [one for one in shown.answers if one.scalar == scalar and one.point in shown.drawn]
        yield from _approaches(shown.run, found)


def other_approaches(shown: Selection, others: Sequence[Scalar]) -> Section:
    """Yield the same for the scalars that were not asked for, and for the other points' limits."""
    yield from approach(shown, others)
    points = set(figures.a_few(shown.run.points, MOST_POINTS)) - set(shown.drawn)
    for scalar in [*shown.asked, *others]:
        found = (one for one in shown.answers if one.scalar == scalar and one.point in points)
        yield from _approaches(shown.run, [one for one in found if not one.limit.reason])


def sweep(shown: Selection, scalars: Sequence[Scalar]) -> Section:
    """Yield a chart of each mean against each swept name.

    A tolerance chooses each point's steps and meshes, so then only the limits can be compared.
    """
    run, chosen = shown.run, shown.run.rounds is not None
    names = [name for name in run.settings.swept if not (chosen and name == "refinements")]
    for scalar, name in itertools.product(scalars, names):
        found = [one for one in shown.answers if one.scalar == scalar]
        chart = curves.against_parameter(scalar, name, {a.point: a.limit for a in found}, chosen)
        has_limits = name != "refinements" and any(not one.limit.reason for one in found)
        yield _with_caveats(chart, run, found if has_limits else [])
