"""The table in which a trajectory's measurements are recorded.

The table has a row for each time index n, and a column for each number that the observers measure.
`Quantities` gathers what the observers declare for a case, and gives each quantity its columns.
`SeriesRecorder` fills the table for a block of samples, and reduces it as it goes to time averages,
the means and variances over stretches of time, histograms, and the rows that `observe.every` keeps.
So a long run needs no more memory than that.

When a run gets longer, the stretches and the halves of its window move. The recorder can follow,
since it keeps either every row, or the sums over *pieces* of the window from which those are made.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ergoflow.ensemble.controls import declared_controls
from ergoflow.ensemble.histogram import Histogram, packed_size
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers import OBSERVERS
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import Quantity, SavedArray, TrajectoryOutput

CHUNK = 4096  # the rows that a recorder collects before it reduces them
STRETCHES = 16  # the fewest into which a stationary window is cut, if it has so many steps
GRAINS = 1024  # likewise, for the finer parts that a thinned run keeps so that it can get longer


def windows(case: Case) -> dict[str, slice]:
    """Return the range of n over which each time average is taken.

    The halves are those of the stationary window. If that has a single step, both have it.
    """
    middle = (case.burn_in + case.steps) // 2
    return {
        "whole": slice(case.first, case.steps),
        "stationary": slice(case.burn_in, case.steps),
        "first_half": slice(case.burn_in, max(middle, case.burn_in + 1)),
        "second_half": slice(middle, case.steps),
    }


def _grain(case: Case) -> int:
    """Return the power of two of which the window has GRAINS to twice as many, or else 1."""
    return 1 << max(((case.steps - case.burn_in) // GRAINS).bit_length() - 1, 0)


def stretch_edges(case: Case) -> list[int]:
    """Return the n that cut the stationary window into stretches, from the burn-in to the end.

    There are 16 to 31 stretches, or one for each step if the window has fewer. They are equally
    long, but for the first, which also takes what is left over and so is up to twice as long. The
    edges inside the window are multiples of its grain, so the last may be longer by up to a grain.

    The edges follow from the case alone, so they stay when a run gains steps. Yet they are the same
    times in all cases, because a stretch is a whole number of each longer step that the job could
    have, unless that step is longer than it. Such a case has some of the others' edges.
    """
    end = case.steps - case.steps % _grain(case)
    window, longer_step = end - case.burn_in, 1
    while end % (2 * longer_step) == 0 and window // (2 * longer_step) >= STRETCHES:
        longer_step *= 2
    length = longer_step * max(window // (longer_step * STRETCHES), 1)
    return [case.burn_in, *range(case.burn_in + window % length + length, end, length), case.steps]


def _buffer_start(case: Case, n: int) -> int:
    """Return the first row that a recorder has not yet reduced, when it has come to row n."""
    return max(case.first, min(n, case.steps - 1) // CHUNK * CHUNK)


def piece_edges(case: Case) -> np.ndarray:
    """Return the n that cut the window into pieces, as far as it is reduced before the end.

    Each multiple of the grain is an edge, and a longer window has a multiple of that grain. So its
    stretches consist of whole pieces. So do its halves, if the burn-in and the new end are kept
    times, because there is also an edge at each kept time and midway between two of them.
    """
    start, stop, grain = case.burn_in, _buffer_start(case, case.steps), _grain(case)
    if case.every == 1:
        return np.arange(start, stop + 1)
    edges = np.r_[
        start,
        windows(case)["second_half"].start,
        start // grain * grain : stop : grain,
        0 : stop + 1 : CHUNK,
        np.arange(2 * start // case.every, 2 * stop // case.every + 1) * case.every // 2,
    ]
    return np.unique(edges[(start <= edges) & (edges <= stop)])


def can_cut_anew(earlier: Case, n: int, case: Case) -> bool:
    """Return whether the pieces that are summed by row n make up those of a longer window."""
    if case.every == 1 or (reduced := _buffer_start(earlier, n)) <= case.burn_in:
        return True
    edges = piece_edges(case)
    return bool(np.isin(edges[edges < reduced], piece_edges(earlier)).all())


def _joined(sums: np.ndarray, edges: np.ndarray, fewer: np.ndarray) -> np.ndarray:
    """Return sums [part, column, 2, lane] between some of their edges, with the same two ends.

    The two sums of a part are its mean and Σ(x − mean)².
    """
    places, counts = np.searchsorted(edges, fewer), np.diff(edges)[:, None, None]
    parts, squares = sums[:, :, 0], sums[:, :, 1]
    means = np.add.reduceat(counts * parts, places[:-1]) / np.diff(fewer)[:, None, None]
    squares = squares + counts * (parts - means.repeat(np.diff(places), axis=0)) ** 2
    return np.stack([means, np.add.reduceat(squares, places[:-1])], axis=2)


def _as_sums(rows: np.ndarray) -> np.ndarray:
    """Return rows [n, column, lane] as the sums of parts that have one row each."""
    return np.stack([rows, np.zeros_like(rows)], axis=2)


class Quantities:
    """All that the observers declare for one case, and the columns of each quantity.

    Row n has the quantities of the state uⁿ, and then those of the step that leaves it. The
    quantities that are measured only for a histogram come last, after `stored_width` columns.
    """

    def __init__(self, settings: Settings, case: Case, grid: Grid) -> None:
        by_observer = {kind: list(kind.declare(settings, case, grid)) for kind in OBSERVERS}
        self.observers = [kind for kind, declared in by_observer.items() if declared]
        declared = [entry for entries in by_observer.values() for entry in entries]
        declared += declared_controls(settings, case, grid.dimension, stretch_edges(case))
        self.outputs = {d.name: d for d in declared if isinstance(d, TrajectoryOutput)}
        self.saved_arrays = [d for d in declared if isinstance(d, SavedArray)]

        series = [d for d in declared if isinstance(d, Quantity)]
        of_paths = [output for output in self.outputs.values() if output.kept == "paths"]
        # The names that share a group of the results file, with any repetitions.
        self.names = [name for d in (*series, *of_paths) for name in (d.name, *d.axes)]
        self.measured: dict[str, Quantity] = {}
        self.width = 0
        for quantity in sorted(series, key=lambda q: (not q.stored, q.of_steps)):
            self.measured[quantity.name] = replace(quantity, column=self.width)
            self.width += math.prod(quantity.shape)
        self.stored = {name: q for name, q in self.measured.items() if q.stored}
        self.stored_width = max(q.columns.stop for q in self.stored.values())

        # For each histogram's path, the columns that are its axes, and whether it is logarithmic.
        self.histogram_columns: dict[str, tuple[np.ndarray, bool]] = {}
        # For each quantity, how many integers its histograms take when they are packed.
        self.packed_sizes = dict.fromkeys(self.measured, 0)
        for quantity in self.stored.values():
            logarithmic = quantity.histogram == "logarithmic"
            sources = {"integer": quantity.name, "midpoint": quantity.at_midpoint}
            for measure, source in sources.items():
                if not (quantity.histogram and source):
                    continue
                columns = self.measured[source].pick(np.arange(self.width))
                columns = columns if "component" in quantity.axes else columns[..., None]
                for index in np.ndindex(columns.shape[:-1]):
                    path = "/".join([measure, quantity.name, *map(str, index)])
                    self.histogram_columns[path] = columns[index], logarithmic
                    self.packed_sizes[quantity.name] += packed_size(columns.shape[-1])

    def columns_in(self, order: Sequence[str]) -> np.ndarray:
        """Return where our columns are in a saved table, which has its quantities in `order`."""
        return _reordering({name: math.prod(q.shape) for name, q in self.measured.items()}, order)

    def histograms(self, table: np.ndarray) -> dict[str, Histogram]:
        """Return each histogram of all the rows in a table [..., column]."""
        return {
            name: Histogram.of(table[..., columns].reshape(-1, len(columns)), logarithmic)
            for name, (columns, logarithmic) in self.histogram_columns.items()
        }


def recorder_shapes(case: Case, quantities: Quantities) -> dict[str, tuple[int, ...]]:
    """Return the shape of each array of a `SeriesRecorder`, without the lane axis."""
    shapes: dict[str, tuple[int, ...]] = {
        "recent_rows": (min(case.length, CHUNK) + 1, quantities.width),
        "kept_rows": (len(case.kept), quantities.stored_width),
        "window_sums": (len(windows(case)), quantities.stored_width),
        # The mean and Σ(x − mean)² of each stretch.
        "stretch_sums": (len(stretch_edges(case)) - 1, quantities.stored_width, 2),
    }
    # Histograms and pieces need a place only if stationary rows are reduced before the end.
    if case.burn_in // CHUNK < (case.steps - 1) // CHUNK:
        shapes["histograms"] = (sum(quantities.packed_sizes.values()),)
        if case.every > 1:  # or else the kept rows are the pieces
            shapes["piece_sums"] = (len(piece_edges(case)) - 1, quantities.stored_width, 2)
    return shapes


def filled_lengths(case: Case, n: int) -> dict[str, int]:
    """Return how much is written by row n, of those arrays of a recorder that fill gradually."""
    start = _buffer_start(case, n)
    lengths = {"recent_rows": n - start + 1, "kept_rows": int(np.searchsorted(case.kept, start))}
    if start <= case.burn_in:
        return lengths | {"histograms": 0, "stretch_sums": 0, "piece_sums": 0}
    if case.every > 1:
        lengths["piece_sums"] = int(np.searchsorted(piece_edges(case), start))
    return lengths


class SeriesRecorder:
    """Records a block's quantities in one case, one row at a time.

    Rows collect in a buffer, which is reduced whenever n is a multiple of CHUNK. So the rounding of
    a sum does not depend on where a run was interrupted. Each lane has its own histograms until the
    end, since its sample may yet be lost. All that a checkpoint needs is in `state`.
    """

    def __init__(self, case: Case, quantities: Quantities, lanes: int) -> None:
        self._case, self._quantities, self._kept = case, quantities, case.kept
        self._columns = {name: q.columns for name, q in quantities.measured.items()}
        self.columns, self.n = tuple(quantities.measured), case.first
        self.state = {
            name: np.zeros((*shape, lanes), np.int64 if name == "histograms" else float)
            for name, shape in recorder_shapes(case, quantities).items()
        }
        self._piece_edges = piece_edges(case) if "piece_sums" in self.state else np.zeros(0, int)

    @property
    def _start(self) -> int:
        """The n of the buffer's first row."""
        return _buffer_start(self._case, self.n)

    @property
    def row(self) -> np.ndarray:
        """The row of the present n, as [column, lane]."""
        return self.state["recent_rows"][self.n - self._start]

    def write(self, values: Mapping[str, np.ndarray]) -> None:
        """Put some quantities into the present row."""
        row = self.row
        for name, value in values.items():
            row[self._columns[name]] = value.reshape(-1, row.shape[1])

    def advance(self) -> None:
        """Go on to the next row, and first reduce the buffer if it is full."""
        if (self.n + 1) % CHUNK == 0 and self.n + 1 < self._case.steps:
            stationary = self._reduce(self.n + 1)
            if stationary.size:
                for lane, table in enumerate(stationary):
                    self._count_in_histograms(lane, table)
                if "piece_sums" in self.state:
                    self._sum_pieces(stationary.transpose(1, 2, 0))
            self.state["recent_rows"][:] = 0
        self.n += 1

    def _sum_pieces(self, rows: np.ndarray) -> None:
        """Fill the pieces that consist of these rows [n, column, lane], the last ones so far."""
        edges = np.arange(self.n + 1 - len(rows), self.n + 2)
        first, last = np.searchsorted(self._piece_edges, edges[[0, -1]])
        sums = _as_sums(rows[:, : self._quantities.stored_width])
        pieces = self._piece_edges[first : last + 1]
        self.state["piece_sums"][first:last] = _joined(sums, edges, pieces)

    def _count_in_histograms(self, lane: int, table: np.ndarray) -> None:
        """Add the rows of a table to a lane's packed histograms."""
        new = self._quantities.histograms(table)
        for name, place, histogram in self._unpack(lane):
            histogram.merge(new[name])
            packed = histogram.packed()
            place[: len(packed)] = packed

    def _reduce(self, end: int) -> np.ndarray:
        """Add the buffer's rows before n = `end` to the sums and to the kept rows.

        Return those of them that are stationary, as [lane, n, column], for the histograms.
        """
        start, width = self._start, self._quantities.stored_width
        rows = self.state["recent_rows"][: end - start]
        # Along a contiguous last axis, a lane's sum does not depend on its neighbours.
        by_column = np.ascontiguousarray(rows[:, :width].transpose(1, 2, 0))
        for sums, n in zip(self.state["window_sums"], windows(self._case).values(), strict=True):
            sums += by_column[..., max(n.start - start, 0) : max(n.stop - start, 0)].sum(axis=2)
        stretches = itertools.pairwise(stretch_edges(self._case))
        for sums, (first, last) in zip(self.state["stretch_sums"], stretches, strict=True):
            if len(new := rows[max(first - start, 0) : max(last - start, 0), :width]):
                moments = Moments(max(start - first, 0), sums.swapaxes(0, 1))
                moments.merge(Moments.of(new, order=2))
                sums[:] = moments.sums.swapaxes(0, 1)
        kept = slice(*np.searchsorted(self._kept, [start, end]))
        self.state["kept_rows"][kept] = rows[self._kept[kept] - start, :width]
        return rows[max(self._case.burn_in - start, 0) :].transpose(2, 0, 1)

    def _unpack(self, lane: int) -> Iterator[tuple[str, np.ndarray, Histogram]]:
        """Yield each of a lane's histograms, after its name and its place in the state."""
        rest = self.state["histograms"][:, lane]
        for name, (columns, logarithmic) in self._quantities.histogram_columns.items():
            place, rest = np.split(rest, [packed_size(len(columns))])
            yield name, place, Histogram.unpacked(place, len(columns), logarithmic)

    def filled(self) -> dict[str, np.ndarray]:
        """Return the state without the parts that are not written yet, for a checkpoint."""
        lengths = filled_lengths(self._case, self.n)
        return {name: array[: lengths.get(name)] for name, array in self.state.items()}

    def restore(
        self, saved: Mapping[str, np.ndarray], columns: Sequence[str], n: int, earlier: Case
    ) -> None:
        """Go on from what `filled` gave at row n, when the case had the times of `earlier`."""
        case, reduced = self._case, _buffer_start(earlier, n)
        arrays = {k: self._in_our_order(k, saved[k], columns) for k in self.state if k in saved}
        if case.burn_in != earlier.burn_in:  # then the new window has not begun
            arrays = {name: arrays[name] for name in ("recent_rows", "kept_rows", "window_sums")}
            arrays["window_sums"] = arrays["window_sums"][:1]  # that of the whole run
        elif case.steps != earlier.steps and reduced > case.burn_in:
            arrays |= self._cut_anew(arrays, earlier, reduced)
        for name, array in arrays.items():
            self.state[name][: len(array)] = array
        self.n = n
        if reduced < self._start:  # the old end filled the buffer, which is reduced only now
            last, self.n = arrays["recent_rows"][-1], n - 1
            self.advance()
            self.row[:] = last

    def _cut_anew(
        self, saved: Mapping[str, np.ndarray], earlier: Case, reduced: int
    ) -> dict[str, np.ndarray]:
        """Return our sums over the rows before n = `reduced`, from a shorter window's pieces."""
        case, edges = self._case, piece_edges(earlier)
        edges = edges[edges <= reduced]
        if case.every == 1:
            pieces = _as_sums(saved["kept_rows"][case.burn_in - case.first :])
        else:
            pieces = saved["piece_sums"]
        cuts = {"stretch_sums": np.array(stretch_edges(case)), "piece_sums": self._piece_edges}
        sums = {
            name: _joined(pieces, edges, np.append(cuts[name][cuts[name] < reduced], reduced))
            for name in cuts.keys() & self.state.keys()
        }
        totals = np.diff(edges)[:, None, None] * pieces[:, :, 0]
        sums["window_sums"] = saved["window_sums"].copy()
        for k, (name, n) in enumerate(windows(case).items()):
            if name.endswith("_half"):
                first, last = np.searchsorted(edges, [n.start, n.stop])
                # Unlike `sum`, this adds in the same order however many lanes there are.
                sums["window_sums"][k] = totals[first:last].cumsum(axis=0)[-1:].sum(axis=0)
        return sums

    def _in_our_order(self, name: str, saved: np.ndarray, columns: Sequence[str]) -> np.ndarray:
        """Reorder an array of a saved state, whose quantities are in the order of `columns`."""
        if name != "histograms":
            return saved[:, self._quantities.columns_in(columns)[: saved.shape[1]]]
        return saved[_reordering(self._quantities.packed_sizes, columns)] if len(saved) else saved

    def finish(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, Histogram]]:
        """Return the kept rows, the time averages, and the histograms of some lanes together.

        The first two have every lane, as [lane, kept n, column] and [lane, window, column].
        """
        histograms = self._quantities.histograms(self._reduce(self.n)[lanes])
        if "histograms" in self.state:
            for lane in lanes:
                for name, _, earlier in self._unpack(lane):
                    histograms[name].merge(earlier)
        self.state["kept_rows"][-1] = self.row[: self._quantities.stored_width]
        lengths = np.array([n.stop - n.start for n in windows(self._case).values()])
        averages = self.state["window_sums"] / lengths[:, None, None]
        return np.moveaxis(self.state["kept_rows"], -1, 0), np.moveaxis(averages, -1, 0), histograms

    def stretches(self) -> np.ndarray:
        """Return the means and variances as [lane, stretch, column, 2], after `finish`."""
        stretches = np.moveaxis(self.state["stretch_sums"], -1, 0).copy()
        stretches[..., 1] /= np.diff(stretch_edges(self._case))[:, None]
        return stretches


def _reordering(sizes: Mapping[str, int], order: Sequence[str]) -> np.ndarray:
    """Return the indices that put an array's named parts from `order` into that of `sizes`."""
    ends = dict(zip(order, np.cumsum([sizes[name] for name in order]), strict=True))
    return np.concatenate(
        [np.arange(ends[name] - size, ends[name]) for name, size in sizes.items()]
    )
