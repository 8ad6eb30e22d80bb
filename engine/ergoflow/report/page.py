"""Write the report: one HTML page, with its figures and tables also in files beside it.

The page has a chapter for each run, which states the problem, gives the answer, and goes on with
the parts that `_outline` lists. After the chapters comes the convergence study of all runs
together. Drawing takes most of the time, so forked worker
processes each take a section, and return its tables and charts as the bytes of their files. The
parent writes these, and fills in the template page.html.j2.
"""

import base64
import io
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from rich.console import Console
from rich.progress import track

from ergoflow.errors import InputError, suggestion, writing
from ergoflow.job.rounds import Ending
from ergoflow.observers.spectrum import SPECTRUM
from ergoflow.report import (
    cautions,
    convergence,
    equation,
    limits,
    mixing,
    problem,
    sections,
    spectra,
    study,
)
from ergoflow.report.accuracy import account
from ergoflow.report.figures import Chart, legend_below, styled
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import LONG, Table, as_csv, columns_of, tabular
from ergoflow.report.words import (
    MOST_ENTRIES,
    MOST_LISTED,
    core_time,
    spaced,
    state_of,
    without_stationary,
)
from ergoflow.requirements import __version__
from ergoflow.store.results import Results

VELOCITY = "velocity"  # for --only, the name of the maps of the flow and of its strong errors
DPI = 150
MAX_WORKERS = 4  # since a login node is shared
# A section is a generator and cannot be sent to a worker. So the worker inherits all of them here
# as it is forked, and is then sent an index.
_inherited: list[Section] = []


def write_report(
    runs: Sequence[Results], folder: Path, tolerance: float, only: Sequence[str]
) -> list[str]:
    """Write index.html and a folder of files for each run, and return the page's warnings.

    `tolerance` is the relative standard error that multilevel sample counts are planned for.
    `only` names the quantities to show, and may be empty for all.
    """
    known = [*(name for run in runs for name in run.scalars), VELOCITY]
    for name in only:
        if name not in known:
            raise InputError("--only", f"there is no quantity {name!r}; {suggestion(name, known)}")
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    chapters, taken = [], set[str]()
    with writing(folder), np.errstate(all="ignore"):
        folder.mkdir(parents=True, exist_ok=True)  # so that a bad path fails before the drawing
        for run in runs:
            stem = re.sub(r"[^A-Za-z0-9_-]+", "-", run.name.removesuffix(".h5")).strip("-")
            own_folder = folder / _take_free_name(stem or "run", taken)
            chapters.append(_write_chapter(Selection(run, only), own_folder, tolerance))
        compared = [run for run in runs if run.is_study and (VELOCITY in only or not only)]
        together = _write_comparison(compared, folder / _take_free_name("comparison", taken))
        page = template.render(chapters=chapters, together=together, version=__version__, long=LONG)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['run'].name}: {caution}" for c in chapters for caution in c["cautions"]]


class Part(NamedTuple):
    """A part of a chapter is a section under a heading."""

    heading: str
    section: Section
    folded: bool = False  # if so, it comes after the others, and shows its heading until clicked


