"""Passive particles, which `observe.particles` asks for: how the flow spreads and mixes them.

A particle starts at X₀, and X is where the flow has carried it. Dispersion is how far it has come,
and stretching is how much its neighbourhood has been deformed. For segregation, the particles in
one half of the domain have the colour −1 and the others +1, and the domain is cut into boxes: it
is 1 while each box has one colour, and 0 once they are well mixed. tracing.py moves the particles.
"""

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from ergoflow.job.flow import Flow
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator, Passes, Walker, evenly_spread
from ergoflow.mesh.nodes import Nodes, Polynomials
from ergoflow.mesh.pieces import CORNER
from ergoflow.mesh.simplicial import bends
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
)
from ergoflow.observers.tracing import MonomialBasis, ParticleCloud, PolynomialField, carry

QUANTITIES = {
    "particle_dispersion": "the mean of |X − X₀|²",
    "particle_stretching": "the mean of log ‖∂X/∂X₀‖, in the spectral norm",
    "particle_segregation": "the mean product of the colours ±1 of two particles in one box",
    "particle_outflow": "how many particles have left; the other means are without them",
}
MOST_BOXES, PARTICLES_PER_BOX = 64, 6
# Particles leave through a side with a given velocity if that points outward by this share of its
# speed, and by more than a curved wall's facet may be tilted: this share of the wall's bend.
LEAST_OUTWARD, TILT = 0.05, 0.9
# The longest substeps, in cells. The velocity has kinks between cells, where σ is nearly smooth.
FLOW_SPAN, NOISE_SPAN = 0.25, 1.0
NOISE_DEGREE = 3  # the least polynomial degree with which σ is interpolated


