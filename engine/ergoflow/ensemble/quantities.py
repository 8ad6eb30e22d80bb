"""What the observers declare for one case, and how their series share one table.

A block's series in one case, in memory that follows what is kept and not the steps.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ergoflow.ensemble.histogram import Histogram, packed_size
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers import OBSERVERS
from ergoflow.observers.observer import FinalValue, Quantity, State


def windows(case: Case) -> dict[str, slice]:
    """The n that each time average takes. A single stationary step belongs to both halves."""
    middle = (case.burn_in + case.steps) // 2
    return {
        "whole": slice(case.first, case.steps),
        "stationary": slice(case.burn_in, case.steps),
        "first_half": slice(case.burn_in, max(middle, case.burn_in + 1)),
        "second_half": slice(middle, case.steps),
    }


def _places(sizes: Mapping[str, int], order: Sequence[str]) -> np.ndarray:
    """The indices that take parts with these names and sizes out of an array in another order."""
    ends = dict(zip(order, np.cumsum([sizes[name] for name in order]), strict=True))
    return np.concatenate(
        [np.arange(ends[name] - size, ends[name]) for name, size in sizes.items()]
    )


class Quantities:
    """A row of the table has the quantities of a state, and then those of the step that leaves it.

    Those that are not stored come last.
    """

    def __init__(self, settings: Settings, case: Case, grid: Grid) -> None:
        by_observer = {kind: list(kind.declare(settings, case, grid)) for kind in OBSERVERS}
        self.observers = [kind for kind, declared in by_observer.items() if declared]
        declared = [entry for entries in by_observer.values() for entry in entries]
        self.outputs = {entry.name: entry for entry in declared if isinstance(entry, FinalValue)}
        self.states = [entry for entry in declared if isinstance(entry, State)]

        series = [entry for entry in declared if isinstance(entry, Quantity)]
        of_paths = [output for output in self.outputs.values() if output.kept == "paths"]
        self.names = [name for entry in series for name in (entry.name, *entry.axes)]
        self.names += [name for output in of_paths for name in (output.name, *output.axes)]
        self.measured: dict[str, Quantity] = {}
        self.width = 0
        for quantity in sorted(series, key=lambda q: (not q.stored, q.of_steps)):
            self.measured[quantity.name] = replace(quantity, column=self.width)
            self.width = self.measured[quantity.name].columns.stop
        self.named = {name: q for name, q in self.measured.items() if q.stored}
        self.published = max(q.columns.stop for q in self.named.values())

        # For each histogram, the columns that are its axes, and whether it is logarithmic.
        self.pools: dict[str, tuple[np.ndarray, bool]] = {}
        for quantity in self.named.values():
            for path, source in quantity.histograms.items():
                columns = self.measured[source].pick(np.arange(self.width))
                columns = columns if "component" in quantity.axes else columns[..., None]
                for index in np.ndindex(columns.shape[:-1]):
                    name = "/".join([path, *map(str, index)])
                    self.pools[name] = columns[index], quantity.histogram == "logarithmic"

    def columns_in(self, order: Sequence[str]) -> np.ndarray:
        """Where our columns are in a saved table that has the same quantities in this order."""
        return _places({name: math.prod(q.shape) for name, q in self.measured.items()}, order)

    def packed_histograms_in(self, order: Sequence[str]) -> np.ndarray:
        """The same for the packed histograms, which follow each other as their quantities do."""
        sizes = dict.fromkeys(self.measured, 0)
        for path, (columns, _) in self.pools.items():
            sizes[path.split("/")[1]] += packed_size(len(columns))
        return _places(sizes, order)

    def histograms(self, table: np.ndarray) -> dict[str, Histogram]:
        """Of all the rows in a table [..., column]."""
        return {
            name: Histogram.of(table[..., columns].reshape(-1, len(columns)), logarithmic)
            for name, (columns, logarithmic) in self.pools.items()
        }


def check_names(job: Job) -> None:
    """An integral may have the name of a quantity or an axis, unless the job asks for that too."""
    case = job.settings.cases[0]
    names = Quantities(job.settings, case, job.grid(case.refinements)).names
    for name in job.settings.observe.integrals:
        if names.count(name) > 1:
            cause = "the results use this name in this job; choose another"
            raise job.error(f"observe.integrals.{name}", cause)


CHUNK = 4096  # steps


def shapes(case: Case, quantities: Quantities) -> dict[str, tuple[int, ...]]:
    """The arrays of a `Series`, without the lane axis."""
    shapes: dict[str, tuple[int, ...]] = {
        "recent_rows": (min(case.length, CHUNK) + 1, quantities.width),
        "kept_rows": (len(case.kept), quantities.published),
        "window_sums": (len(windows(case)), quantities.published),
    }
    if case.burn_in // CHUNK < (case.steps - 1) // CHUNK:
        sizes = (packed_size(len(columns)) for columns, _ in quantities.pools.values())
        shapes["histograms"] = (sum(sizes),)
    return shapes


class Series:
    """Rows collect in a buffer, and are reduced whenever n is a multiple of CHUNK.

    So no sum depends on where a run was interrupted. Each lane has its own histograms until the
    end, since its sample may yet be lost.
    """

    def __init__(self, case: Case, quantities: Quantities, lanes: int) -> None:
        self._case, self._quantities, self._kept = case, quantities, case.kept
        self._columns = {name: q.columns for name, q in quantities.measured.items()}
        self.columns, self.n = tuple(quantities.measured), case.first
        self.state = {
            name: np.zeros((*shape, lanes), np.int64 if name == "histograms" else float)
            for name, shape in shapes(case, quantities).items()
        }

    @property
    def _start(self) -> int:
        """The n of the buffer's first row."""
        return max(self._case.first, min(self.n, self._case.steps - 1) // CHUNK * CHUNK)

    @property
    def row(self) -> np.ndarray:
        """[column, lane] at n."""
        return self.state["recent_rows"][self.n - self._start]

    def write(self, values: Mapping[str, np.ndarray]) -> None:
        row = self.row
        for name, value in values.items():
            row[self._columns[name]] = value.reshape(-1, row.shape[1])

    def advance(self) -> None:
        if (self.n + 1) % CHUNK or self.n + 1 == self._case.steps:
            self.n += 1
            return
        stationary = self._reduce(self.n + 1)
        for lane, table in enumerate(stationary if stationary.size else ()):
            for (numbers, earlier), histogram in zip(
                self._unpack(lane), self._quantities.histograms(table).values(), strict=True
            ):
                earlier.merge(histogram)
                packed = earlier.packed()
                numbers[: len(packed)] = packed
        self.n += 1
        self.state["recent_rows"][:] = 0

    def _reduce(self, end: int) -> np.ndarray:
        """Sum and thin the buffer's rows before `end`. Gives the stationary [lane, n, column]."""
        start, published = self._start, self._quantities.published
        rows = self.state["recent_rows"][: end - start]
        # Along a contiguous last axis, a lane's sum does not depend on its neighbours.
        by_column = np.ascontiguousarray(rows[:, :published].transpose(1, 2, 0))
        for sums, n in zip(self.state["window_sums"], windows(self._case).values(), strict=True):
            sums += by_column[..., max(n.start - start, 0) : max(n.stop - start, 0)].sum(axis=2)
        kept = slice(*np.searchsorted(self._kept, [start, end]))
        self.state["kept_rows"][kept] = rows[self._kept[kept] - start, :published]
        return rows[max(self._case.burn_in - start, 0) :].transpose(2, 0, 1)

    def _unpack(self, lane: int) -> Iterator[tuple[np.ndarray, Histogram]]:
        """Each of a lane's histograms, and its place in the state."""
        rest = self.state["histograms"][:, lane]
        for columns, logarithmic in self._quantities.pools.values():
            numbers, rest = np.split(rest, [packed_size(len(columns))])
            yield numbers, Histogram.unpacked(numbers, len(columns), logarithmic)

    def filled(self) -> dict[str, np.ndarray]:
        """The state, without what is not written yet."""
        start = self._start
        lengths = {
            "recent_rows": self.n - start + 1,
            "kept_rows": int(np.searchsorted(self._kept, start)),
            "histograms": None if start > self._case.burn_in else 0,
        }
        return {name: array[: lengths.get(name)] for name, array in self.state.items()}

    def in_our_order(self, name: str, saved: np.ndarray, columns: Sequence[str]) -> np.ndarray:
        """One array of a saved state, which has its quantities in the order of `columns`."""
        if name == "histograms":
            return saved[self._quantities.packed_histograms_in(columns)] if len(saved) else saved
        return saved[:, self._quantities.columns_in(columns)[: saved.shape[1]]]

    def finish(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Histogram]]:
        """The kept rows, the time averages, and the histograms of the lanes in `pooled`."""
        histograms = self._quantities.histograms(self._reduce(self.n)[pooled])
        for lane in pooled if "histograms" in self.state else ():
            for total, (_, earlier) in zip(histograms.values(), self._unpack(lane), strict=True):
                total.merge(earlier)
        self.state["kept_rows"][-1] = self.row[: self._quantities.published]
        lengths = np.array([n.stop - n.start for n in windows(self._case).values()])
        averages = self.state["window_sums"] / lengths[:, None, None]
        return self.state["kept_rows"], averages, histograms
