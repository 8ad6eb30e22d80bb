"""Find what drives the mean flow along an axis on which no side fixes the velocity.

Viscosity cannot damp that flow, as on a torus or between slip walls. A drag may damp it very
slowly, and without a drag it grows for ever. Noise can hide both from a run, so the formulas
themselves are asked.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.job.boundary import TRIAL_TIMES, side_velocities
from ergoflow.job.formula import COORDINATES, FREE, Formula, field_at, variables_of
from ergoflow.job.instants import at_time, depends_on_time
from ergoflow.job.jumps import is_suspect
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.simplicial import Mesh, gauss_rule, outward_normals, volumes

# A net part below these shares of a field's size is put down to its quadrature.
LEAST_NET, LEAST_NET_IF_ROUGH = 1e-6, 2e-3
FEW_CELLS = 2000  # more cells than these need no quadrature of a high degree


@dataclass(frozen=True, eq=False)
class MeanFlow:
    """This is the mean over the domain of one case's velocity."""

    settings: Settings
    case: Case
    mesh: Mesh

    @cached_property
    def _loose(self) -> np.ndarray:
        """The mask of the axes on which no side fixes the velocity."""
        sides = side_velocities(self.settings.boundary, self.mesh, self.case.values)
        loose = np.full(self.mesh.dimension, self.mesh.covered(sides)[self.mesh.walls].all())
        for field in sides.values():
            loose &= [component == FREE for component in field]
        return loose

    def _bound(self, field: Sequence[Formula]) -> list[Formula]:
        return [formula.bound(self.case.values) for formula in field]

    @cached_property
    def _drives(self) -> dict[str, list[Formula]]:
        """The force and the modes of noise that act as one, by their keys."""
        flow = self.settings.flow
        drives = {"flow.force": flow.force}
        for name in ("additive_noise", "ito_noise"):
            drives |= {f"flow.{name}[{k}]": mode for k, mode in enumerate(getattr(flow, name))}
        return {key: self._bound(field) for key, field in drives.items() if field}

    def _pushes(
        self, field: Sequence[Formula], pressures: dict[str, Formula], degree: int
    ) -> np.ndarray:
        """Return the terms of a quadrature for ∫ field − ∮ pressure n, as [term, axis]."""
        mesh, terms = self.mesh, []
        if field:
            rule, weights = gauss_rule(mesh.dimension, degree)
            sizes = np.outer(volumes(mesh.corners), weights)[..., None]
            terms.append(field_at(field, rule @ mesh.corners) * sizes)
        rule, weights = gauss_rule(mesh.dimension - 1, degree)
        in_cell = np.array([np.insert(rule, k, 0, axis=1) for k in range(mesh.dimension + 1)])
        for side, pressure in pressures.items():
            cells, opposite = mesh.covered([side]).nonzero()
            values = field_at([pressure], in_cell[opposite] @ mesh.corners[cells])
            normals = outward_normals(mesh, cells, opposite)[:, None]
            terms.append(-values * weights[:, None] * normals)
        return np.concatenate([term.reshape(-1, mesh.dimension) for term in terms])

    def _pushed_axes(
        self, field: Sequence[Formula], pressures: dict[str, Formula] | None = None
    ) -> list[str]:
        """Return the loose axes along which steady data have a net part."""
        pressures = pressures or {}
        degrees = (11, 15) if len(self.mesh.cells) <= FEW_CELLS else (2, 4)
        rough, fine = (self._pushes(field, pressures, degree) for degree in degrees)
        is_rough = any(map(is_suspect, [*field, *pressures.values()]))
        least = (LEAST_NET_IF_ROUGH if is_rough else LEAST_NET) * np.abs(fine).sum()
        net = fine.sum(axis=0)
        is_sure = np.abs(net) > least + 10 * np.abs(net - rough.sum(axis=0))
        return [COORDINATES[axis] for axis in np.flatnonzero(self._loose & is_sure)]

    @cached_property
    def unresisted(self) -> list[tuple[str, str]]:
        """The key of each drive that makes the mean flow grow for ever, with its axis."""
        # Convection can carry momentum out through an outlet, and its term for backflow is a drag.
        has_outlet = self.settings.fluid.convection and "outflow" in self.settings.boundary.values()
        (drag,) = self._bound([self.settings.drag])
        has_drag = bool(drag.variables) or drag.at(self.mesh.points[:1]).any()
        if has_drag or has_outlet or not self._loose.any():
            return []
        return list(self._steady_pushes())

    def _steady_pushes(self) -> Iterator[tuple[str, str]]:
        drives = dict(self._drives)
        sides = self.settings.pressures
        # A force may balance the sides' pressures, as gravity does, so they are judged together.
        pressures = dict(zip(sides, self._bound(list(sides.values())), strict=True))
        force = drives.pop("flow.force", [])
        if (force or pressures) and not depends_on_time([*force, *pressures.values()]):
            key = "flow.force" if force else "boundary"
            yield from ((key, axis) for axis in self._pushed_axes(force, pressures))
        for key, mode in drives.items():
            if variables_of(mode).issubset(COORDINATES):
                yield from ((key, axis) for axis in self._pushed_axes(mode))

    @cached_property
    def may_move(self) -> bool:
        """Whether anything may give the flow a mean along a loose axis."""
        if not self._loose.any():
            return False
        flow = self.settings.flow
        factors = self._bound([self.settings.drag, *flow.multiplicative_noise])
        # An uneven factor turns a wave into a mean flow, and so may a term that uses the velocity.
        if variables_of(factors) or self.settings.pressures:
            return True
        if self.settings.fluid.convection and self.settings.free_sides:
            return True
        for field in filter(None, [self._bound(flow.initial_field), *self._drives.values()]):
            times = TRIAL_TIMES[::3] if depends_on_time(field) else [0.0]
            for steady in (at_time(field, time) for time in times):
                if not variables_of(steady).issubset(COORDINATES) or self._pushed_axes(steady):
                    return True
        return False
