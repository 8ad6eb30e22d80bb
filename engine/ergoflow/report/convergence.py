"""The report's sections on the error in the step size: strong, weak and multilevel.

The numbers come from analysis/convergence.py, which explains the terms, and the sample counts from
planning/multilevel.py.
"""

import itertools
import math
from collections.abc import Mapping, Sequence

from ergoflow.analysis import convergence
from ergoflow.analysis.convergence import Decay, Verdict, by_step
from ergoflow.analysis.estimates import paired_change, telescoped
from ergoflow.planning.multilevel import LEAST_SAMPLES, Allocation, samples_to_extend
from ergoflow.report.figures.curves import Sizes, against_step
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import Row, Table, with_place
from ergoflow.report.words import MOST_ENTRIES, STRONG_ERRORS, VERDICTS, described
from ergoflow.store.results import CaseResults

Ladder = Sequence[CaseResults]  # cases that differ only in their step, from coarse to fine
Decays = Mapping[str, Sequence[tuple[Ladder, Decay]]]  # by the error's label


def _drawn_sizes(shown: Selection, decays: Sequence[tuple[Ladder, Decay]]) -> Sizes:
    """Return the sizes of an error by case, at the points of the sweep that figures show."""
    drawn = {results for point in shown.drawn for results in point.cases}
    pairs = (pair for ladder, decay in decays for pair in zip(ladder, decay.sizes, strict=False))
    return {results: size for results, size in pairs if results in drawn}


def _table_of_orders(name: str, decays: Decays) -> Table:
    """Tabulate the fitted order of each error along each ladder."""
    rows = []
    for label, pairs in decays.items():
        for ladder, decay in pairs:
            slope, width = decay.order.value, decay.order.half_width()
            finer = f"; at finer steps, {VERDICTS[Verdict.NOISE]}" if decay.ends_in_noise else ""
            row = {"order": decay.order, "95% from": slope - width, "95% to": slope + width}
            row |= {"coarsest step": decay.fitted[0], "finest step": decay.fitted[-1]}
            row |= {"verdict": VERDICTS[decay.verdict] + finer}
            rows.append(with_place(ladder[0].place_without("step"), row, quantity=label))
    caption = "Orders fitted by least squares, and the time steps that they come from."
    return Table(name, caption, rows, only_in_csv=("95% from", "95% to"))


def strong_errors(shown: Selection) -> Section:
    """Yield the strong errors and their orders, if the job measures any."""
    if not (ladders := convergence.ladders_with_strong_errors(shown.run)):
        return
    exact = bool(shown.run.settings.observe.exact)
    decays = {
        label: [(ladder, convergence.strong(ladder, name, exact)) for ladder in ladders]
        for name, label in STRONG_ERRORS.items()
        if f"errors/{name}" in ladders[0][0].outputs
    }
    rows = []
    for n, ladder in enumerate(ladders):
        for k, r in enumerate(ladder):
            sizes = {label: pairs[n][1].sizes[k] for label, pairs in decays.items()}
            rows.append(with_place(r.place, {"samples": len(r.outputs["errors/final_l2"])} | sizes))
    reference = "the exact solution" if exact else "the smallest τ on the same mesh and path"
    caption = f"Root mean square errors in L², against {reference}."
    panels = {label: _drawn_sizes(shown, pairs) for label, pairs in decays.items()}
    yield against_step("strong-errors", caption, panels)
    yield Table("strong-errors", caption, rows)
    yield _table_of_orders("strong-orders", decays)


def weak_errors(shown: Selection) -> Section:
    """Yield how each mean changes from step to step, and the orders of these changes."""
    ladders = [ladder for ladder in shown.run.ladders if len(ladder) > 1]
    decays: dict[str, list[tuple[Ladder, Decay]]] = {}
    rows = []
    for scalar, ladder in itertools.product(shown.scalars(most_entries=1), ladders):
        decay = convergence.weak(by_step(ladder, scalar))
        decays.setdefault(described(scalar), []).append((ladder, decay))
        for results, size in zip(ladder, decay.sizes, strict=False):
            row = {
                "less the next finer": size,
                "less the finest": paired_change(ladder[-1], results, scalar),
                "remark": "" if size.is_resolved else VERDICTS[Verdict.NOISE],
            }
            rows.append(with_place(results.place, row, quantity=described(scalar)))
    if not rows:
        return
    caption = "How much a stationary mean changes from one τ to the next smaller one, in magnitude."
    panels = {f"change in {label}": _drawn_sizes(shown, pairs) for label, pairs in decays.items()}
    yield against_step("weak-errors", caption, panels)
    caption = "The differences of stationary means between time steps, sample by sample."
    yield Table("weak-errors", caption, rows)
    yield _table_of_orders("weak-orders", decays)


def _allocation_cells(plan: Allocation | None) -> Row:
    """Give the planned counts, and say whether multilevel sampling is worth it."""
    if plan is None:
        return {"samples": "", "saving": math.nan, "verdict": "no variance to plan from"}
    if plan.saving > 1:
        verdict = "multilevel pays"
    elif plan.plain_samples == LEAST_SAMPLES:
        verdict = "a few plain samples are enough"
    else:
        verdict = f"coupling too weak: {plan.plain_samples} plain samples cost less"
    return {"samples": str(plan.samples), "saving": float(f"{plan.saving:.2g}"), "verdict": verdict}


def multilevel(shown: Selection, tolerance: float) -> Section:
    """Yield the telescoped means, and the samples that would bring them to `tolerance`."""
    run, order = shown.run, shown.run.settings.weak_order
    ladders = [point.ladder for point in run.points if len(point.ladder) > 1]
    groups = (group for name, group in run.scalars.items() if shown.shows(name))
    scalars = [scalar for group in groups if len(group) <= MOST_ENTRIES for scalar in group]
    for window, words in (("stationary", "after the burn-in"), ("whole", "from time 0")):
        rows = []
        for scalar, ladder in itertools.product(scalars, ladders):
            averages, place = by_step(ladder, scalar, window), ladder[0].place_without("step")
            row: Row = {"estimate": telescoped(list(averages.values()))}
            row["bias left"] = convergence.bias(averages, order)
            row |= _allocation_cells(samples_to_extend(run, ladder, averages, tolerance))
            rows.append(with_place(place, row, quantity=described(scalar)))
        caption = (
            f"Multilevel estimates of the time averages {words}, at the smallest time step. Their "
            "bias is given only where the differences show an order. As ensemble.samples, the "
            f"counts extend this run to a standard error of {100 * tolerance:g}% (of the mean, or "
            "of the samples' spread if that is larger). The saving is the work of plain sampling "
            "over that of multilevel."
        )
        yield Table(f"multilevel-{window}", caption, rows)
