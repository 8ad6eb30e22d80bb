"""Find where a job's data jump, since no order of convergence is kept across a jump.

Three steps or meshes that all misplace a jump alike agree with each other, and are all wrong. So
the rules of the bound ask the formulas themselves, by trying them along short *lines*: the edges
of the cells, or the steps at one point. An array of lines is [end, line, variable], and its
variables are t and then the coordinates.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.job.boundary import Sides, side_velocities
from ergoflow.job.formula import COMPARISONS, COORDINATES, FREE, ZERO, Formula, Tabulated, nodes_of
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.simplicial import Mesh, components

JUMPING = ("sign", "floor", "ceil", "mod", "atan2", *(symbol for symbol, _ in COMPARISONS.values()))
LEAST_JUMP = 1e-3  # a smaller share of the top speed is taken for the rounding of typed numbers
MOST_STEPS = 4096  # a longer stretch of time is tried in so many steps at each of its ends
LINES_AT_ONCE = 10_000  # bounds the memory


def may_jump(formula: Formula, jumping: tuple[str, ...] = JUMPING) -> bool:
    """Whether a formula has a table or an operation that jumps. It may be continuous even so."""
    operations = (node[0] for node in nodes_of(formula.tree) if isinstance(node, tuple))
    return any(isinstance(one, Tabulated) or one in jumping for one in operations)


def is_suspect(formula: Formula) -> bool:
    """Whether a formula is worth trying. A jump may be written as abs(s)/s or as a steep tanh."""
    return may_jump(formula, (*JUMPING, "abs", "tanh"))


def _values(formula: Formula, events: np.ndarray) -> np.ndarray:
    """Return a formula's values at events [..., variable], with NaN where it is not finite.

    The velocity and the Wiener processes are fixed at values that are no round numbers.
    """
    held = {name: np.sqrt(0.1 * k + 0.03) for k, name in enumerate(sorted(formula.variables))}
    at = dict(zip(("t", *COORDINATES), np.moveaxis(events, -1, 0), strict=False))
    values = formula(held | at)
    return np.broadcast_to(np.where(np.isfinite(values), values, np.nan), events.shape[:-1])


def _largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def _breaks(formula: Formula, lines: np.ndarray, order: int = 1) -> bool:
    """Whether a formula jumps on any of these lines or, with order 2, has a kink there.

    A smooth formula's largest difference of this order falls like the spacing of the points to
    that power. A break takes one power away. The spacings tried here differ by a factor of 9.
    """
    coarse = fine = size = 0.0
    for start, end in np.array_split(lines, 1 + lines.shape[1] // LINES_AT_ONCE, axis=1):
        values = _values(formula, np.linspace(start, end, 64))
        coarse = max(coarse, _largest(np.diff(values[::9], order, axis=0)))
        fine = max(fine, _largest(np.diff(values, order, axis=0)))
        size = max(size, _largest(values))
    return fine > max(coarse / 2 / 9 ** (order - 1), 1e-9 * size)


def _events(times: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each of the points [..., axis] at each time, as [time, ..., variable]."""
    return np.stack([np.insert(points, 0, time, axis=-1) for time in times])


def _nudged(corners: np.ndarray) -> np.ndarray:
    """Move the corners [simplex, corner, axis] just inside, since a jump may lie on the rim."""
    return corners + 1e-6 * (corners.mean(axis=1, keepdims=True) - corners)


