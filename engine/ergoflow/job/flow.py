"""What drives a flow, at one point of a job's sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData, given_part
from ergoflow.job.formula import FREE, Formula, at_time, depends_on_time, field_at
from ergoflow.job.transport_noise import skew_modes
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.soundness import show_point

MAX_MAGNITUDE = 1e100  # squares and fourth moments must stay finite

Field = Sequence[Formula]  # a formula in x, y and z for each component; none means zero


@dataclass(frozen=True, eq=False)
class Flow:
    """The start, force, noise and boundary data on one grid.

    Cases that differ only in their fluid or their step share one object, and so its matrices.
    """

    source: Path  # the job file, for messages
    grid: Grid
    initial: Field
    force: Field
    noise: Sequence[Field]  # the modes of transport noise
    boundary: BoundaryData
    quadrature_degree: int  # of the stress term
    additive_noise: Sequence[Field] = ()
    multiplicative_noise: Sequence[Formula] = ()
    convection: bool = False
    second_start: Field = ()

    @property
    def modes(self) -> int:
        return len(self.noise) + len(self.additive_noise) + len(self.multiplicative_noise)

    @cached_property
    def unsteady(self) -> bool:
        return self.boundary.unsteady or depends_on_time(self.force)

    @cached_property
    def skew_modes(self) -> list[bool]:
        """For each mode of transport noise, whether it takes the skew form, which does no work."""
        return skew_modes(self.boundary, self.noise)

    @cached_property
    def backflow_facets(self) -> np.ndarray:
        """[cell, corner]: whether the facet opposite gets the directional do-nothing term.

        Under convection, those do on which every component is free.
        """
        mesh, sides = self.grid.mesh, self.boundary.sides
        outflows = {side for side, field in sides.items() if all(c == FREE for c in field)}
        return mesh.covered(outflows) & ~mesh.covered(sides.keys() - outflows) & self.convection

    @cached_property
    def velocity_unknowns(self) -> int:
        return int((~self.boundary.fixed[np.unique(self.grid.velocity_masters)]).sum())

    @cached_property
    def unknowns(self) -> int:
        """The velocities that are not given, and the pressures, less one for a free constant."""
        pressures = len(np.unique(self.grid.pressure_masters))
        return self.velocity_unknowns + pressures - (not self.boundary.open)

    def values(self, key: str, field: Field, points: np.ndarray, time: float = 0.0) -> np.ndarray:
        """One of the job's fields at the points, where it must be finite."""
        values = field_at(at_time(field, time), points)
        bad = np.argwhere(~(np.abs(values) < MAX_MAGNITUDE))
        if len(bad):
            *point, component = bad[0]
            where = show_point(points[tuple(point)])
            where += f" for t = {time:g}" * depends_on_time(field)
            cause = f"{field[component].text!r:.70} is not finite at {where}"
            raise InputError(self.source, key, cause)
        return values

    def boundary_at(self, time: float) -> np.ndarray:
        """`boundary.at`, for data that must be finite."""
        for side, field in self.boundary.sides.items():
            points = self.grid.velocity_nodes.points[self.boundary.nodes[side]]
            self.values(f"boundary.{side}", given_part(field), points, time)
        return self.boundary.at(time)
