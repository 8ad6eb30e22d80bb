"""Put a report's sections on one page, and its figures and tables in files beside it."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ergoflow import __version__
from ergoflow.analysis import cautions
from ergoflow.analysis.report import errors, mixing, overview, statistics
from ergoflow.analysis.report.rendering import Item, Track, rendered
from ergoflow.analysis.report.selection import VELOCITY, Section, Selection
from ergoflow.analysis.runs import Run
from ergoflow.analysis.words import spoken
from ergoflow.errors import InputError, suggestion, writing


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
        ("Stationary means", overview.means(shown)),
        ("The sweep", overview.sweep(shown)),
        *(section for name, section in by_name if shown.shows(name)),
        ("Weak convergence", errors.weak(shown)),
        ("Multilevel estimates", errors.telescoped(shown, tolerance)),
        ("Stationarity", statistics.memory(shown)),
        cases,
    ]


def _placed(item: Item, folder: Path, taken: set[str]) -> dict[str, Any]:
    """Writes its files, and gives what the template needs."""
    name, links = _unused(item.name, taken), {}
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    for label, (ending, content) in item.files.items():
        links[label] = name + ending
        (folder / links[label]).write_bytes(content)
    return {"caption": item.caption, "files": links} | item.on_page


def _chapter(
    shown: Selection, folder: Path, sections: Iterable[tuple[str, list[Item]]]
) -> dict[str, Any]:
    run, taken = shown.run, set[str]()
    return {
        "name": run.name,
        "folder": folder.name,
        "state": run.state,
        "core_hours": run.ledger.core_seconds / 3600,
        "cautions": [
            *cautions.of_the_samples(run),
            *cautions.of_the_means(run, shown.answers),
            *mixing.cautions(shown),
        ],
        "drawn": len(shown.drawn),
        "points": len(run.points),
        "sections": [
            (heading, [_placed(item, folder, taken) for item in items])
            for heading, items in sections
            if items
        ],
        "job": run.ledger.settings.to_toml(),
        "versions": run.ledger.versions,
    }


def write_report(
    runs: Sequence[Run], folder: Path, tolerance: float, only: Sequence[str], track: Track
) -> list[str]:
    """Gives the page's cautions."""
    known = [*(name for run in runs for name in run.scalars), VELOCITY]
    for name in only:
        if name not in known:
            raise InputError("--only", f"there is no quantity {name!r}; {suggestion(name, known)}")
    taken: set[str] = set()
    stems = (re.sub(r"[^A-Za-z0-9_-]+", "-", run.name.removesuffix(".h5")) for run in runs)
    folders = [folder / _unused(stem.strip("-") or "run", taken) for stem in stems]
    source = Path(__file__).with_name("page.html.j2").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    selections = [Selection(run, only) for run in runs]
    with writing(folder), np.errstate(all="ignore"):
        folder.mkdir(parents=True, exist_ok=True)  # so that a bad path fails before the drawing
        outlines = [_sections(shown, tolerance) for shown in selections]
        items = iter(rendered([section for one in outlines for _, section in one], track))
        chapters = [
            _chapter(shown, own, [(heading, next(items)) for heading, _ in outline])
            for shown, own, outline in zip(selections, folders, outlines, strict=True)
        ]
        page = template.render(chapters=chapters, version=__version__)
        (folder / "index.html").write_text(page, encoding="utf-8", errors="replace")
    return [f"{c['name']}: {caution}" for c in chapters for caution in c["cautions"]]
