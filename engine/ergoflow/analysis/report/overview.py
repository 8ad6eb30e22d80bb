"""The sections that a report opens with: the stationary means, their limits and the sweep."""

from ergoflow.analysis.answers import Answer, any_limit
from ergoflow.analysis.figures.sweeps import against_parameter
from ergoflow.analysis.report.selection import Section, Selection
from ergoflow.analysis.report.table import Bounded, Row, Table, with_place
from ergoflow.analysis.summary import MOST_ENTRIES


def _limit_row(answer: Answer) -> Row:
    limit = answer.limit
    errors = {
        "limit": Bounded(limit.estimate.value, limit.bound),
        "sampling error": limit.estimate.error,
        "step error": limit.step_error,
        "mesh error": limit.mesh_error,
        "drift error": limit.drift_error,
        "order in τ": limit.step_order,
        "order in h": limit.mesh_order,
        "remark": "; ".join(filter(None, ["no limit" * bool(limit.obstacle), limit.in_step_alone])),
    }
    return {"quantity": answer.scalar.words} | answer.point.place | errors


def means(shown: Selection) -> Section:
    if any_limit(shown.answers):
        caption = (
            "The limits of the stationary means. Here ± is a bound that is meant to hold the truth "
            "95% of the time: the sampling error's interval plus the other errors. A dash marks "
            "what was not measured, and the bound leaves that out."
        )
        yield Table("limits", caption, list(map(_limit_row, shown.answers)))
    if scalars := shown.means(MOST_ENTRIES):
        finest = [point.finest for point in shown.run.points]
        rows = [with_place(r.place, {s.words: r.estimate(s.key) for s in scalars}) for r in finest]
        yield Table("means", "The stationary means at the finest step, as they were sampled.", rows)


def sweep(shown: Selection) -> Section:
    for scalar in shown.means(MOST_ENTRIES):
        limits = {a.point: a.limit for a in shown.answers if a.scalar == scalar}
        for name in shown.run.ledger.settings.swept:
            yield against_parameter(scalar, name, limits)