class Particles(Observer):
    """Carries the particles through each step. Every rank of a group carries all of them."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if not (table := settings.observe.particles):
            return
        count, dimension, components = table.number, grid.dimension, range(grid.dimension)
        # The arrays of a cloud hold a number, a vector or a matrix for each particle.
        for name, rank in zip(ParticleCloud._fields, (0, 1, 1, 2, 0), strict=True):
            yield SavedArray(f"particle_{name}", (*[dimension] * rank, count))
        # Deformations are kept at norm 1, so that they cannot overflow. This is log ‖∂X/∂X₀‖.
        yield SavedArray("particle_logarithms", (count,))
        shape = len(case.snapshots), count, dimension
        yield SavedArray("particle_snapshots", shape, by_snapshot=True)
        for name, definition in QUANTITIES.items():
            yield Quantity(name, definition, has_limit=False)
        times = [n * case.step for n in case.snapshots]
        axes: Axes = {"snapshot_time": times, "particle": range(count), "component": components}
        yield TrajectoryOutput("particle_position", "X, or where it has left", axes, kept="paths")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        table, state = context.settings.observe.particles, self.state
        self._modes = len(context.flow.noise) if table and table.with_noise else 0
        self._release = _release(context.settings, context.flow.grid)
        self._geometry = _cached_geometry(context.flow)
        self._snapshots = {n: k for k, n in enumerate(self.case.snapshots)}
        state["particle_cells"][:] = self._release.cells[:, None]
        for name in ("particle_points", "particle_origins"):
            state[name][:] = self._release.points.T[..., None]
        state["particle_deformations"][:] = np.eye(context.flow.grid.dimension)[..., None, None]
        self._take_snapshot(self.case.first)

    def _take_snapshot(self, n: int) -> None:
        if (k := self._snapshots.get(n)) is not None:
            self.state["particle_snapshots"][k] = self.state["particle_points"].swapaxes(0, 1)

    def on_step(self, step_data: StepData) -> Arrays:
        geometry, live, dW = self._geometry, step_data.live, step_data.interval.dW
        midpoint = self.space.whole(step_data.step.midpoint)
        # Each stage is a field to follow for a unit of time, its lanes, and its longest substep.
        stages = [(PolynomialField(geometry.basis, self.case.step * midpoint), live, FLOW_SPAN)]
        if self._modes:
            # Half of the noise acts on each side of the flow's own step, as in the split scheme.
            halves = dW if len(dW) == 2 else np.repeat(dW / 2, 2, axis=0)
            before, after = (
                (geometry.noise(half), live & half.any(axis=0), NOISE_SPAN)
                for half in halves[:, : self._modes]
            )
            stages = [before, *stages, after]

        arrays = (self.state[f"particle_{name}"] for name in ParticleCloud._fields)
        cloud = ParticleCloud(*(array.reshape(*array.shape[:-2], -1) for array in arrays))
        passes = partial(geometry.passes, midpoint)
        with np.errstate(all="ignore"):
            for field, moving, span in stages:
                too_fast = carry(geometry.walker, field, cloud, moving, span, passes)
                self.lose(too_fast, step_data)
            norms = _spectral_norm(self.state["particle_deformations"])
            self.state["particle_deformations"] /= norms
            self.state["particle_logarithms"] += np.log(norms)
        self._take_snapshot(step_data.n + 1)
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        points, inside = self.state["particle_points"], 1 - self.state["particle_left"]
        remaining = inside.sum(axis=0)
        known = np.where(remaining > 0, 1, np.nan)  # no mean is known once all have left
        squares = sum((points - self.state["particle_origins"]) ** 2)
        dispersion, stretching = (
            (values * inside).sum(axis=0) / (remaining * known)
            for values in (squares, self.state["particle_logarithms"])
        )
        segregation = self._release.segregation(points, inside) * known
        values = dispersion, stretching, segregation, len(inside) - remaining
        return dict(zip(QUANTITIES, values, strict=True))

    def finish(self) -> Arrays:
        return {"particle_position": self.state["particle_snapshots"]}

    @classmethod
    def datasets(cls, totals: CaseTotals) -> Datasets:
        start = _release(totals.settings, totals.grid)
        yield "particle_start", start.points, ("particle", "component")
        yield "particle_colour", start.colours, ("particle",)


class Release:
    """A release is where the particles start, their colours, and the boxes for segregation."""

    def __init__(self, grid: Grid, count: int | None, *positions: tuple[float, ...]) -> None:
        """Spread `count` particles evenly over the fluid, or else put one at each position."""
        locator = Locator(grid.mesh)
        self.points = (
            evenly_spread(locator, count) if count else locator.nearest(np.array(positions))
        )
        self.cells, _ = locator(self.points)
        self._low, extent = grid.mesh.points.min(axis=0), np.ptp(grid.mesh.points, axis=0)
        boxes = min(MOST_BOXES, len(self.points) / PARTICLES_PER_BOX)
        counts = extent * (boxes / extent.prod()) ** (1 / grid.dimension)
        # An even number along x, so that no box starts with both colours.
        counts[0] = 2 * max(round(counts[0] / 2), 1)
        self._counts = np.rint(counts).clip(1, MOST_BOXES).astype(np.int64)
        self._widths = extent / self._counts
        self.colours = np.where(self._box_index(0, self.points[:, 0]) < self._counts[0] // 2, -1, 1)

    def _box_index(self, axis: int, x: np.ndarray) -> np.ndarray:
        """Return the position along an axis of the box that holds each coordinate."""
        index = (x - self._low[axis]) / self._widths[axis]
        return index.astype(np.int64).clip(0, self._counts[axis] - 1)

    def segregation(self, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """Return each lane's mean product of the colours of two particles that share a box.

        `points` is [axis, particle, lane], and `inside` is 0 for particles that have left. The
        result is 1 if no two share a box.
        """
        lanes = points.shape[2]
        boxes = np.arange(lanes)
        for axis, count in enumerate(self._counts):
            boxes = boxes * count + self._box_index(axis, points[axis])
        count, excess = (
            np.bincount(boxes.ravel(), w.ravel(), lanes * self._counts.prod()).reshape(lanes, -1)
            for w in (inside, inside * self.colours[:, None])
        )
        # The square of a sum over a box, less its diagonal terms, is the sum over its pairs.
        alike, pairs = ((n * n - count).sum(axis=1) for n in (excess, count))
        return np.where(pairs > 0, alike / pairs.clip(min=1), 1)


_cached_release = lru_cache(maxsize=8)(Release)


def _release(settings: Settings, grid: Grid) -> Release:
    """Return the job's release on a grid. Every block needs it, so it is made once."""
    table = settings.observe.particles
    assert table
    return _cached_release(grid, table.count, *map(tuple, table.positions or ()))


