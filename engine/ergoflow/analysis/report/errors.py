"""The sections on the error in the step size."""

import itertools
import math
from collections.abc import Mapping

from ergoflow.analysis import convergence, multilevel
from ergoflow.analysis.convergence import Decay
from ergoflow.analysis.figures.steps import against_step
from ergoflow.analysis.figures.style import Chart, spoken, step_text
from ergoflow.analysis.report.statistics import Section
from ergoflow.analysis.report.table import Row, Table, of_case
from ergoflow.analysis.runs import CaseResults, Run
from ergoflow.sampling.quantities import ERRORS

Decays = Mapping[str, Mapping[float, Decay]]  # by label, and then by p
LABELS = {
    "final_l2": "velocity at the end",
    "max_l2": "velocity at worst",
    "natural": "natural distance",
    "pressure_l2": "integrated pressure",
}


def _ladders(run: Run) -> dict[float, list[CaseResults]]:
    return {ladder[0].case.p: ladder for ladder in run.ladders if ladder[1:]}


def _chart(name: str, caption: str, decays: Decays) -> Chart:
    panels = {
        label: {p: (decay.steps, decay.sizes) for p, decay in by_p.items()}
        for label, by_p in decays.items()
    }
    return against_step(name, caption, panels)


def _orders(name: str, decays: Decays) -> Table:
    rows = []
    for label, by_p in decays.items():
        for p, decay in by_p.items():
            slope, width = decay.order.value, decay.order.half_width()
            fitted = decay.fitted or [math.nan]
            row = {"order": decay.order, "95% from": slope - width, "95% to": slope + width}
            span = {"coarsest step": fitted[0], "finest step": fitted[-1], "verdict": decay.verdict}
            rows.append({"quantity": label, "p": p} | row | span)
    return Table(name, "Orders fitted by least squares, and the steps that they come from.", rows)


def strong(run: Run) -> Section:
    if not run.ledger.settings.observe.convergence:
        return
    finest = run.ledger.settings.levels[-1][0]
    coarse = {
        p: [r for r in ladder if r.case.step > finest and len(r["errors/sample"])]
        for p, ladder in _ladders(run).items()
    }
    coarse = {p: ladder for p, ladder in coarse.items() if ladder}
    if not coarse:
        return
    decays = {LABELS[e]: {p: convergence.strong(coarse[p], e) for p in coarse} for e in ERRORS}
    rows = [
        of_case(results.case)
        | {"samples": len(results["errors/sample"])}
        | {label: by_p[p].sizes[k] for label, by_p in decays.items()}
        for p, ladder in coarse.items()
        for k, results in enumerate(ladder)
    ]
    caption = f"Root mean square errors against τ = {step_text(finest)} on the same path, in L²."
    yield _chart("strong-errors", caption, decays)
    yield Table("strong-errors", caption, rows)
    yield _orders("strong-orders", decays)


def weak(run: Run) -> Section:
    ladders = _ladders(run)
    if not ladders:
        return
    decays, rows = {}, []
    for name in run.scalars:
        by_p = decays[spoken(name)] = {p: convergence.weak(ladders[p], name) for p in ladders}
        for p, ladder in ladders.items():
            for results, size in zip(ladder, by_p[p].sizes, strict=False):
                row = {
                    "less the next finer": size,
                    "less the finest": results.minus(ladder[-1], name),
                    "remark": "" if convergence.is_resolved(size) else convergence.NOISE,
                }
                rows.append({"quantity": spoken(name)} | of_case(results.case) | row)
    caption = "How much a stationary mean changes from τ to the next finer step, in magnitude."
    yield _chart("weak-errors", caption, {f"change in {k}": v for k, v in decays.items()})
    yield Table("weak-errors", "Paired differences of stationary means between steps.", rows)
    yield _orders("weak-orders", decays)


def _plan(run: Run, ladder: list[CaseResults], name: str, window: str, target: float) -> Row:
    settings = run.ledger.settings
    whole_ladder = len(ladder) == len(settings.levels)
    plan = multilevel.plan(ladder, name, window, target) if whole_ladder else None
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
    samples = str([counts[step] for step in settings.time.step])
    return {"samples": samples, "saving": float(f"{saving:.2g}"), "verdict": verdict}


def telescoped(run: Run, tolerance: float) -> Section:
    names = [*run.scalars, "midpoint_energy", "velocity_increment", *run.probe_components]
    for window, words in (("stationary", "over the stationary steps"), ("whole", "from time 0")):
        rows = []
        for name, (p, ladder) in itertools.product(names, _ladders(run).items()):
            estimate = multilevel.telescoped(ladder, name, window)
            scale = max(abs(estimate.value), float(ladder[-1].averages(name, window).std()))
            row = {"estimate": estimate, "bias left": multilevel.bias(ladder, name, window)}
            plan = _plan(run, ladder, name, window, tolerance * scale)
            rows.append({"quantity": spoken(name), "p": p} | row | plan)
        caption = (
            f"Telescoped time averages {words}. The estimate less the bias is the limit as τ → 0, "
            f"if the weak order holds. As ensemble.samples, the counts extend this run to a "
            f"standard error of {100 * tolerance:g}% (of the mean, or of the samples' spread if "
            "that is larger). The saving is the steps of plain sampling over those of multilevel."
        )
        if rows:
            yield Table(f"multilevel-{window}", caption, rows)