def _outline(shown: Selection, tolerance: float) -> list[Part]:
    """Return the parts that follow a run's answer, with what a paper needs first.

    A run with a tolerance has cases that nobody chose, so their tables are folded. So are the
    quantities that it neither names nor has asked to observe.
    """
    run, cases = shown.run, Part("The cases and their work", sections.work(shown.run), folded=True)
    if not run.points:
        return [cases]
    brief, asked = run.rounds is not None, shown.asked
    others = [scalar for scalar in shown.scalars(MOST_ENTRIES) if scalar not in asked]
    # These quantities have sections of their own. All others get the general ones.
    special = {name: Part(*headed) for name, headed in mixing.sections(shown).items()} | {
        "velocity_increment": Part("Velocity increments", sections.increments(shown), brief),
        "midpoint_energy": Part("The energy at midpoints", sections.measures(shown), brief),
    }
    if run.settings.observe.spectrum:
        special[SPECTRUM] = Part("The energy spectrum", spectra.section(shown))
    by_name = [
        (VELOCITY, Part("The convergence study", study.section([run]))),
        (VELOCITY, Part("The flow", sections.flow(shown))),
    ]
    for name in (name for name in run.scalars if name not in special):
        heading, folded = f"The {spaced(name)}", brief and name not in {s.quantity for s in asked}
        charts, tables = sections.quantity(shown, name), sections.case_by_case(shown, name)
        by_name.append((name, Part(heading, charts, folded)))
        by_name.append((name, Part(f"{heading}, case by case", tables, limits.has_table(run))))
    by_name += special.items()
    by_name.append((VELOCITY, Part("Strong convergence", convergence.strong_errors(shown))))
    # A tolerance has shared out the samples already.
    multilevel = iter(()) if brief else convergence.multilevel(shown, tolerance)
    return [
        Part("The approach to the limit", limits.approach(shown, asked)),
        Part("The sweep", limits.sweep(shown, asked if brief else [*asked, *others])),
        Part("The method", problem.method(run)),
        Part("The approach to the other limits", limits.other_approaches(shown, others), True),
        Part("The other means along the sweep", limits.sweep(shown, others if brief else []), True),
        Part("What each bound is made of", limits.bounds(shown), folded=True),
        Part("The means at the smallest time step", limits.sampled_means(shown), folded=True),
        Part("Standard deviations and quantiles", limits.invariant_measure(shown), brief),
        *(part for name, part in by_name if shown.shows(name)),
        Part("Weak convergence", convergence.weak_errors(shown), brief),
        Part("Multilevel estimates", multilevel, folded=True),
        Part("Drift and autocorrelation", sections.drift_and_memory(shown), folded=True),
        cases,
    ]


def _write_chapter(shown: Selection, folder: Path, tolerance: float) -> dict[str, Any]:
    """Write a run's files into its folder, and return what the template needs of the run."""
    run, parts = shown.run, _outline(shown, tolerance)
    contents = [limits.answer(shown), *(part.section for part in parts)]
    if run.points and not shown.has_settled:
        contents = list(map(_not_called_stationary, contents))
    stated, answer, *rendered = _write_sections([problem.section(shown), *contents], folder)
    (folder / "equation.tex").write_text(equation.as_latex(run.settings), encoding="utf-8")
    shown_parts = [(part, items) for part, items in zip(parts, rendered, strict=True) if items]
    accuracy, shortfall = _account(run)
    warned_of = shown.answers
    if accuracy:  # That says why an answer has no limit, and the table has the other quantities.
        warned_of = [a for a in warned_of if a.scalar in shown.asked and not a.limit.reason]
    return {
        "run": run,
        "folder": folder.name,
        "equations": [list(map(equation.as_html, line)) for line in equation.lines(run.settings)],
        "symbols": equation.symbols(run.settings),
        "problem": stated,
        "answer": answer,
        "state": state_of(run),
        "cost": core_time(run.core_seconds),
        "accuracy": accuracy,
        "cautions": [
            *shortfall,
            *cautions.of_the_spectrum(run),
            *cautions.verdict(run, warned_of),
            *cautions.of_the_particles(run),
            *(cautions.of_forgetting(run) if shown.shows("start_distance") else ()),
        ],
        "drawn": len(shown.drawn),
        "open": [(part.heading, items) for part, items in shown_parts if not part.folded],
        "folded": [(part.heading, items) for part, items in shown_parts if part.folded],
    }


def _account(run: Results) -> tuple[list[str], list[str]]:
    """Return what a run with a tolerance says of its answers, and of a tolerance that it missed."""
    # The rounds were judged with the run's own burn-in.
    if not (run.rounds and run.rounds.rounds) or run.later_burn_in:
        return [], []
    sentences, judged = list(account(run.rounds)), run.rounds.last_judged
    if judged and (count := len(judged.standings)) > 1:
        # It begins with a sentence for each answer. Of those that went well, the table says enough.
        said = zip(sentences, judged.standings, strict=False)
        short = [sentence for sentence, standing in said if standing.ending != Ending.REACHED]
        sentences[:count] = short[:MOST_LISTED]
    if run.rounds.ending in (None, Ending.REACHED):
        return sentences, []
    return sentences[:-1], sentences[-1:]


