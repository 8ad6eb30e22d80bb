"""The structure functions, which `observe.separations` asks for.

For a separation r, the longitudinal increment of the velocity is (u(x + re) − u(x))·e. It is taken
at evenly spread points x, and along each axis e. The structure function of order q is the mean of
its q-th power. The increments of the stationary steps are also counted in a histogram.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import sparse

from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator, pairs_apart
from ergoflow.observers.observer import (
    Arrays,
    Axes,
    CaseTotals,
    Context,
    Datasets,
    Declaration,
    Observer,
    Quantity,
    SavedArray,
    StepData,
    TrajectoryOutput,
    inner,
)

ORDERS = range(1, 7)
# An increment's bin is the first 12 of its 32 bits in single precision. That makes eight bins to
# each doubling, for either sign, which suit any units and merge exactly.
DROPPED_BITS, BINS = 20, 4096
FINITE_BINS = 2040  # of each sign


class StructureFunctions(Observer):
    """Measures the moments of the increments in each state, and counts them in bins."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if separations := settings.observe.separations:
            definition = "the mean of ((uⁿ(x + re) − uⁿ(x))·e)^order over x and the axes e"
            axes: Axes = {"separation": separations, "order": ORDERS}
            yield Quantity("structure_function", definition, axes)
            yield SavedArray("increment_counts", (len(separations), BINS))
            definition = "how many increments of the stationary steps lie in each bin"
            axes = {"separation": separations, "bin": range(BINS)}
            yield TrajectoryOutput("increment_counts", definition, axes, kept="moments")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        whole = _increment_maps(context.flow.grid, *context.settings.observe.separations or ())
        # Each rank applies the columns of its own unknowns, and the parts are then added up.
        self._owned = self.space.velocity.owned
        self._maps = [part[:, self.space.velocity.index[: self._owned]] for part in whole]
        self._n = self.case.first  # of the state that `on_state` gets next

    def on_step(self, step_data: StepData) -> Arrays:
        self._n = step_data.n + 1
        return {}

    def on_new_times(self, earlier: Case, n: int) -> None:
        moved = self.case.burn_in != earlier.burn_in
        if moved:
            self.state["increment_counts"][:] = 0
        if moved or n == earlier.steps:  # then uⁿ is not counted, and may be stationary now
            self._n = n
            self.on_state(self.state["velocity"])

    def on_state(self, velocity: np.ndarray) -> Arrays:
        lanes, means = velocity.shape[1], []
        for matrix, counts in zip(self._maps, self.state["increment_counts"], strict=True):
            increments = self.space.total(matrix @ velocity[: self._owned])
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
    def datasets(cls, totals: CaseTotals) -> Datasets:
        moments = totals.moments["increment_counts"]
        summed = np.rint(np.nan_to_num(moments.mean) * moments.count).astype(np.int64)
        for k, (counts, edges) in enumerate(map(_histogram, summed)):
            yield f"histograms/integer/structure_function/{k}/counts", counts, ["bin"]
            yield f"histograms/integer/structure_function/{k}/edges", edges, ["edges"]


@lru_cache(maxsize=1)
def _increment_maps(grid: Grid, *separations: float) -> list[sparse.csr_array]:
    """Return a matrix for each separation, which maps a whole velocity to its increments."""
    locator, nodes = Locator(grid.mesh), grid.velocity_nodes

    def component(axis: int, points: np.ndarray) -> sparse.csr_array:
        """Return the matrix that evaluates one component of the velocity at points."""
        unit = sparse.eye_array(1, grid.dimension, k=axis)
        return sparse.kron(nodes.evaluation(*locator(points)), unit, "csr")

    return [
        sparse.vstack([component(e, far) - component(e, x) for e, (x, far) in pairs.items()], "csr")
        for pairs in (pairs_apart(locator, separation) for separation in separations)
    ]


def _histogram(counts_by_bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts in ascending order of their bins, without empty ends, and the edges."""
    positive, negative = counts_by_bits.reshape(2, -1)[:, :FINITE_BINS]
    sizes = (np.arange(FINITE_BINS + 1, dtype=np.uint32) << DROPPED_BITS).view(np.float32)
    counts, edges = np.r_[negative[::-1], positive], np.r_[-sizes[:0:-1], sizes].astype(float)
    filled = np.flatnonzero(counts)
    first, end = (filled[0], filled[-1] + 1) if len(filled) else (FINITE_BINS, FINITE_BINS)
    return counts[first:end], edges[first : end + 1]
