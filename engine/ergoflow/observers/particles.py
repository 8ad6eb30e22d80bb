"""With `observe.particles`, how the flow spreads, stretches and mixes particles that it carries."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from ergoflow.job.case import Case
from ergoflow.job.flow import Flow
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator, Passes, Walker, evenly_spread
from ergoflow.mesh.nodes import Nodes, Polynomials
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
)
from ergoflow.observers.tracing import Cloud, Monomials, Piecewise, carry

SERIES = {
    "particle_dispersion": "the mean of |X − X₀|²",
    "particle_stretching": "the mean of log ‖∂X/∂X₀‖, in the spectral norm",
    "particle_segregation": "the mean product of the colours ±1 of two particles in one box",
    "particle_outflow": "how many particles have left; the other means are without them",
}
MOST_BOXES, PER_BOX = 64, 6
# Given data leave by at least this share of their speed. Less comes from a curved wall that slides.
OUTWARD = 0.05
# The longest substeps, in cells. The velocity has kinks between cells, where σ is nearly smooth.
FLOW_SPAN, NOISE_SPAN = 0.25, 1.0
NOISE_DEGREE = 3  # the least to which σ is interpolated


class Release:
    """Where the particles start, their colours, and the boxes in which those are compared."""

    def __init__(self, grid: Grid, starts: int | tuple[tuple[float, ...], ...]) -> None:
        locator = Locator(grid.mesh)
        self.points = (
            evenly_spread(locator, starts) if isinstance(starts, int) else np.array(starts)
        )
        self.cells, _ = locator(self.points)
        self._low, extent = grid.mesh.points.min(axis=0), np.ptp(grid.mesh.points, axis=0)
        boxes = min(MOST_BOXES, len(self.points) / PER_BOX)
        counts = extent * (boxes / extent.prod()) ** (1 / grid.dimension)
        # An even number along x, so that no box starts with both colours.
        counts[0] = 2 * max(round(counts[0] / 2), 1)
        self._counts = np.rint(counts).clip(1, MOST_BOXES).astype(np.int64)
        self._widths = extent / self._counts
        self.colours = np.where(self._along(0, self.points[:, 0]) < self._counts[0] // 2, -1, 1)

    def _along(self, axis: int, x: np.ndarray) -> np.ndarray:
        index = (x - self._low[axis]) / self._widths[axis]
        return index.astype(np.int64).clip(0, self._counts[axis] - 1)

    def segregation(self, points: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """From [axis, particle, lane]. It is 1 while no two particles share a box."""
        lanes = points.shape[2]
        boxes = np.arange(lanes)
        for axis, count in enumerate(self._counts):
            boxes = boxes * count + self._along(axis, points[axis])
        count, excess = (
            np.bincount(boxes.ravel(), w.ravel(), lanes * self._counts.prod()).reshape(lanes, -1)
            for w in (inside, inside * self.colours[:, None])
        )
        alike, pairs = ((n * n - count).sum(axis=1) for n in (excess, count))
        return np.where(pairs > 0, alike / pairs.clip(min=1), 1)


_release = lru_cache(maxsize=8)(Release)


def release(settings: Settings, grid: Grid) -> Release:
    table = settings.observe.particles
    assert table
    return _release(grid, table.count or tuple(map(tuple, table.positions or ())))


class Surroundings:
    """What particles need to know of a flow."""

    def __init__(self, flow: Flow) -> None:
        self._flow, self._nodes = flow, flow.grid.velocity_nodes
        self.walker, self.velocities = Walker(flow.grid.mesh), Monomials(self._nodes)
        self._listed = flow.grid.mesh.covered(flow.boundary.sides)
        self._on_facet = np.array([np.flatnonzero(row == 0) for row in self._nodes.multi_index.T])

    def passes(self, velocity: np.ndarray, lanes: np.ndarray) -> Passes:
        """Particles leave where the fluid may cross freely, or where a side's data lead out."""

        def through(points: np.ndarray, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
            nodes = self._nodes.cells[cells[:, None], self._on_facet[corners]]
            normals = -self.walker.gradients[cells, corners]
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            free = (~self._flow.boundary.fixed[nodes]).any(axis=1) & (np.abs(normals) > 1e-9)
            by_node = velocity.reshape(*self._nodes.points.shape, -1)
            g = by_node[nodes, :, lanes[points, None]].sum(axis=1)
            outward = (g * normals).sum(axis=1) > OUTWARD * np.linalg.norm(g, axis=1)
            return free.any(axis=1) | (outward & self._listed[cells, corners])

        return through

    @cached_property
    def _modes(self) -> tuple[Monomials, sparse.csr_array]:
        """Interpolated, so that a particle's cost does not grow with their number."""
        flow, degree = self._flow, max(NOISE_DEGREE, self._flow.grid.element.velocity.degree)
        nodes = Nodes.on(flow.grid.mesh, Polynomials(degree))
        modes = [flow.values(f"flow.noise[{k}]", s, nodes.points) for k, s in enumerate(flow.noise)]
        return Monomials(nodes), sparse.csr_array(np.reshape(modes, (len(modes), -1)).T)

    def noise(self, dW: np.ndarray) -> Piecewise:
        """−Σ σ_k ΔW_k: a field that the equation transports goes against σ."""
        space, modes = self._modes
        return Piecewise(space, modes @ -dW)


_surroundings = lru_cache(maxsize=1)(Surroundings)


def _spectral_norm(F: np.ndarray) -> np.ndarray:
    if len(F) == 3:
        return np.linalg.norm(np.nan_to_num(F), 2, axis=(0, 1))
    (a, b), (c, d) = F
    return (np.sqrt((a + d) ** 2 + (b - c) ** 2) + np.sqrt((a - d) ** 2 + (b + c) ** 2)) / 2


class Particles(Observer):
    """Every rank of a group carries all of them."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if not (table := settings.observe.particles):
            return
        count, dimension = table.number, grid.dimension
        for name, rank in zip(Cloud._fields, (0, 1, 1, 2, 0), strict=True):
            yield State(f"particle_{name}", (*[dimension] * rank, count))
        yield State("particle_logarithms", (count,))  # of the factor that the deformations lack
        yield State("particle_snapshots", (len(case.snapshots), count, dimension))
        for name, definition in SERIES.items():
            yield Quantity(name, definition, has_limit=False)
        axes: dict[str, Sequence[float]] = {
            "snapshot_time": [n * case.step for n in case.snapshots]
        }
        axes |= {"particle": range(count), "component": range(dimension)}
        yield FinalValue("particle_position", "X, or where it has left", axes, kept="paths")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        table, state = context.settings.observe.particles, self.state
        self._modes = len(context.flow.noise) if table and table.with_noise else 0
        self._release = release(context.settings, context.flow.grid)
        self._surroundings = _surroundings(context.flow)
        self._snapshots = {n: k for k, n in enumerate(self.case.snapshots)}
        state["particle_cells"][:] = self._release.cells[:, None]
        for name in ("particle_points", "particle_origins"):
            state[name][:] = self._release.points.T[..., None]
        state["particle_deformations"][:] = np.eye(context.flow.grid.dimension)[..., None, None]
        self._take_snapshot(self.case.first)

    def _take_snapshot(self, n: int) -> None:
        if (k := self._snapshots.get(n)) is not None:
            self.state["particle_snapshots"][k] = self.state["particle_points"].swapaxes(0, 1)

    def _whole(self, velocity: np.ndarray) -> np.ndarray:
        numbering = self.space.velocity
        whole = np.zeros((self.context.flow.grid.velocity_nodes.points.size, velocity.shape[1]))
        whole[numbering.index[: numbering.owned]] = velocity[: numbering.owned]
        return self.space.total(whole)

    def on_step(self, step_data: StepData) -> Arrays:
        around, midpoint = self._surroundings, self._whole(step_data.step.midpoint)
        stages = [
            (Piecewise(around.velocities, self.case.step * midpoint), step_data.live, FLOW_SPAN)
        ]
        if self._modes:
            # Half of the noise on each side of the flow's own step, as in the split scheme.
            halves = (
                step_data.dW if len(step_data.dW) == 2 else np.repeat(step_data.dW / 2, 2, axis=0)
            )
            before, after = (
                (around.noise(dW), step_data.live & dW.any(axis=0), NOISE_SPAN)
                for dW in halves[:, : self._modes]
            )
            stages = [before, *stages, after]

        arrays = (self.state[f"particle_{name}"] for name in Cloud._fields)
        cloud = Cloud(*(array.reshape(*array.shape[:-2], -1) for array in arrays))
        passes = partial(around.passes, midpoint)
        with np.errstate(all="ignore"):
            for field, moving, span in stages:
                too_fast = carry(around.walker, field, cloud, moving, span, passes)
                self.lose(too_fast, step_data)
            norms = _spectral_norm(self.state["particle_deformations"])
            self.state["particle_deformations"] /= norms
            self.state["particle_logarithms"] += np.log(norms)
        self._take_snapshot(step_data.n + 1)
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        points, inside = self.state["particle_points"], 1 - self.state["particle_left"]
        remaining = inside.sum(axis=0)
        known = np.where(remaining > 0, 1, np.nan)
        squares = sum((points - self.state["particle_origins"]) ** 2)
        dispersion, stretching = (
            (values * inside).sum(axis=0) / (remaining * known)
            for values in (squares, self.state["particle_logarithms"])
        )
        segregation = self._release.segregation(points, inside) * known
        values = dispersion, stretching, segregation, len(inside) - remaining
        return dict(zip(SERIES, values, strict=True))

    def finish(self) -> Arrays:
        return {"particle_position": self.state["particle_snapshots"]}

    @classmethod
    def publish(
        cls,
        settings: Settings,
        case: Case,
        grid: Grid,
        sums: Mapping[str, Moments],
        noise_free: Arrays,
    ) -> Iterator[tuple[str, np.ndarray, Sequence[str]]]:
        start = release(settings, grid)
        yield "particle_start", start.points, ("particle", "component")
        yield "particle_colour", start.colours, ("particle",)
