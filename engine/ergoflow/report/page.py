"""Write the report: one page, with its figures and tables also in files beside it.

Drawing takes most of the time, so the sections are drawn in several processes.
"""

import base64
import io
import multiprocessing
import os
import re
import signal
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ergoflow.errors import InputError, suggestion, writing
from ergoflow.report import cautions, errors, mixing, statistics
from ergoflow.report.figures import Chart, styled
from ergoflow.report.selection import VELOCITY, Section, Shown
from ergoflow.report.table import Table, as_csv, columns_of, tabular
from ergoflow.report.words import spoken, state_of
from ergoflow.requirements import __version__
from ergoflow.store.results import Results

Track = Callable[[Sequence[Any]], Iterable[Any]]  # passes work on, and may show progress
DPI = 150
MAX_WORKERS = 4  # a login node is shared
_inherited: list[Section] = []  # in a worker; a section is a generator, and cannot be sent


@dataclass(frozen=True)
class Item:
    """A figure or a table that is ready to be written."""

    name: str  # of its files, from the run's folder on
    caption: str
    files: dict[str, tuple[str, bytes]]  # by their link's label: the name's ending, and the content
    on_page: dict[str, Any]


def _sections(shown: Shown, tolerance: float) -> list[tuple[str, Section]]:
    """The headings and sections in the page's order. A section is computed only as it is read."""
    run, cases = shown.run, ("Cases", statistics.cases(shown.run))
    if not run.points:
        return [cases]
    of_the_step = {
        "velocity_increment": ("Velocity increments", statistics.increments(shown)),
        "midpoint_energy": ("The two measures", statistics.measures(shown)),
    }
    of_mixing = mixing.sections(shown)
    others = [name for name in run.scalars if name not in of_the_step | of_mixing]
    by_name = [
        (VELOCITY, ("The flow", statistics.flow(shown))),
        *((name, (f"The {spoken(name)}", statistics.quantity(shown, name))) for name in others),
        *of_mixing.items(),
        *of_the_step.items(),
        (VELOCITY, ("Strong convergence", errors.strong(shown))),
    ]
    return [
        ("Stationary means", statistics.means(shown)),
        ("The sweep", statistics.sweep(shown)),
        *(section for name, section in by_name if shown.shows(name)),
        ("Weak convergence", errors.weak(shown)),
        ("Multilevel estimates", errors.multilevel(shown, tolerance)),
        ("Stationarity", statistics.drift_and_memory(shown)),
        cases,
    ]


def _table(table: Table) -> Item:
    head, rows = list(table.rows[0]), table.rounded
    latex = tabular(table.caption, head, rows).encode()
    files = {"CSV": (".csv", as_csv(columns_of(table.rows))), "LaTeX": (".tex", latex)}
    return Item(f"tables/{table.name}", table.caption, files, {"head": head, "rows": rows})


def _chart(chart: Chart) -> Item:
    png, pdf, figure = io.BytesIO(), io.BytesIO(), chart.figure
    figure.savefig(png, format="png", dpi=DPI)
    figure.set_layout_engine("none")  # it is laid out now
    figure.savefig(pdf, format="pdf", dpi=2 * DPI, metadata={"CreationDate": None})
    files = {"PDF": (".pdf", pdf.getvalue()), "PNG": (".png", png.getvalue())}
    files |= {f"CSV {part}": (f"-{part}.csv", as_csv(data)) for part, data in chart.data.items()}
    image = base64.b64encode(png.getvalue()).decode()
    on_page = {"image": image, "width": round(105 * figure.get_figwidth())}
    return Item(f"figures/{chart.name}", chart.caption, files, on_page)


def _start_worker(sections: Sequence[Section]) -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _inherited[:] = sections
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # the parent speaks for all
    threading.Thread(target=end_with_parent, daemon=True).start()


def _section(k: int) -> list[Item]:
    with styled():
        items = (item for item in _inherited[k] if isinstance(item, Chart) or item.rows)
        return [_table(item) if isinstance(item, Table) else _chart(item) for item in items]


def _rendered(sections: Sequence[Section], track: Track) -> list[list[Item]]:
    workers, fork = min(os.cpu_count() or 1, MAX_WORKERS), multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, fork, _start_worker, (sections,))
    try:
        futures = [pool.submit(_section, k) for k in range(len(sections))]
        return [future.result() for future in track(futures)]
    finally:
        pool.shutdown(cancel_futures=True)


def _unused(name: str, taken: set[str]) -> str:
    """Take a name that is still free, even on a file system that ignores case."""
    candidates = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
    name = next(candidate for candidate in candidates if candidate.lower() not in taken)
    taken.add(name.lower())
    return name


def _placed(item: Item, folder: Path, taken: set[str]) -> dict[str, Any]:
    """Write an item's files, and give what the template needs."""
    name, links = _unused(item.name, taken), {}
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for label, (ending, content) in item.files.items():
        links[label] = name + ending
        (folder / links[label]).write_bytes(content)
    return {"caption": item.caption, "files": links} | item.on_page


def _chapter(
    shown: Shown, folder: Path, sections: Iterable[tuple[str, list[Item]]]
) -> dict[str, Any]:
    run, taken = shown.run, set[str]()
    return {
        "run": run,
        "folder": folder.name,
        "state": state_of(run),
        "cautions": [
            *cautions.of_the_run(run),
            *cautions.of_the_samples(run),
            *cautions.of_the_means(run, shown.answers),
            *cautions.of_the_particles(run),
            *(cautions.of_forgetting(run) if shown.shows("start_distance") else ()),
        ],
        "drawn": len(shown.drawn),
        "sections": [
            (heading, [_placed(item, folder, taken) for item in items])
            for heading, items in sections
            if items
        ],
    }


def write_report(
    runs: Sequence[Results], folder: Path, tolerance: float, only: Sequence[str], track: Track
) -> list[str]:
    """Write index.html, and a folder of files for each run. Give the page's warnings."""
    known = [*(name for run in runs for name in run.scalars), VELOCITY]
    for name in only:
        if name not in known:
            raise InputError("--only", f"there is no quantity {name!r}; {suggestion(name, known)}")
    taken: set[str] = set()
    stems = (re.sub(r"[^A-Za-z0-9_-]+", "-", run.name.removesuffix(".h5")) for run in runs)
    folders = [folder / _unused(stem.strip("-") or "run", taken) for stem in stems]
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    selections = [Shown(run, only) for run in runs]
    with writing(folder), np.errstate(all="ignore"):
        folder.mkdir(parents=True, exist_ok=True)  # so that a bad path fails before the drawing
        outlines = [_sections(shown, tolerance) for shown in selections]
        items = iter(_rendered([section for one in outlines for _, section in one], track))
        chapters = [
            _chapter(shown, own, [(heading, next(items)) for heading, _ in outline])
            for shown, own, outline in zip(selections, folders, outlines, strict=True)
        ]
        page = template.render(chapters=chapters, version=__version__)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['run'].name}: {caution}" for c in chapters for caution in c["cautions"]]
