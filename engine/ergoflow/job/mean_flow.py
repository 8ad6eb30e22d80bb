"""Find what drives the mean flow along a *loose* axis, on which no side fixes the velocity.

Viscosity cannot damp that flow, as on a torus or between slip walls. A drag may damp it very
slowly, and without a drag it has no stationary state. Noise can hide both from a run, so the
formulas themselves are asked.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.job.boundary import PARALLEL, TRIAL_TIMES, Sides, side_velocities
from ergoflow.job.formula import COORDINATES, FREE, VELOCITIES, ZERO, Formula, field_at
from ergoflow.job.instants import at_time, depends_on_time, wiener_modes
from ergoflow.job.jumps import is_suspect
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.simplicial import Mesh, gauss_rule, outward_normals, unit_normals, volumes

# A net part below these shares of a field's size is put down to its quadrature.
LEAST_NET, LEAST_NET_IF_ROUGH = 1e-6, 2e-3
MOST_POINTS = 200_000  # of a quadrature of high degree; a finer mesh does not need one
LATE_TIMES = np.geomspace(1e13, 1e14, 32)  # by which data in any units have stopped changing

Field = Sequence[Formula]


@dataclass(frozen=True, eq=False)
class MeanFlow:
    """This is the mean of one case's velocity over the domain."""

    settings: Settings
    case: Case
    mesh: Mesh

    @cached_property
    def unresisted(self) -> list[tuple[str, str]]:
        """The key of each drive that leaves the flow without a stationary state, with its axis."""
        if not self._loose.any() or self._drag.any() or self._is_convected_out:
            return []
        drives = [*self._lasting_pushes(), *self._uneven_noise()]
        return [(key, COORDINATES[k]) for key, axes in drives for k in np.flatnonzero(axes)]

    @cached_property
    def relaxation_time(self) -> float:
        """The time in which the drag damps the mean flow, or 0 if it has none to damp."""
        if not (self._loose.any() and self._drag.any() and self._may_move):
            return 0.0
        return float(1 / np.average(self._drag, weights=volumes(self.mesh.corners)))

    @property
    def _may_move(self) -> bool:
        """Whether anything may give the flow a mean along a loose axis."""
        # An uneven drag turns a wave into a mean flow.
        if self._is_convected_out or self._is_uneven(self.settings.drag):
            return True
        if any(axes.any() for _, axes in self._uneven_noise()):
            return True
        # A faint mean at the start is never more than faint, unlike one that is driven.
        if self._pushes(self._bound(self.settings.flow.initial_field), {}, 0, faint=False).any():
            return True
        for _, field, pressures in self._drives():
            times = TRIAL_TIMES[::3] if depends_on_time([*field, *pressures.values()]) else [0]
            if any(self._pushes(field, pressures, time).any() for time in times):
                return True
        return False

    @cached_property
    def _sides(self) -> Sides:
        """The velocity on each listed side, unless an old run's mesh has lost that side."""
        table = {s: data for s, data in self.settings.boundary.items() if s in self.mesh.sides}
        return side_velocities(table, self.mesh, self.case.values)

    @cached_property
    def _loose(self) -> np.ndarray:
        """The mask of the loose axes."""
        loose = np.full(self.mesh.dimension, self.mesh.covered(self._sides)[self.mesh.walls].all())
        for field in self._sides.values():
            loose &= [component == FREE for component in field]
        return loose

    @cached_property
    def _is_convected_out(self) -> bool:
        """Whether convection may carry momentum across a side."""
        for side, field in self._sides.items() if self.settings.fluid.convection else ():
            normals = unit_normals(self.mesh, *self.mesh.covered([side]).nonzero())
            if (np.abs(normals) > PARALLEL)[:, [c != ZERO for c in field]].any():
                return True
        return False

    def _bound(self, field: Field) -> list[Formula]:
        return [formula.bound(self.case.values) for formula in field]

    @cached_property
    def _points(self) -> np.ndarray:
        """Some points in each cell, as [cell, point, axis]."""
        return gauss_rule(self.mesh.dimension, 2)[0] @ self.mesh.corners

    @cached_property
    def _drag(self) -> np.ndarray:
        """The drag's mean in each cell."""
        return self.settings.drag.bound(self.case.values).at(self._points).mean(axis=1)

    def _is_uneven(self, factor: Formula) -> bool:
        """Whether a formula in the coordinates varies by more than its rounding."""
        values = factor.bound(self.case.values).at(self._points)
        return bool(np.ptp(values) > LEAST_NET * np.abs(values).max())

    def _uneven_noise(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the key of each mode that grows with u, with the axes on which it makes a mean.

        Only a mode that is linear in u, with the same factors everywhere, keeps a mean of zero.
        """
        flow, loose = self.settings.flow, self._loose
        for k, factor in enumerate(flow.multiplicative_noise):
            yield f"flow.multiplicative_noise[{k}]", loose & self._is_uneven(factor)
        chance = np.random.default_rng(0)
        points = chance.choice(self._points.reshape(-1, self.mesh.dimension), 256)
        u = chance.normal(size=points.shape)
        at = dict(zip(COORDINATES, points.T, strict=False))
        moving, still = (at | dict(zip(VELOCITIES, v.T, strict=False)) for v in (u, 0 * u))
        for k, mode in enumerate(flow.ito_noise):
            gains = (h(moving) - h(still) + 0 * u[:, 0] for h in at_time(self._bound(mode), 0.7))
            gained = np.nan_to_num(np.transpose(list(gains)), posinf=0, neginf=0)
            # A component along another axis may have a mean, which a factor would pass on.
            rest = gained - u[:, loose] @ np.linalg.lstsq(u[:, loose], gained)[0]
            is_linear = np.abs(rest).max(axis=0) <= LEAST_NET * np.abs(gained).max(axis=0)
            yield f"flow.ito_noise[{k}]", loose & ~is_linear

    def _drives(self) -> Iterator[tuple[str, Field, Mapping[str, Formula]]]:
        """Yield the force and each mode of noise that acts on a fluid at rest, with its key.

        The force may balance the sides' pressures, as gravity does, so it comes with them.
        """
        flow, at_rest = self.settings.flow, dict.fromkeys(VELOCITIES, 0.0)
        given = self.settings.pressures.items()
        pressures = {side: P.bound(self.case.values) for side, P in given if side in self._sides}
        yield "flow.force" if flow.force else "boundary", self._bound(flow.force), pressures
        for name in ("additive_noise", "ito_noise"):
            for k, mode in enumerate(getattr(flow, name)):
                yield f"flow.{name}[{k}]", [h.bound(at_rest) for h in self._bound(mode)], {}

    def _lasting_pushes(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the key of each drive, with the axes on which its net part adds up for ever."""
        for key, field, pressures in self._drives():
            formulas = [*field, *pressures.values()]
            # A force that swings to and fro adds up to nothing, unless it does so at random.
            is_random = "noise" in key or wiener_modes(formulas)
            first, *later = LATE_TIMES.tolist() if depends_on_time(formulas) else [0.0]
            signs = self._pushes(field, pressures, first)
            for time in later:
                if signs.any() and not is_random:
                    signs = signs * (signs == self._pushes(field, pressures, time))
            yield key, signs != 0

    def _pushes(
        self, field: Field, pressures: Mapping[str, Formula], time: float, faint: bool = True
    ) -> np.ndarray:
        """Return the sign of the net push along each loose axis, and else 0."""
        is_coarse = len(self.mesh.cells) * 7**self.mesh.dimension <= MOST_POINTS
        low, high = (5, 7) if is_coarse else (2, 3)
        rough, _ = self._integral(field, pressures, time, low)
        net, size = self._integral(field, pressures, time, high)
        formulas = [*field, *pressures.values()]
        if depends_on_time(formulas):  # What is left of data that die away does not count.
            size = np.fmax(size, self._integral(field, pressures, 0.7, low)[1])
        is_smooth = faint and not any(map(is_suspect, formulas))
        least = (LEAST_NET if is_smooth else LEAST_NET_IF_ROUGH) * size + 10 * np.abs(net - rough)
        return np.where(self._loose & (np.abs(net) > least), np.sign(net), 0)

    def _integral(
        self, field: Field, pressures: Mapping[str, Formula], time: float, count: int
    ) -> tuple[np.ndarray, float]:
        """Return ∫ field − ∮ pressure n, and the size of its terms."""
        mesh, dimension = self.mesh, self.mesh.dimension
        rule, weights = gauss_rule(dimension, count)
        values = field_at(at_time(field, time), rule @ mesh.corners)
        terms = [values * np.outer(volumes(mesh.corners), weights)[..., None]]
        rule, weights = gauss_rule(dimension - 1, count)
        in_cell = np.array([np.insert(rule, k, 0, axis=1) for k in range(dimension + 1)])
        for side, pressure in pressures.items():
            cells, opposite = mesh.covered([side]).nonzero()
            values = field_at(at_time([pressure], time), in_cell[opposite] @ mesh.corners[cells])
            normals = outward_normals(mesh, cells, opposite)[:, None]
            terms.append(-values * weights[:, None] * normals)
        flat = np.concatenate([term.reshape(-1, dimension) for term in terms])
        flat[~np.isfinite(flat)] = np.nan  # as beyond the end of a table, which shows no push
        return flat.sum(axis=0), float(np.abs(flat).sum())
