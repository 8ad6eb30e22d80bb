"""Stationary means and their limits as pandas frames."""

import pandas as pd

from ergoflow.analysis.answers import answers
from ergoflow.analysis.runs import Run

LIMITS = ["limit", "sampling_error", "step_error", "mesh_error", "bound", "remark"]


def estimates(run: Run) -> pd.DataFrame:
    rows = []
    for results in run.cases:
        case = {"case": results.case.name, "step": results.case.step} | results.place
        for scalar in (scalar for scalars in run.scalars.values() for scalar in scalars):
            mean = results.estimate(scalar.key)
            rows.append([*case.values(), scalar.name, mean.value, mean.error])
    return pd.DataFrame(rows, columns=[*case, "quantity", "mean", "standard_error"])


def limits(run: Run) -> pd.DataFrame:
    rows = []
    for answer in answers(run, run.means()):
        found = answer.limit
        errors = found.estimate.error, found.step_error, found.mesh_error, found.bound
        place = answer.point.place.values()
        remark = answer.remark + f" The limit {found.in_step_alone}." * bool(found.on_base)
        rows.append([answer.scalar.name, *place, found.estimate.value, *errors, remark])
    swept = run.cases[0].place_without("step", "refinements")
    return pd.DataFrame(rows, columns=["quantity", *swept, *LIMITS])
