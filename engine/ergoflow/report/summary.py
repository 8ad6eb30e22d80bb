"""Summarise the stationary means and their limits, for the terminal and as pandas frames.

The frames are what `ergoflow.estimates` and `ergoflow.limits` return. Nothing here draws, and
pandas is imported only for a frame, so that `ergoflow status` starts quickly.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ergoflow.analysis.answers import Answer, Statistic, answers, judges
from ergoflow.analysis.estimates import deterministic_mean, mean_of
from ergoflow.report import cautions, words
from ergoflow.report.words import MOST_ENTRIES, described, plus_minus
from ergoflow.store.results import ENERGY, INCREMENT, Results

if TYPE_CHECKING:
    from pandas import DataFrame

TextTable = list[list[str]]  # the first row is the header


def for_the_terminal(results: Results) -> tuple[list[TextTable], list[str]]:
    """Return the tables and the verdict that `run`, `merge` and `status` end with."""
    found = answers(results, results.scalars_with_limits(MOST_ENTRIES))
    tables = [_table_of_cases(results)]
    if any(answer.limit.converged_in_step for answer in found):
        tables.append(_table_of_limits(found))
    if not all(answer.settled for answer in found):
        tables[0][0] = list(map(words.without_stationary, tables[0][0]))
    return tables, [*cautions.of_the_spectrum(results), *cautions.verdict(results, found)]


def _table_of_cases(results: Results) -> TextTable:
    """Tabulate each case's progress, its energy and its c(τ)."""
    header = ["case", "samples", "steps", "lost", "stationary energy", "without noise"]
    rows, judge_of = [[*header, "c(τ) from time 0", "c(τ) stationary"]], judges(results)
    for r in results.cases:
        done = f"{100 * r.work.steps_done // r.work.steps_wanted}%"
        means = mean_of(r, ENERGY), mean_of(r, INCREMENT, "whole"), mean_of(r, INCREMENT)
        energy, *increments = (plus_minus(mean.value, mean.error) for mean in means)
        noise_free = plus_minus(deterministic_mean(r, ENERGY), 0)
        if r in judge_of and not judge_of[r].has_settled_without_noise(r, ENERGY):
            noise_free += " (not settled)"
        counts = [r.case.name, f"{len(r.samples)}/{r.wanted}", done, str(r.lost)]
        rows.append([*counts, energy, noise_free, *increments])
    return rows


def _table_of_limits(found: Sequence[Answer]) -> TextTable:
    errors = ["sampling error", "step error", "mesh error", "drift error"]
    rows = [["stationary mean", *found[0].point.place, "limit ± 95% bound", *errors]]
    for answer in found:
        limit, place = answer.limit, (f"{value:.10g}" for value in answer.point.place.values())
        if limit.reason:
            cells = ["no limit", "", "", "", "".join(words.in_step_alone(limit))]
        else:
            parts = limit.estimate.error, limit.step_error, limit.mesh_error, limit.drift_error
            cells = ["not measured" if math.isnan(part) else f"{part:.2g}" for part in parts]
            cells.insert(0, plus_minus(limit.value, limit.bound))
        rows.append([described(answer.scalar), *place, *cells])
    return rows


def estimates_frame(results: Results) -> "DataFrame":
    """Return the means after the burn-in, with a row for each case and scalar."""
    rows, judge_of = [], judges(results)
    for r in results.cases:
        case = {"case": r.case.name, "step": r.case.step} | r.place
        # The spectrum has more shells on a finer mesh, so each case lists its own scalars.
        for scalar in (s for name in results.scalars for s in r.series if s.quantity == name):
            mean, remark = mean_of(r, scalar), cautions.of_a_mean(judge_of.get(r), r, scalar)
            rows.append([*case.values(), scalar.name, mean.value, mean.error, r.burn_in, remark])
    return _frame(rows, [*case, "quantity", "mean", "standard_error", "burn_in", "remark"])


def limits_frame(results: Results, statistic: Statistic = "mean") -> "DataFrame":
    """Return the limits of a statistic, with a row for each scalar and point of the sweep."""
    found, rows = answers(results, results.scalars_with_limits(), statistic), []
    for answer, remarks in zip(found, cautions.remarks(results, found), strict=True):
        limit, point, remark = answer.limit, answer.point, " ".join(remarks).strip()
        numbers = limit.value, limit.estimate.error, limit.step_error, limit.mesh_error, limit.bound
        window = point.finest.burn_in, limit.drift_error
        rows.append([answer.scalar.name, *point.place.values(), *numbers, remark, *window])
    swept = results.cases[0].place_without("step", "refinements")
    heads = ["limit", "sampling_error", "step_error", "mesh_error", "bound", "remark"]
    return _frame(rows, ["quantity", *swept, *heads, "burn_in", "drift_error"])


def _frame(rows: list[list[object]], columns: list[str]) -> "DataFrame":
    """Return a frame, in which a user's parameter hides a later column of the same name."""
    from pandas import DataFrame

    frame = DataFrame(rows, columns=columns)
    return frame.loc[:, ~frame.columns.duplicated()]
