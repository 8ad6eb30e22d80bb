"""Turn figures and tables into the bytes of their files, in several processes."""

import base64
import io
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from ergoflow.analysis.figures.style import Chart, styled
from ergoflow.analysis.report.latex import tabular
from ergoflow.analysis.report.selection import Section
from ergoflow.analysis.report.table import Table, as_csv

Track = Callable[[Sequence[Any]], Iterable[Any]]  # passes work on, and may show progress
DPI = 150
MAX_WORKERS = 4  # a login node is shared
_inherited: list[Section] = []  # in a worker; a section is a generator, and cannot be sent


@dataclass(frozen=True)
class Item:
    name: str  # of its files, from the run's folder on
    caption: str
    files: dict[str, tuple[str, bytes]]  # by their link's label: the name's ending, and the content
    on_page: dict[str, Any]


def _table(table: Table) -> Item:
    head, rows = list(table.rows[0]), table.shown
    latex = tabular(table.caption, head, rows).encode()
    files = {"CSV": (".csv", as_csv(table.columns)), "LaTeX": (".tex", latex)}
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
        return [_table(item) if isinstance(item, Table) else _chart(item) for item in _inherited[k]]


def rendered(sections: Sequence[Section], track: Track) -> list[list[Item]]:
    workers, fork = min(os.cpu_count() or 1, MAX_WORKERS), multiprocessing.get_context("fork")
    pool = ProcessPoolExecutor(workers, fork, _start_worker, (sections,))
    try:
        futures = [pool.submit(_section, k) for k in range(len(sections))]
        return [future.result() for future in track(futures)]
    finally:
        pool.shutdown(cancel_futures=True)
