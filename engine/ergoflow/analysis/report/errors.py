"""The sections on the error in the step size."""

import itertools
import math
from collections.abc import Mapping, Sequence

from ergoflow.analysis import convergence, multilevel
from ergoflow.analysis.answers import best_step_order
from ergoflow.analysis.cases import CaseResults
from ergoflow.analysis.convergence import Decay
from ergoflow.analysis.figures.steps import against_step
from ergoflow.analysis.figures.style import Chart
from ergoflow.analysis.report.selection import Section, Selection
from ergoflow.analysis.report.table import Row, Table
from ergoflow.analysis.runs import Run
from ergoflow.analysis.summary import MOST_ENTRIES

Ladder = Sequence[CaseResults]
Decays = Mapping[str, Sequence[tuple[Ladder, Decay]]]  # by label
LABELS = {
    "final_l2": "velocity at the end",
    "max_l2": "velocity at worst",
    "natural": "natural distance",
    "pressure_l2": "integrated pressure",
}


def _chart(shown: Selection, name: str, caption: str, decays: Decays) -> Chart:
    drawn = {results for point in shown.drawn for results in point.cases}
    panels = {
        label: {
            results: size
            for ladder, decay in pairs
            for results, size in zip(ladder, decay.sizes, strict=False)
            if results in drawn
        }
        for label, pairs in decays.items()
    }
    return against_step(name, caption, panels)


def _orders(name: str, decays: Decays) -> Table:
    rows = []
    for label, pairs in decays.items():
        for ladder, decay in pairs:
            slope, width = decay.order.value, decay.order.half_width()
            fitted = decay.fitted or [math.nan]
            row = {"order": decay.order, "95% from": slope - width, "95% to": slope + width}
            span = {"coarsest step": fitted[0], "finest step": fitted[-1], "verdict": decay.verdict}
            rows.append({"quantity": label} | ladder[0].place_without("step") | row | span)
    return Table(name, "Orders fitted by least squares, and the steps that they come from.", rows)


def strong(shown: Selection) -> Section:
    if not shown.run.ledger.settings.observe.convergence:
        return
    finest = {ladder[-1].name for ladder in shown.run.ledger.settings.ladders}
    ladders = [
        [r for r in ladder if r.case.name not in finest and len(r["errors/sample"])]
        for ladder in shown.run.ladders
    ]
    ladders = [ladder for ladder in ladders if ladder]
    if not ladders:
        return
    decays = {
        label: [(ladder, convergence.strong(ladder, name)) for ladder in ladders]
        for name, label in LABELS.items()
    }
    rows = [
        results.place
        | {"samples": len(results["errors/sample"])}
        | {label: pairs[n][1].sizes[k] for label, pairs in decays.items()}
        for n, ladder in enumerate(ladders)
        for k, results in enumerate(ladder)
    ]
    caption = "Root mean square errors in L², against the finest step on the same mesh and path."
    yield _chart(shown, "strong-errors", caption, decays)
    yield Table("strong-errors", caption, rows)
    yield _orders("strong-orders", decays)


def weak(shown: Selection) -> Section:
    ladders = [ladder for ladder in shown.run.ladders if ladder[1:]]
    decays: dict[str, list[tuple[Ladder, Decay]]] = {}
    rows = []
    for scalar, ladder in itertools.product(shown.means(1), ladders):
        decay = convergence.weak(ladder, scalar.key)
        decays.setdefault(scalar.words, []).append((ladder, decay))
        for results, size in zip(ladder, decay.sizes, strict=False):
            row = {
                "less the next finer": size,
                "less the finest": results.minus(ladder[-1], scalar.key),
                "remark": "" if convergence.is_resolved(size) else convergence.NOISE,
            }
            rows.append({"quantity": scalar.words} | results.place | row)
    if not rows:
        return
    caption = "How much a stationary mean changes from τ to the next finer step, in magnitude."
    yield _chart(shown, "weak-errors", caption, {f"change in {k}": v for k, v in decays.items()})
    yield Table("weak-errors", "Paired differences of stationary means between steps.", rows)
    yield _orders("weak-orders", decays)


def _plan(run: Run, ladder: Ladder, key: str, window: str, target: float) -> Row:
    settings = run.ledger.settings
    whole_ladder = tuple(results.case for results in ladder) in settings.ladders
    plan = multilevel.plan(ladder, key, window, target) if whole_ladder else None
    if plan is None:
        return {"samples": "", "saving": math.nan, "verdict": "no variance to plan from"}
    # In the job's own order, and never fewer than there are, so that they extend the run.
    counts = {
        r.case.step: max(n, r.case.samples) for r, n in zip(ladder, plan.samples, strict=True)
    }
    saving = plan.plain_cost / plan.cost
    if saving > 1:
        verdict = "multilevel pays"
    elif plan.plain_samples == multilevel.LEAST_SAMPLES:
        verdict = "a few plain samples are enough"
    else:
        verdict = f"coupling too weak: {plan.plain_samples} plain samples cost less"
    samples = str([counts.get(step, 0) for step in settings.time.step])
    return {"samples": samples, "saving": float(f"{saving:.2g}"), "verdict": verdict}


def telescoped(shown: Selection, tolerance: float) -> Section:
    run = shown.run
    ladders = [point.ladder for point in run.points if point.ladder[1:]]
    chosen = (scalars for name, scalars in run.scalars.items() if shown.shows(name))
    scalars = [scalar for some in chosen if len(some) <= MOST_ENTRIES for scalar in some]
    for window, words in (("stationary", "over the stationary steps"), ("whole", "from time 0")):
        rows = []
        for scalar, ladder in itertools.product(scalars, ladders):
            key, place = scalar.key, ladder[0].place_without("step")
            row = {
                "estimate": multilevel.telescoped(ladder, key, window),
                "bias left": multilevel.bias(ladder, key, window, best_step_order(run)),
            }
            plan = _plan(
                run, ladder, key, window, tolerance * ladder[-1].averages(key, window).scale
            )
            rows.append({"quantity": scalar.words} | place | row | plan)
        caption = (
            f"Telescoped time averages {words}, at the finest step. Their bias is given only where "
            "the differences show an order. As ensemble.samples, the counts extend this run to a "
            f"standard error of {100 * tolerance:g}% (of the mean, or of the samples' spread if "
            "that is larger). The saving is the steps of plain sampling over those of multilevel."
        )
        if rows:
            yield Table(f"multilevel-{window}", caption, rows)
