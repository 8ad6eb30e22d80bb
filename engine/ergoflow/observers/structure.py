"""With `observe.separations`, the moments and the law of the velocity's increments in space."""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator, pairs_apart
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import (
    Arrays,
    Context,
    Declaration,
    FinalValue,
    Observer,
    Quantity,
    State,
    StepData,
    inner,
)

ORDERS = range(1, 7)
# An increment's bin is the first 12 of its 32 bits in single precision. That makes eight bins to
# each doubling, for either sign, which suit any units and merge exactly.
DROPPED_BITS, BINS = 20, 4096
FINITE_BINS = 2040  # of each sign


@lru_cache(maxsize=1)
def _differences(grid: Grid, separations: tuple[float, ...]) -> list[sparse.csr_array]:
    """For each separation, the map from a whole velocity to (u(x + re) − u(x))·e at each pair."""
    locator, nodes = Locator(grid.mesh), grid.velocity_nodes

    def component(axis: int, points: np.ndarray) -> sparse.csr_array:
        cells, barycentric = locator(points)
        columns = nodes.cells[cells] * grid.dimension + axis
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        entries = nodes.basis(barycentric).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(points), nodes.points.size))

    return [
        sparse.vstack([component(e, far) - component(e, x) for e, (x, far) in pairs.items()], "csr")
        for pairs in (pairs_apart(locator, separation) for separation in separations)
    ]


def _histogram(by_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts in ascending order without the empty ends, and their edges."""
    positive, negative = by_bits.reshape(2, -1)[:, :FINITE_BINS]
    sizes = (np.arange(FINITE_BINS + 1, dtype=np.uint32) << DROPPED_BITS).view(np.float32)
    counts, edges = np.r_[negative[::-1], positive], np.r_[-sizes[:0:-1], sizes].astype(float)
    filled = np.flatnonzero(counts)
    first, end = (filled[0], filled[-1] + 1) if len(filled) else (FINITE_BINS, FINITE_BINS)
    return counts[first:end], edges[first : end + 1]


class Structure(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if separations := settings.observe.separations:
            definition = "the mean of ((uⁿ(x + re) − uⁿ(x))·e)^order over x and the axes e"
            axes: dict[str, Sequence[float]] = {"separation": separations}
            yield Quantity("structure_function", definition, axes | {"order": ORDERS})
            yield State("increment_counts", (len(separations), BINS))
            definition = "how many increments of the stationary steps lie in each bin"
            yield FinalValue("increment_counts", definition, axes | {"bin": range(BINS)}, "moments")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        whole = _differences(context.flow.grid, tuple(context.settings.observe.separations or ()))
        self._owned = self.space.velocity.owned
        self._maps = [part[:, self.space.velocity.index[: self._owned]] for part in whole]
        self._n = self.case.first

    def on_step(self, step_data: StepData) -> Arrays:
        self._n = step_data.n + 1
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        lanes, means = velocity.shape[1], []
        for difference, counts in zip(self._maps, self.state["increment_counts"], strict=True):
            increments = self.space.total(difference @ velocity[: self._owned])
            squares = increments * increments
            cubes = squares * increments
            sums = [power.sum(axis=0) for power in (increments, squares, cubes)]
            sums += [inner(squares, squares), inner(squares, cubes), inner(cubes, cubes)]
            means.append(np.array(sums) / len(increments))
            if self.case.burn_in <= self._n < self.case.steps:
                bins = increments.astype(np.float32).view(np.uint32) >> DROPPED_BITS
                np.add.at(counts.reshape(-1), (bins * lanes + np.arange(lanes)).ravel(), 1.0)
        return {"structure_function": np.array(means)}

    def finish(self) -> Arrays:
        return {"increment_counts": self.state["increment_counts"]}

    @classmethod
    def publish(
        cls,
        settings: Settings,
        case: Case,
        grid: Grid,
        sums: Mapping[str, Moments],
        noise_free: Arrays,
    ) -> Iterator[tuple[str, np.ndarray, Sequence[str]]]:
        moments = sums["increment_counts"]
        totals = np.rint(np.nan_to_num(moments.mean) * moments.count).astype(np.int64)
        for k, (counts, edges) in enumerate(map(_histogram, totals)):
            yield f"histograms/integer/structure_function/{k}/counts", counts, ["bin"]
            yield f"histograms/integer/structure_function/{k}/edges", edges, ["edges"]
