"""What drives a flow, at one point of a job's sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData
from ergoflow.job.formula import Formula, field_at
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
    noise: Sequence[Field]
    boundary: BoundaryData
    quadrature_degree: int  # of the stress term

    @property
    def velocity_unknowns(self) -> int:
        return int((~self.boundary.fixed).sum()) * self.grid.dimension

    @property
    def unknowns(self) -> int:
        """The velocities off the boundary, and the mean-free pressures."""
        return self.velocity_unknowns + len(self.grid.pressure_nodes) - 1

    def values(self, key: str, field: Field, points: np.ndarray) -> np.ndarray:
        """One of the job's fields at the points, where it must be finite."""
        values = field_at(field, points)
        bad = np.argwhere(~(np.abs(values) < MAX_MAGNITUDE))
        if len(bad):
            *point, component = bad[0]
            where = show_point(points[tuple(point)])
            cause = f"{field[component].text!r:.70} is not finite at {where}"
            raise InputError(self.source, key, cause)
        return values
