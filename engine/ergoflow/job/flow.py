"""The data that drive one flow: its start, force, noise and boundary values, on one grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData, given_part
from ergoflow.job.formula import COORDINATES, FREE, ZERO, Formula, field_at, with_numbers
from ergoflow.job.instants import at_time, depends_on_time, variables_at, wiener_modes
from ergoflow.job.transport_noise import skew_modes
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import gauss_rule, outward_normals
from ergoflow.mesh.soundness import show_point

MAX_MAGNITUDE = 1e100  # squares and fourth moments must stay finite

Field = Sequence[Formula]  # a formula in x, y and z for each component; none means zero


@dataclass(frozen=True, eq=False)
class Flow:
    """A flow has a job's formulas, with the numbers of one case put in for its parameters.

    Cases that differ only in their fluid or their step share one object, and so its matrices.
    """

    source: Path  # the job file, for messages
    grid: Grid
    initial: Field
    force: Field
    noise: Sequence[Field]  # the modes of transport noise
    boundary: BoundaryData
    pressures: Mapping[str, Formula]  # by side
    quadrature_degree: int  # of the stress term
    additive_noise: Sequence[Field] = ()
    multiplicative_noise: Sequence[Formula] = ()
    convection: bool = False
    second_start: Field = ()
    ito_noise: Sequence[Field] = ()  # these fields may use the velocity
    drag: Formula = ZERO

    @property
    def stratonovich_modes(self) -> int:
        """The number of modes that come before those of Itô noise."""
        return len(self.noise) + len(self.additive_noise) + len(self.multiplicative_noise)

    @property
    def modes(self) -> int:
        return self.stratonovich_modes + len(self.ito_noise)

    @cached_property
    def shared_force(self) -> Field:
        """The force if all samples have the same, and none if it moves with W."""
        return () if wiener_modes(self.force) else self.force

    @property
    def has_sample_loads(self) -> bool:
        """Whether a step's right side has the terms of solvers/loads.py."""
        return bool(self.ito_noise or self.force != self.shared_force)

    @property
    def load_degree(self) -> int:
        """The degree of the quadrature for those of them that cannot be assembled in advance."""
        return max(2 * self.grid.velocity_nodes.degree + 2, self.quadrature_degree)

    @cached_property
    def unsteady(self) -> bool:
        """Whether the data that a step's samples share change with time."""
        shared = [*self.shared_force, *self.pressures.values()]
        return self.boundary.unsteady or depends_on_time(shared)

    @cached_property
    def skew_modes(self) -> list[bool]:
        """For each mode of transport noise, whether it takes the skew form, which does no work."""
        return skew_modes(self.boundary, self.noise)

    @cached_property
    def backflow_facets(self) -> np.ndarray:
        """The mask of the facets that get the directional do-nothing term against backflow.

        Under convection, these are the facets on which every component is free, and no
        pressure is given.
        """
        mesh, sides = self.grid.mesh, self.boundary.sides
        outflows = {side for side, field in sides.items() if all(c == FREE for c in field)}
        outflows -= self.pressures.keys()
        return mesh.covered(outflows) & ~mesh.covered(sides.keys() - outflows) & self.convection

    @cached_property
    def unknowns(self) -> int:
        """The number of free velocities and pressures. A closed domain has one pressure fewer."""
        velocities = int((~self.boundary.fixed[np.unique(self.grid.velocity_masters)]).sum())
        pressures = len(np.unique(self.grid.pressure_masters))
        return velocities + pressures - (not self.boundary.open)

    def values(self, key: str, field: Field, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Return a field at the points, and blame its key if it is not finite there."""
        at_the_time = at_time(field, time)
        values = field_at(at_the_time, points)
        bad = np.argwhere(~(np.abs(values) < MAX_MAGNITUDE))
        if len(bad):
            *point, component = bad[0]
            where = show_point(points[tuple(point)])
            if depends_on_time(field):
                wiener = with_numbers(wiener_modes(field), variables_at(field, time))
                where += f" for t = {time:g}{wiener}"
            at = dict(zip(COORDINATES, points[tuple(point)], strict=False))
            cause = f"{field[component].text!r:.70} is not finite at {where}"
            if fault := at_the_time[component].fault_of_lookups(at):
                cause = f"at {where} {fault}"
            raise InputError(self.source, key, cause)
        return values

    def boundary_at(self, time: float) -> np.ndarray:
        """Return the boundary values at a time, and blame a side whose data are not finite."""
        for side, field in self.boundary.sides.items():
            points = self.grid.velocity_nodes.points[self.boundary.nodes[side]]
            self.values(f"boundary.{side}", given_part(field), points, time)
        return self.boundary.at(time)

    @cached_property
    def _pressure_rules(self) -> Mapping[str, tuple[np.ndarray, ...]]:
        """For each side with a pressure: its facets, their quadrature points, and their loads.

        The loads are the weights times n·ξ, as [facet, point, node of the cell, component].
        """
        mesh, nodes, rules = self.grid.mesh, self.grid.velocity_nodes, {}
        rule, weights = gauss_rule(mesh.dimension - 1, nodes.degree + 6)
        in_cell = np.array([np.insert(rule, k, 0, axis=1) for k in range(mesh.dimension + 1)])
        for side in self.pressures:
            cells, opposite = mesh.covered([side]).nonzero()
            normals = outward_normals(mesh, cells, opposite)
            loads = np.einsum("q,fqa,fi->fqai", weights, nodes.basis(in_cell)[opposite], normals)
            rules[side] = cells, opposite, in_cell[opposite] @ mesh.corners[cells], loads
        return rules

    def pressure_term(self, time: float, within: np.ndarray | None = None) -> np.ndarray:
        """Return ∮ P n·ξ over the sides with a pressure P, for each ξ as [node, component].

        With a mask of facets, the integral is over those alone.
        """
        nodes = self.grid.velocity_nodes
        term = np.zeros(nodes.points.shape)
        for side, (cells, opposite, points, loads) in self._pressure_rules.items():
            P = self.values(f"boundary.{side}.pressure", [self.pressures[side]], points, time)
            if within is not None:
                P = P * within[cells, opposite, None, None]
            np.add.at(term, nodes.cells[cells], (P[..., None] * loads).sum(axis=1))
        return term
