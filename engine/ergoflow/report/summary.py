"""Give the stationary means and their limits as pandas frames.

They are what `ergoflow.estimates` and `ergoflow.limits` return.
"""

from pandas import DataFrame

from ergoflow.analysis.answers import Statistic, answers, judges
from ergoflow.analysis.estimates import mean_of
from ergoflow.report import cautions
from ergoflow.store.results import Results


def estimates_frame(results: Results) -> DataFrame:
    """Return the means after the burn-in, with a row for each case and scalar."""
    rows, judge_of = [], judges(results)
    for r in results.cases:
        case = {"case": r.case.name, "step": r.case.step} | r.place
        # The spectrum has more shells on a finer mesh, so each case lists its own scalars.
        for scalar in (s for name in results.scalars for s in r.series if s.quantity == name):
            mean, remark = mean_of(r, scalar), cautions.of_a_mean(judge_of.get(r), r, scalar)
            rows.append([*case.values(), scalar.name, mean.value, mean.error, r.burn_in, remark])
    return _frame(rows, [*case, "quantity", "mean", "standard_error", "burn_in", "remark"])


def limits_frame(results: Results, statistic: Statistic = "mean") -> DataFrame:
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


def _frame(rows: list[list[object]], columns: list[str]) -> DataFrame:
    """Return a frame, in which a user's parameter hides a later column of the same name."""
    frame = DataFrame(rows, columns=columns)
    return frame.loc[:, ~frame.columns.duplicated()]
