"""Put a report's sections on one page, and its figures and tables in files beside it."""

import base64
import multiprocessing
import os
import re
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ergoflow import __version__
from ergoflow.analysis.figures.style import Chart, spoken, styled
from ergoflow.analysis.report import errors, statistics
from ergoflow.analysis.report.cautions import cautions
from ergoflow.analysis.report.statistics import Section
from ergoflow.analysis.report.table import Table, write_csv
from ergoflow.analysis.runs import Run
from ergoflow.errors import writing

DPI = 150
MAX_WORKERS = 4  # a login node is shared


def _unused(name: str, taken: set[str]) -> str:
    """Some file systems ignore case."""
    candidates = (f"{name}-{k}" if k > 1 else name for k in range(1, len(taken) + 2))
    name = next(candidate for candidate in candidates if candidate.lower() not in taken)
    taken.add(name.lower())
    return name


def _sections(run: Run, tolerance: float) -> list[tuple[str, Section]]:
    sections: list[tuple[str, Section]] = [("Cases", iter([statistics.cases(run)]))]
    if run.ladders:
        sections += [
            ("The flow", statistics.flow(run)),
            *((f"The {spoken(name)}", statistics.scalar(run, name)) for name in run.scalars),
            ("Probes", statistics.probes(run)),
            ("Velocity increments", statistics.increments(run)),
            ("The two measures", statistics.measures(run)),
            ("Stationarity", statistics.memory(run)),
            ("Strong convergence", errors.strong(run)),
            ("Weak convergence", errors.weak(run)),
            ("Multilevel estimates", errors.telescoped(run, tolerance)),
        ]
    return sections


def _save(item: Chart | Table, folder: Path, taken: set[str]) -> dict[str, Any]:
    """Gives what the template needs."""
    kind = "tables" if isinstance(item, Table) else "figures"
    name = _unused(f"{kind}/{item.name}", taken)
    (folder / kind).mkdir(parents=True, exist_ok=True)
    if isinstance(item, Table):
        write_csv(folder / f"{name}.csv", item.columns)
        shown = {"head": list(item.rows[0]), "rows": item.shown}
        return shown | {"caption": item.caption, "files": {"CSV": f"{name}.csv"}}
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


def _chapter(run: Run, folder: Path, tolerance: float) -> dict[str, Any]:
    taken: set[str] = set()
    with styled(), np.errstate(all="ignore"):
        sections = [
            (heading, [_save(item, folder, taken) for item in section])
            for heading, section in _sections(run, tolerance)
        ]
        warnings = list(cautions(run))
    return {
        "name": run.name,
        "folder": folder.name,
        "state": run.state,
        "core_hours": run.ledger.core_seconds / 3600,
        "cautions": warnings,
        "sections": [(heading, items) for heading, items in sections if items],
        "job": run.ledger.settings.to_toml(),
        "versions": run.ledger.versions,
    }


def _chapters(runs: Sequence[Run], folders: list[Path], tolerance: float) -> list[dict[str, Any]]:
    """Drawing takes most of the time, so several runs get a process each."""
    arguments = runs, folders, [tolerance] * len(runs)
    if len(runs) == 1:
        return list(map(_chapter, *arguments))
    workers = min(len(runs), os.cpu_count() or 1, MAX_WORKERS)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        return list(pool.map(_chapter, *arguments))


def write_report(runs: Sequence[Run], folder: Path, tolerance: float) -> list[str]:
    """Gives the page's cautions."""
    taken: set[str] = set()
    stems = (re.sub(r"[^A-Za-z0-9_-]+", "-", run.name.removesuffix(".h5")) for run in runs)
    folders = [folder / _unused(stem.strip("-") or "run", taken) for stem in stems]
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    with writing(folder):
        chapters = _chapters(runs, folders, tolerance)
        page = template.render(chapters=chapters, version=__version__)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['name']}: {caution}" for c in chapters for caution in c["cautions"]]