@dataclass(frozen=True, eq=False)
class Discontinuities:
    """These are the jumps and kinks of one case's data, as its steps and its mesh meet them."""

    settings: Settings
    case: Case
    mesh: Mesh

    def _data(self) -> Iterator[tuple[Formula, np.ndarray]]:
        """Yield each formula that drives the flow, with the cells or facets on which it acts.

        The boundary's velocity is left out, and so is a start that the flow forgets.
        """
        for side, P in self.settings.pressures.items():
            yield P.bound(self.case.values), self.mesh.sides[side]
        left_out = ("boundary.", "observe.", *([] if self._keeps_momentum else ["flow.initial"]))
        for key, field in self.settings.flow_formulas.items():
            if not key.startswith(left_out):
                yield from ((c.bound(self.case.values), self.mesh.cells) for c in field)

    @cached_property
    def _velocities(self) -> Sides:
        """The velocity on each listed side, unless an old run's mesh has lost that side."""
        table = {s: data for s, data in self.settings.boundary.items() if s in self.mesh.sides}
        return side_velocities(table, self.mesh, self.case.values)

    def _given_components(self) -> Iterator[tuple[Formula, np.ndarray]]:
        """Yield each given component of the boundary's velocity, with its side's facets."""
        for side, field in self._velocities.items():
            yield from ((c, self.mesh.sides[side]) for c in field if c != FREE)

    @cached_property
    def _keeps_momentum(self) -> bool:
        """Whether no wall resists the flow along some axis, so that it never forgets a push."""
        free_sides = (
            [side for side, field in self._velocities.items() if field[axis] == FREE]
            for axis in range(self.mesh.dimension)
        )
        return any(self.mesh.covered(sides)[self.mesh.walls].all() for sides in free_sides)

    @cached_property
    def _first_step(self) -> int:
        """The first step whose data count in the stationary means."""
        return self.case.first if self._keeps_momentum else self.case.burn_in

    def _trial_times(self, count: int) -> np.ndarray:
        """Return times that are spread over the steps that count, and are no round numbers."""
        shares = np.arange(1, count + 1) * 0.5**0.5 % 1
        return self.case.step * (self._first_step + shares * (self.case.steps - self._first_step))

    def _breaks_on(self, formula: Formula, simplices: np.ndarray, order: int = 1) -> bool:
        """Whether a formula `_breaks` within any of these cells or facets."""
        times = self._trial_times(8 if "t" in formula.variables else 1)
        corners = _events(times, _nudged(self.mesh.points[simplices]))
        pairs = np.array(list(itertools.combinations(range(simplices.shape[1]), 2)))
        ends = np.moveaxis(corners[:, :, pairs], 3, 0)
        return _breaks(formula, ends.reshape(2, -1, corners.shape[-1]), order)

    def _jumps_in_time(self, formula: Formula, simplices: np.ndarray) -> bool:
        """Whether a formula jumps within a step, at the points where it varies most."""
        chance = np.random.default_rng(0)
        corners = self.mesh.points[chance.choice(simplices, 1024)]
        weights = chance.dirichlet(np.ones(simplices.shape[1]), len(corners))
        points = np.einsum("sc,sca->sa", weights, corners)
        values = np.nan_to_num(_values(formula, _events(self._trial_times(512), points)))
        liveliest = points[np.argsort(np.ptp(values, axis=0))[-2:]]
        counting = range(self._first_step, self.case.steps)
        steps = np.union1d(counting[:MOST_STEPS], counting[-MOST_STEPS:])
        ends = [_events(self.case.step * (steps + share), liveliest) for share in (1e-6, 1 - 1e-6)]
        return _breaks(formula, np.reshape(ends, (2, -1, 1 + self.mesh.dimension)))

    @cached_property
    def within_steps(self) -> bool:
        """Whether any data jump in time within a step."""
        data = itertools.chain(self._data(), self._given_components())
        return any(
            "t" in f.variables and is_suspect(f) and self._jumps_in_time(f, on) for f, on in data
        )

    @cached_property
    def within_cells(self) -> bool:
        """Whether the force, the noise, a side's pressure or the start jumps within a cell."""
        return any(is_suspect(f) and self._breaks_on(f, on) for f, on in self._data())

    @cached_property
    def within_facets(self) -> bool:
        """Whether the boundary's velocity jumps between two vertices."""
        return any(is_suspect(c) and self._breaks_on(c, on) for c, on in self._given_components())

    @cached_property
    def kink_within_facets(self) -> bool:
        """Whether the boundary's velocity has a kink between two vertices."""
        return any(self._breaks_on(c, on, order=2) for c, on in self._given_components())

    @cached_property
    def at_vertices(self) -> np.ndarray:
        """The mask of the vertices at which the boundary's velocity jumps, as at a lid's ends."""
        mesh, times = self.mesh, self._trial_times(8)
        walls = mesh.facets[mesh.walls][~mesh.covered(self._velocities)[mesh.walls]]
        sides = [(mesh.sides[side], field) for side, field in self._velocities.items()]
        # A vertex and its periodic copies are one place.
        place = components(len(mesh.points), *mesh.joined_pairs.swapaxes(0, 1).reshape(2, -1))
        low, high = np.full((2, mesh.dimension, len(place), len(times)), np.nan)
        top_speed = 0.0
        for facets, field in [*sides, (walls, [ZERO] * mesh.dimension)]:
            corners = np.moveaxis(_events(times, _nudged(mesh.points[facets])), 0, 2)
            for axis in (axis for axis, component in enumerate(field) if component != FREE):
                values = _values(field[axis], corners)
                np.fmin.at(low[axis], place[facets], values)
                np.fmax.at(high[axis], place[facets], values)
                # A side of one facet may be at rest in all of its corners.
                middles = _values(field[axis], corners.mean(axis=1))
                top_speed = max(top_speed, _largest(values), _largest(middles))
        return (high - low > LEAST_JUMP * top_speed).any(axis=(0, 2))[place]

    def touches(self, side: str) -> bool:
        """Whether the boundary's velocity jumps at a vertex of this side."""
        return side in self.mesh.sides and bool(self.at_vertices[self.mesh.sides[side]].any())
