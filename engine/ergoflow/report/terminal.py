"""Lay out a run's results for the terminal: the answer first, and then the details.

`run` and `merge` end with these, and `status` shows them. Nothing here draws or needs pandas, so
that `status` starts quickly.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ergoflow.analysis import convergence
from ergoflow.analysis.answers import Answer, answers, judges
from ergoflow.analysis.convergence import Verdict
from ergoflow.analysis.estimates import Estimate, deterministic_mean, mean_of
from ergoflow.report import cautions, words
from ergoflow.report.accuracy import account
from ergoflow.report.words import MOST_ENTRIES, described, plus_minus, step_text
from ergoflow.store.results import ENERGY, INCREMENT, CaseResults, Results

SIZES = {"τ": "time step", "h": "mesh size"}
Columns = Mapping[str, Mapping[CaseResults, str]]  # each column's cells, by its heading


@dataclass(frozen=True)
class Paragraph:
    """A paragraph is some lines of text, and then perhaps a table whose first row is its header."""

    lines: Sequence[str]
    table: Sequence[Sequence[str]] = field(default_factory=list)


@dataclass(frozen=True)
class Summary:
    """A summary is what the terminal shows of a run, in this order."""

    paragraphs: Sequence[Paragraph]
    warnings: Sequence[str]
    advice: str = ""  # on what to run next


def short_summary(results: Results) -> Summary:
    """Give only the answers that [accuracy] asks for. Any other run gets its full summary."""
    if not (results.rounds and results.rounds.rounds):
        return full_summary(results)
    names = results.rounds.scalar_names
    asked = [scalar for scalar in results.scalars_with_limits() if scalar.name in names]
    # The account itself says why an answer has no limit.
    found = [answer for answer in answers(results, asked) if not answer.limit.reason]
    warnings = [*cautions.of_the_spectrum(results), *cautions.of_the_answers(results, found)]
    return Summary([Paragraph(list(account(results.rounds)))], warnings)


def full_summary(results: Results) -> Summary:
    """Give the answers, the orders of convergence and the limits that a run has, and its cases."""
    found, paragraphs = answers(results, results.scalars_with_limits(MOST_ENTRIES)), []
    if results.later_burn_in:  # The rounds were judged with the run's own burn-in.
        start = f"Stationary means and limits are taken from t = {results.later_burn_in:.12g}."
        paragraphs.append(Paragraph([start]))
    elif results.rounds and results.rounds.rounds:
        paragraphs.append(Paragraph(list(account(results.rounds))))
    orders = _orders(results) if results.is_study else []
    paragraphs += orders
    if orders and not any(answer.settled or answer.limit.converged_in_step for answer in found):
        # Such a study follows a transient on purpose, and is not after stationary means.
        found = []
        paragraphs.append(_errors_by_case(results))
    else:
        if any(answer.limit.converged_in_step for answer in found):
            paragraphs.append(_limits(results, found))
        paragraphs.append(_means_by_case(results, all(answer.settled for answer in found)))
    warnings = [*cautions.of_the_spectrum(results), *cautions.of_the_answers(results, found)]
    return Summary(paragraphs, warnings, cautions.first_advice(results, found))


def _swept(results: Results) -> list[str]:
    """Return the names that tell the points of the sweep apart."""
    places = [r.place_without("step", "refinements") for r in results.cases]
    return [name for name in places[0] if len({place[name] for place in places}) > 1]


def _sampled(estimate: Estimate) -> str:
    """Write an estimate with its 95% interval for the sampling error."""
    return plus_minus(estimate.value, estimate.half_width())


def _of_sampling(results: Results) -> str:
    """Say what ± stands for in a table of estimates, if they have any."""
    return " (± is a 95% interval for sampling alone)" if results.settings.flow.noisy else ""


def _limits(results: Results, found: Sequence[Answer]) -> Paragraph:
    """Tabulate each limit, with the four errors that add up to its bound."""
    swept, errors = _swept(results), ["sampling", "time step", "mesh", "start-up"]
    rows = [["quantity", *swept, "limit ± 95% bound", *errors]]
    for answer in found:
        limit, place = answer.limit, (f"{answer.point.place[name]:.10g}" for name in swept)
        if alone := limit.in_step_alone:
            cells = [f"no limit; {words.on_one_mesh(limit.base, alone.value, alone.bound)}"]
        elif limit.reason:
            cells = ["no limit"]
        else:
            parts = limit.sampling_bound, limit.step_error, limit.mesh_error, limit.drift_error
            cells = ["not measured" if math.isnan(part) else f"{part:.2g}" for part in parts]
            cells.insert(0, plus_minus(limit.value, limit.bound))
        rows.append([described(answer.scalar), *place, *cells])
    if all(answer.limit.reason for answer in found):
        rows[0], caption = rows[0][: -len(errors)], ""
    else:
        caption = ", with the four errors that add up to each bound"
    return Paragraph([f"Limits of the stationary means{caption}:"], rows)


def _orders(results: Results) -> list[Paragraph]:
    """Tabulate the order of each strong error in the time step and the mesh size, if it has any."""
    swept, rows = _swept(results), []
    for point in results.points:
        place = [f"{point.place[name]:.10g}" for name in swept]
        for name, label in words.STRONG_ERRORS.items():
            for size, curve in convergence.curves(results, point, name).items():
                decay, text = curve.decay, step_text if size == "τ" else "{:.3g}".format
                order, span = "none", ""
                if math.isfinite(decay.order.value):
                    is_sampled = decay.order.half_width() > 0.001
                    order = _sampled(decay.order) if is_sampled else f"{decay.order.value:.2f}"
                    span = f"{text(decay.fitted[0])} to {text(decay.fitted[-1])}"
                remark = words.VERDICTS[decay.verdict].replace("step sizes", "sizes")
                if decay.ends_in_noise:
                    remark += f"; finer sizes are {words.VERDICTS[Verdict.NOISE]}"
                rows.append([label, *place, SIZES[size], order, span, remark])
    exact = results.settings.observe.exact
    reference = "the exact solution" if exact else "the finest time step or mesh"
    caption = f"Orders of strong convergence, against {reference}{_of_sampling(results)}:"
    header = ["error", *swept, "in the", "order", "fitted from", "remark"]
    return [Paragraph([caption], [header, *rows])] if rows else []


def _errors_by_case(results: Results) -> Paragraph:
    """Tabulate the velocity's error at the end, in the cases that its orders come from."""
    columns: dict[str, dict[CaseResults, str]] = {}
    for point in results.points:
        for size, curve in convergence.curves(results, point, "final_l2").items():
            against = f" against the finest {'time step' if size == 'τ' else 'mesh'}"
            heading = "error" + ("" if results.settings.observe.exact else against)
            cells = zip(curve.cases, map(_sampled, curve.decay.sizes), strict=True)
            columns.setdefault(heading, {}).update(cells)
    caption = f"Root mean square L² errors of the velocity at the end{_of_sampling(results)}:"
    return Paragraph([caption], _by_case(results, columns))


