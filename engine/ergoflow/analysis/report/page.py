"""Put a report's sections on one page, and its figures and tables in files beside it."""

import base64
import multiprocessing
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ergoflow import __version__
from ergoflow.analysis import cautions
from ergoflow.analysis.figures.style import Chart, styled
from ergoflow.analysis.report import errors, overview, statistics
from ergoflow.analysis.report.latex import tabular
from ergoflow.analysis.report.selection import VELOCITY, Section, Selection
from ergoflow.analysis.report.table import Table, write_csv
from ergoflow.analysis.runs import Run
from ergoflow.analysis.words import spoken
from ergoflow.errors import InputError, suggestion, writing

Track = Callable[[Sequence[Any]], Iterable[Any]]
DPI = 150
MAX_WORKERS = 4  # a login node is shared


def _unused(name: str, taken: set[str]) -> str:
    """Some file systems ignore case."""
    candidates = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
    name = next(candidate for candidate in candidates if candidate.lower() not in taken)
    taken.add(name.lower())
    return name


def _sections(shown: Selection, tolerance: float) -> list[tuple[str, Section]]:
    """Each is computed only as it is read."""
    run, cases = shown.run, ("Cases", statistics.cases(shown.run))
    if not run.points:
        return [cases]
    of_the_step = {
        "velocity_increment": ("Velocity increments", statistics.increments(shown)),
        "midpoint_energy": ("The two measures", statistics.measures(shown)),
    }
    others = [name for name in run.scalars if name not in of_the_step]
    by_name = [
        (VELOCITY, ("The flow", statistics.flow(shown))),
        *((name, (f"The {spoken(name)}", statistics.quantity(shown, name))) for name in others),
        *of_the_step.items(),
        (VELOCITY, ("Strong convergence", errors.strong(shown))),
    ]
    return [
        ("Stationary means", overview.means(shown)),
        ("The sweep", overview.sweep(shown)),
        *(section for name, section in by_name if shown.shows(name)),
        ("Weak convergence", errors.weak(shown)),
        ("Multilevel estimates", errors.telescoped(shown, tolerance)),
        ("Stationarity", statistics.memory(shown)),
        cases,
    ]


def _save(item: Chart | Table, folder: Path, taken: set[str]) -> dict[str, Any]:
    """Gives what the template needs."""
    kind = "tables" if isinstance(item, Table) else "figures"
    name = _unused(f"{kind}/{item.name}", taken)
    (folder / kind).mkdir(parents=True, exist_ok=True)
    if isinstance(item, Table):
        write_csv(folder / f"{name}.csv", item.columns)
        head, rows = list(item.rows[0]), item.shown
        (folder / f"{name}.tex").write_text(tabular(item.caption, head, rows), encoding="utf-8")
        files = {"CSV": f"{name}.csv", "LaTeX": f"{name}.tex"}
        return {"caption": item.caption, "files": files, "head": head, "rows": rows}
    files = {"PDF": f"{name}.pdf", "PNG": f"{name}.png"}
    item.figure.savefig(folder / files["PNG"], dpi=DPI)
    item.figure.set_layout_engine("none")  # it is laid out now
    item.figure.savefig(folder / files["PDF"], dpi=2 * DPI, metadata={"CreationDate": None})
    for part, columns in item.data.items():
        files[f"CSV {part}"] = f"{name}-{part}.csv"
        write_csv(folder / files[f"CSV {part}"], columns)
    image = base64.b64encode((folder / files["PNG"]).read_bytes()).decode()
    width = round(105 * item.figure.get_figwidth())
    return {"caption": item.caption, "files": files, "image": image, "width": width}


def _chapter(
    shown: Selection, folder: Path, tolerance: float, track: Track = iter
) -> dict[str, Any]:
    run, taken = shown.run, set[str]()
    with styled(), np.errstate(all="ignore"):
        sections = [
            (heading, [_save(item, folder, taken) for item in section])
            for heading, section in track(_sections(shown, tolerance))
        ]
        warnings = [*cautions.of_the_samples(run), *cautions.of_the_means(run, shown.answers)]
    return {
        "name": run.name,
        "folder": folder.name,
        "state": run.state,
        "core_hours": run.ledger.core_seconds / 3600,
        "cautions": warnings,
        "drawn": len(shown.drawn),
        "points": len(run.points),
        "sections": [(heading, items) for heading, items in sections if items],
        "job": run.ledger.settings.to_toml(),
        "versions": run.ledger.versions,
    }


def _chapters(
    selections: Sequence[Selection], folders: list[Path], tolerance: float, track: Track
) -> list[dict[str, Any]]:
    """Drawing takes most of the time, so several runs get a process each."""
    if len(selections) == 1:
        return [_chapter(selections[0], folders[0], tolerance, track)]
    workers = min(len(selections), os.cpu_count() or 1, MAX_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        pairs = zip(selections, folders, strict=True)
        chapters = [pool.submit(_chapter, *pair, tolerance) for pair in pairs]
        return [chapter.result() for chapter in track(chapters)]


def write_report(
    runs: Sequence[Run], folder: Path, tolerance: float, only: Sequence[str], track: Track
) -> list[str]:
    """Gives the page's cautions. `track` passes the parts of the work on, and may show progress."""
    known = [*(name for run in runs for name in run.scalars), VELOCITY]
    for name in only:
        if name not in known:
            raise InputError("--only", f"there is no quantity {name!r}; {suggestion(name, known)}")
    taken: set[str] = set()
    stems = (re.sub(r"[^A-Za-z0-9_-]+", "-", run.name.removesuffix(".h5")) for run in runs)
    folders = [folder / _unused(stem.strip("-") or "run", taken) for stem in stems]
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with writing(folder):
        chapters = _chapters([Selection(run, only) for run in runs], folders, tolerance, track)
        page = template.render(chapters=chapters, version=__version__)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['name']}: {caution}" for c in chapters for caution in c["cautions"]]
