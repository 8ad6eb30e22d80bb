"""Summarise the stationary means and their limits, for the terminal and as pandas frames.

The frames are what `ergoflow.estimates` and `ergoflow.limits` return. Nothing here draws, and
pandas is imported only for a frame, so that `ergoflow status` starts quickly.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ergoflow.analysis.estimates import deterministic_mean, mean_of
from ergoflow.analysis.limits import Answer, answers
from ergoflow.planning.plans import next_plans
from ergoflow.report import cautions
from ergoflow.report.words import MOST_ENTRIES, described, in_step_alone, plus_minus
from ergoflow.store.results import ENERGY, INCREMENT, Results

if TYPE_CHECKING:
    from pandas import DataFrame

TextTable = list[list[str]]  # the first row is the header


def for_the_terminal(results: Results) -> tuple[list[TextTable], list[str]]:
    """Return the tables and the warnings that `run`, `merge` and `status` end with."""
    found = answers(results, results.scalars_with_limits(MOST_ENTRIES))
    tables = [_table_of_cases(results)]
    if any(answer.limit.converged_in_step for answer in found):
        tables.append(_table_of_limits(found))
    return tables, list(cautions.of_the_means(results, found))


def _table_of_cases(results: Results) -> TextTable:
    """Tabulate each case's progress, its energy and its c(τ)."""
    header = ["case", "samples", "steps", "lost", "stationary energy", "without noise"]
    rows = [[*header, "c(τ) from time 0", "c(τ) stationary"]]
    for r in results.cases:
        done = f"{100 * r.work.steps_done // r.work.steps_wanted}%"
        means = mean_of(r, ENERGY), mean_of(r, INCREMENT, "whole"), mean_of(r, INCREMENT)
        energy, *increments = (plus_minus(mean.value, mean.error) for mean in means)
        counts = [r.case.name, f"{len(r.samples)}/{r.wanted}", done, str(r.lost)]
        rows.append([*counts, energy, plus_minus(deterministic_mean(r, ENERGY), 0), *increments])
    return rows


def _table_of_limits(found: Sequence[Answer]) -> TextTable:
    errors = ["sampling error", "step error", "mesh error"]
    rows = [["stationary mean", *found[0].point.place, "limit ± 95% bound", *errors]]
    for answer in found:
        limit, place = answer.limit, (f"{value:.10g}" for value in answer.point.place.values())
        if limit.reason:
            cells = ["no limit", "", "", in_step_alone(limit)]
        else:
            parts = limit.estimate.error, limit.step_error, limit.mesh_error
            cells = ["not measured" if math.isnan(part) else f"{part:.2g}" for part in parts]
            cells.insert(0, plus_minus(limit.estimate.value, limit.bound))
        rows.append([described(answer.scalar), *place, *cells])
    return rows


def estimates_frame(results: Results) -> "DataFrame":
    """Return the stationary means, with a row for each case and scalar."""
    rows = []
    for r in results.cases:
        case = {"case": r.case.name, "step": r.case.step} | r.place
        for scalar in (scalar for scalars in results.scalars.values() for scalar in scalars):
            mean = mean_of(r, scalar)
            rows.append([*case.values(), scalar.name, mean.value, mean.error, r.burn_in])
    return _frame(rows, [*case, "quantity", "mean", "standard_error", "burn_in"])


def limits_frame(results: Results) -> "DataFrame":
    """Return the limits, with a row for each scalar and point of the sweep."""
    found, rows = answers(results, results.scalars_with_limits()), []
    for answer, plan in zip(found, next_plans(results, found), strict=True):
        limit, remark = answer.limit, cautions.remark(answer, plan)
        if limit.in_step_alone:
            remark += f" The limit {in_step_alone(limit)}."
        errors = limit.estimate.error, limit.step_error, limit.mesh_error, limit.bound
        place = answer.point.place.values()
        rows.append([answer.scalar.name, *place, limit.estimate.value, *errors, remark])
        rows[-1].append(answer.point.finest.burn_in)
    swept = results.cases[0].place_without("step", "refinements")
    heads = ["limit", "sampling_error", "step_error", "mesh_error", "bound", "remark"]
    return _frame(rows, ["quantity", *swept, *heads, "burn_in"])


def _frame(rows: list[list[object]], columns: list[str]) -> "DataFrame":
    """Return a frame, in which a user's parameter hides a later column of the same name."""
    from pandas import DataFrame

    frame = DataFrame(rows, columns=columns)
    return frame.loc[:, ~frame.columns.duplicated()]