def _means_by_case(results: Results, settled: bool) -> Paragraph:
    """Tabulate each case's mean energy, with noise and without, and its mean squared increment."""
    judge_of, noise_free = judges(results), {}
    for r in results.cases:
        noise_free[r] = plus_minus(deterministic_mean(r, ENERGY), 0)
        if r in judge_of and not judge_of[r].has_settled_without_noise(r, ENERGY):
            noise_free[r] += " (not settled)"
    columns = {"kinetic energy": {r: _sampled(mean_of(r, ENERGY)) for r in results.begun}}
    if results.settings.flow.noisy:
        columns["without noise"] = noise_free
    columns["mean squared increment"] = {r: _sampled(mean_of(r, INCREMENT)) for r in results.begun}
    caption = f"Stationary means of each case{_of_sampling(results)}:"
    caption = caption if settled else words.without_stationary(caption)
    return Paragraph([caption], _by_case(results, columns))


def _by_case(results: Results, columns: Columns) -> list[list[str]]:
    """Return a row for each case with these columns, and with its progress and losses if any."""
    cases, is_finished = results.cases, results.has_all_samples
    first = {
        "case": {r: r.case.name for r in cases},
        "time step": {r: step_text(r.case.step) for r in cases},
        "samples": {
            r: f"{len(r.samples):,}" + ("" if is_finished else f" of {r.wanted:,}") for r in cases
        },
    }
    if not is_finished:
        first["done"] = {r: f"{100 * r.work.steps_done // r.work.steps_wanted}%" for r in cases}
    if results.lost_samples:
        first["lost"] = {r: f"{r.lost:,}" for r in cases}
    table = {**first, **columns}
    return [list(table), *([cells.get(r, "–") for cells in table.values()] for r in cases)]
