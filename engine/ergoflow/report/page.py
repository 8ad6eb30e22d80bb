"""Write the report: one HTML page, with its figures and tables also in files beside it.

The page has a chapter for each run, and `_outline` lists a chapter's sections. Before them comes
the convergence study of all runs together. Drawing takes most of the time, so forked worker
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
from typing import Any

import jinja2
import numpy as np
from rich.console import Console
from rich.progress import track

from ergoflow.errors import InputError, suggestion, writing
from ergoflow.job.rounds import Ending
from ergoflow.observers.spectrum import SPECTRUM
from ergoflow.report import cautions, convergence, mixing, sections, spectra, study
from ergoflow.report.accuracy import account
from ergoflow.report.figures import Chart, legend_below, styled
from ergoflow.report.sections import Section, Selection
from ergoflow.report.table import Table, as_csv, columns_of, tabular
from ergoflow.report.words import spaced, state_of, without_stationary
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
        page = template.render(chapters=chapters, together=together, version=__version__)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['run'].name}: {caution}" for c in chapters for caution in c["cautions"]]


def _outline(shown: Selection, tolerance: float) -> list[tuple[str, Section]]:
    """Return a run's headings and sections, in the page's order."""
    run, cases = shown.run, ("Cases", sections.work(shown.run))
    if not run.points:
        return [cases]
    # These quantities have sections of their own. All others get the general one.
    special = mixing.sections(shown) | {
        "velocity_increment": ("Velocity increments", sections.increments(shown)),
        "midpoint_energy": ("The two measures", sections.measures(shown)),
    }
    if run.settings.observe.spectrum:
        special[SPECTRUM] = "The energy spectrum", spectra.section(shown)
    general = [name for name in run.scalars if name not in special]
    by_name = [
        (VELOCITY, ("The flow", sections.flow(shown))),
        *((name, (f"The {spaced(name)}", sections.quantity(shown, name))) for name in general),
        *special.items(),
        (VELOCITY, ("The convergence study", study.section([run]))),
        (VELOCITY, ("Strong convergence", convergence.strong_errors(shown))),
    ]
    return [
        ("Stationary means", sections.means(shown)),
        ("The invariant measure", sections.invariant_measure(shown)),
        ("The sweep", sections.sweep(shown)),
        *(section for name, section in by_name if shown.shows(name)),
        ("Weak convergence", convergence.weak_errors(shown)),
        ("Multilevel estimates", convergence.multilevel(shown, tolerance)),
        ("Stationarity", sections.drift_and_memory(shown)),
        cases,
    ]


def _write_chapter(shown: Selection, folder: Path, tolerance: float) -> dict[str, Any]:
    """Write a run's files into its folder, and return what the template needs of the run."""
    run = shown.run
    headings, contents = zip(*_outline(shown, tolerance), strict=True)
    if not shown.has_settled:
        headings = tuple(map(without_stationary, headings))
        contents = tuple(map(_not_called_stationary, contents))
    rendered = _write_sections(contents, folder)
    is_reached = run.rounds is not None and run.rounds.ending == Ending.REACHED
    return {
        "run": run,
        "folder": folder.name,
        "state": state_of(run),
        "accuracy": " ".join(account(run.rounds)) if run.rounds and is_reached else "",
        "cautions": [
            *(account(run.rounds) if run.rounds and not is_reached else ()),
            *cautions.of_the_spectrum(run),
            *cautions.verdict(run, shown.answers),
            *cautions.of_the_particles(run),
            *(cautions.of_forgetting(run) if shown.shows("start_distance") else ()),
        ],
        "drawn": len(shown.drawn),
        "sections": [(h, items) for h, items in zip(headings, rendered, strict=True) if items],
    }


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
    on_page: dict[str, Any]  # for the template: a table's head and rows, or an image and its width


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
    head, rows = table.head, table.rounded
    latex = tabular(table.caption, head, rows).encode()
    files = {"CSV": (".csv", as_csv(columns_of(table.rows))), "LaTeX": (".tex", latex)}
    return Rendered(f"tables/{table.name}", table.caption, files, {"head": head, "rows": rows})


def _render_chart(chart: Chart) -> Rendered:
    png, pdf, figure = io.BytesIO(), io.BytesIO(), chart.figure
    legend_below(figure)
    figure.savefig(png, format="png", dpi=DPI)
    figure.set_layout_engine("none")  # The layout is slow, and the PDF can keep that of the PNG.
    figure.savefig(pdf, format="pdf", dpi=2 * DPI, metadata={"CreationDate": None})
    files = {"PDF": (".pdf", pdf.getvalue()), "PNG": (".png", png.getvalue())}
    files |= {f"CSV {part}": (f"-{part}.csv", as_csv(data)) for part, data in chart.data.items()}
    image = base64.b64encode(png.getvalue()).decode()
    on_page = {"image": image, "width": round(105 * figure.get_figwidth())}
    return Rendered(f"figures/{chart.name}", chart.caption, files, on_page)
