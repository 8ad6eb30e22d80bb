"""The tables that a run, a merge and a status end with, as rows of text under their headers."""

import math
from collections.abc import Sequence

from ergoflow.analysis.answers import Answer, any_limit
from ergoflow.analysis.estimates import Estimate, plus_minus
from ergoflow.analysis.runs import Run

MOST_ENTRIES = 12  # a quantity with more has its limits in the report and in Python alone


def of_cases(run: Run) -> list[list[str]]:
    header = ["case", "samples", "steps", "lost", "stationary energy", "twin's"]
    rows = [[*header, "c(τ) from time 0", "c(τ) stationary"]]
    for results in run.cases:
        case = results.case
        done, wanted = run.ledger.steps(case)
        cells = [
            case.name,
            f"{len(results.samples)}/{run.ledger.wanted(case)}",
            f"{100 * done // wanted}%",
            len(results["failures/sample"]),
            results.estimate("kinetic_energy"),
            Estimate.exact(results.twin("kinetic_energy")),
            results.estimate("velocity_increment", "whole"),
            results.estimate("velocity_increment"),
        ]
        rows.append(list(map(str, cells)))
    return rows


def of_limits(found: Sequence[Answer]) -> list[list[str]]:
    """Empty if there is no limit at all. Where only the mesh's is lacking, that in τ stands in."""
    if not any_limit(found):
        return []
    errors = ["sampling error", "step error", "mesh error"]
    rows = [["stationary mean", *found[0].point.place, "limit ± 95% bound", *errors]]
    for answer in found:
        limit, place = answer.limit, (f"{value:.10g}" for value in answer.point.place.values())
        if limit.obstacle:
            cells = ["no limit", "", "", limit.in_step_alone]
        else:
            parts = limit.estimate.error, limit.step_error, limit.mesh_error
            cells = ["not measured" if math.isnan(part) else f"{part:.2g}" for part in parts]
            cells.insert(0, plus_minus(limit.estimate.value, limit.bound))
        rows.append([answer.scalar.words, *place, *cells])
    return rows