class FlowGeometry:
    """The geometry is what particles need of a flow: its cells, its exits and its noise fields."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self._nodes = flow, flow.grid.velocity_nodes
        self.walker, self.basis = Walker(flow.grid.mesh), MonomialBasis(self._nodes)
        # For each facet, the share of a given velocity that must point outward for particles to
        # leave. A curved wall that slides along itself has some, since its facets are tilted.
        mesh, self._least_outward = flow.grid.mesh, np.full(flow.grid.mesh.cells.shape, np.inf)
        tilts = np.sin(TILT * bends(mesh, *mesh.walls, crease=CORNER))
        self._least_outward[mesh.walls] = np.maximum(tilts, LEAST_OUTWARD)
        self._least_outward[~mesh.covered(flow.boundary.sides)] = np.inf
        # For each corner of a cell, these are the cell's nodes on the facet opposite.
        self._on_facet = np.array([np.flatnonzero(row == 0) for row in self._nodes.multi_index.T])

    def passes(self, velocity: np.ndarray, lanes: np.ndarray) -> Passes:
        """Return the test of whether particles leave through the boundary facets that they hit.

        They leave where the fluid may cross freely, or where a side's given velocity leads out.
        `lanes` has the lane of each particle.
        """

        def through(points: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
            nodes = self._nodes.cells[cells[:, None], self._on_facet[corners]]
            normals = -self.walker.gradients[cells, corners]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            free = (~self._flow.boundary.fixed[nodes]).any(axis=1) & (np.abs(normals) > 1e-9)
            by_node = velocity.reshape(*self._nodes.points.shape, -1)
            given = by_node[nodes, :, lanes[points, None]]
            outward = (given.sum(axis=1) * normals).sum(axis=1)
            speed = np.linalg.norm(given, axis=2).sum(axis=1)
            return free.any(axis=1) | (outward / self._least_outward[cells, corners] > speed)

        return through

    @cached_property
    def _modes(self) -> tuple[MonomialBasis, sparse.csr_array]:
        """A basis, and the nodal values [unknown, mode] of the noise fields σ in it.

        They are interpolated, so that a particle's cost does not grow with the number of modes.
        """
        flow, degree = self._flow, max(NOISE_DEGREE, self._flow.grid.element.velocity.degree)
        nodes = Nodes.on(flow.grid.mesh, Polynomials(degree))
        modes = [flow.values(f"flow.noise[{k}]", s, nodes.points) for k, s in enumerate(flow.noise)]
        return MonomialBasis(nodes), sparse.csr_array(np.reshape(modes, (len(modes), -1)).T)

    def noise(self, dW: np.ndarray) -> PolynomialField:
        """Return −Σ σ_k ΔW_k, since a field that the equation transports goes against σ."""
        basis, modes = self._modes
        return PolynomialField(basis, modes @ -dW)


_cached_geometry = lru_cache(maxsize=1)(FlowGeometry)


def _spectral_norm(F: np.ndarray) -> np.ndarray:
    """Return the largest singular value of matrices [i, j, ...], in closed form for 2 × 2."""
    if len(F) == 3:
        return np.linalg.norm(np.nan_to_num(F), 2, axis=(0, 1))
    (a, b), (c, d) = F
    return (np.sqrt((a + d) ** 2 + (b - c) ** 2) + np.sqrt((a - d) ** 2 + (b + c) ** 2)) / 2