def _write_comparison(runs: Sequence[Results], folder: Path) -> dict[str, Any]:
    """Write the convergence study of two or more runs, and return what the template needs of it."""
    parts = _write_sections([study.section(runs)], folder)[0] if len(runs) > 1 else []
    return {"folder": folder.name, "parts": parts}


def _write_sections(contents: Sequence[Section], folder: Path) -> list[list["Rendered"]]:
    """Render each section, and write its files into a folder."""
    rendered, taken = _render_in_workers(contents), set[str]()
    for item in (item for items in rendered for item in items):
        item.name = _take_free_name(item.name, taken)
        (folder / item.name).parent.mkdir(parents=True, exist_ok=True)
        for ending, content in item.files.values():
            (folder / (item.name + ending)).write_bytes(content)
    return rendered


def _not_called_stationary(section: Section) -> Section:
    """Reword a section for a run that has not settled. The names of files and columns stay."""
    from matplotlib.text import Text

    for item in section:
        if isinstance(item, Chart):
            for text in item.figure.findobj(Text):
                text.set_text(without_stationary(text.get_text()))
        elif item.of_limits:
            yield item
            continue
        yield replace(item, caption=without_stationary(item.caption))


def _take_free_name(name: str, taken: set[str]) -> str:
    """Return NAME, or else NAME-2 and so on: one that is free even where case is ignored."""
    candidates = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
    name = next(candidate for candidate in candidates if candidate.lower() not in taken)
    taken.add(name.lower())
    return name


@dataclass
class Rendered:
    """This is a chart or a table as a worker returns it, ready to be written."""

    name: str  # of its files, from the run's folder on
    caption: str
    files: dict[str, tuple[str, bytes]]  # by their link's label: the name's ending, and the content
    on_page: dict[str, Any]  # for the template: a typeset table, or an image and its width


def _render_in_workers(contents: Sequence[Section]) -> list[list[Rendered]]:
    """Render each section, with a bar of progress if there is a terminal to show it."""
    workers, fork = min(os.cpu_count() or 1, MAX_WORKERS), multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, fork, _start_worker, (contents,))
    try:
        futures = [pool.submit(_render_section, k) for k in range(len(contents))]
        console = Console(stderr=True)
        bar = track(
            futures, "Drawing", console=console, transient=True, disable=not console.is_terminal
        )
        return [future.result() for future in bar]
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(contents: Sequence[Section]) -> None:
    """Keep the sections, and see to it that this worker never outlives its parent."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _inherited[:] = contents
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # On Ctrl-C, only the parent prints a message.
    threading.Thread(target=end_with_parent, daemon=True).start()


def _render_section(k: int) -> list[Rendered]:
    with styled():
        items = (item for item in _inherited[k] if isinstance(item, Chart) or item.rows)
        return [_render_table(i) if isinstance(i, Table) else _render_chart(i) for i in items]


def _render_table(table: Table) -> Rendered:
    typeset = table.typeset()
    latex = tabular(table.caption, typeset).encode()
    files = {"CSV": (".csv", as_csv(columns_of(table.rows))), "LaTeX": (".tex", latex)}
    return Rendered(f"tables/{table.name}", table.caption, files, {"table": typeset})


def _render_chart(chart: Chart) -> Rendered:
    png, pdf, figure = io.BytesIO(), io.BytesIO(), chart.figure
    legend_below(figure)
    figure.savefig(png, format="png", dpi=DPI)
    figure.set_layout_engine("none")  # The layout is slow, and the PDF can keep that of the PNG.
    figure.savefig(pdf, format="pdf", dpi=2 * DPI, metadata={"CreationDate": None})
    files = {"PDF": (".pdf", pdf.getvalue()), "PNG": (".png", png.getvalue())}
    for k, (part, data) in enumerate(chart.data.items(), 1):
        files[f"CSV {k}" if len(chart.data) > 1 else "CSV"] = f"-{part}.csv", as_csv(data)
    image = base64.b64encode(png.getvalue()).decode()
    on_page = {"image": image, "width": round(105 * figure.get_figwidth())}
    return Rendered(f"figures/{chart.name}", chart.caption, files, on_page)
