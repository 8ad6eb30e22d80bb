"""The boundary data g at the velocity's nodes, and the net flux that they carry."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ergoflow.job.formula import FREE, ZERO, Formula, at_time, depends_on_time, field_at
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, bends, gauss_rule, outward_normals, unit_normals

Sides = Mapping[str, Sequence[Formula]]

PARALLEL = 1e-6  # the angle within which a side with free components must follow the axes
STRAIGHT = 1e-3  # an angle that counts as none, so that a direction may be typed with four digits
# Data in time are tried at these times, which suit any unit of time and hit no round number.
TRIAL_TIMES = np.geomspace(1e-6, 1e6, 49) * 0.5**0.5


def boundary_nodes(mesh: Mesh, nodes: Nodes, side: str) -> np.ndarray:
    """Return the nodes on one side, which may lie inside the domain."""
    return nodes.on_facets(*mesh.covered([side]).nonzero())


def rotations(arms: np.ndarray) -> np.ndarray:
    """Return the rigid rotations e × r at the arms r, as [axis e, point, component].

    In the plane there is only one, which turns anticlockwise.
    """
    if arms.shape[1] == 2:
        return arms[None, :, ::-1] * [-1, 1]
    return np.cross(np.eye(3)[:, None], arms)


def under_pressure(mesh: Mesh, side: str) -> list[Formula]:
    """Return the velocity on a side that is given a pressure.

    Along a side that is parallel to an axis it is zero, so that a developed flow passes unchanged.
    """
    across = (np.abs(unit_normals(mesh, *mesh.covered([side]).nonzero())) > PARALLEL).any(axis=0)
    return [FREE if crossed or across.sum() > 1 else ZERO for crossed in across]


def given_part(field: Sequence[Formula]) -> list[Formula]:
    """Return a side's data, with zero for a free component."""
    return [ZERO if component == FREE else component for component in field]


class BoundaryData:
    """The velocity that a job gives on the boundary. Whatever it does not list is a no-slip wall.

    Where two listed sides meet, the slower wins, or their mean in a tie. Where a listed side meets
    an unlisted wall, it keeps its value unless that would cross the wall; with `leaky_corners` it
    keeps it even then. A given component wins over a free one.
    """

    def __init__(self, grid: Grid, sides: Sides, leaky_corners: bool = False) -> None:
        self.leaky_corners = leaky_corners
        mesh, nodes, master = grid.mesh, grid.velocity_nodes, grid.velocity_masters
        self.grid, self.sides = grid, dict(sorted(sides.items()))
        self.nodes = {side: boundary_nodes(mesh, nodes, side) for side in self.sides}
        self._given = {side: np.array([c != FREE for c in sides[side]]) for side in self.sides}
        cells, corners = (indices[~mesh.covered(sides)[mesh.walls]] for indices in mesh.walls)
        fixed = np.zeros(nodes.points.shape, dtype=bool)
        fixed[master[nodes.on_facets(cells, corners)]] = True
        for side, on_side in self.nodes.items():
            fixed[master[on_side]] |= self._given[side]
        self.fixed = fixed[master]  # [node, axis]: whether the velocity is given
        self.unsteady = any(map(depends_on_time, sides.values()))
        self._corners, self._normals, self._slack = self._contacts(cells, corners)
        # A corner that ever yields to its wall always does, or it would jump when the data turn.
        self._yielding = np.zeros(len(self._corners), dtype=bool)
        for time in [0.0, *TRIAL_TIMES] if self.unsteady and len(self._corners) else [0.0]:
            self._yielding |= self._crossing(self._listed_at(time))
        self.values = self.at(0.0)

    @property
    def leaks(self) -> bool:
        """Whether `leaky_corners` lets some of the data cross an unlisted wall."""
        return self.leaky_corners and bool(self._yielding.any())

    def at(self, time: float) -> np.ndarray:
        """Return g as [node, axis] where the velocity is given, and zero elsewhere."""
        values = self._listed_at(time)
        if not self.leaky_corners:
            values[self._corners[self._yielding | self._crossing(values)]] = 0
        return values[self.grid.velocity_masters]

    def _contacts(
        self, cells: np.ndarray, opposite: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the nodes at which listed sides touch these facets of the unlisted walls.

        A node comes once for each of its facets. With it come the facet's normal, and the sine of
        the largest angle to the facet at which a velocity still counts as running along the wall.
        """
        mesh, nodes = self.grid.mesh, self.grid.velocity_nodes
        master, listed = self.grid.velocity_masters, np.zeros(len(nodes), dtype=bool)
        for on_side in self.nodes.values():
            listed[master[on_side]] = True
        of_cells = master[nodes.cells[cells]]
        facets, places = np.nonzero(listed[of_cells] & (nodes.multi_index.T[opposite] == 0))
        corners, angles = of_cells[facets, places], np.full(len(nodes), STRAIGHT)
        # Allow less than the whole bend, since a plane wall that narrows is really that slanted.
        np.maximum.at(angles, corners, 0.9 * bends(mesh, cells, opposite)[facets])
        return corners, unit_normals(mesh, cells, opposite)[facets], np.sin(angles[corners])

    @np.errstate(all="ignore")  # data need not be finite at the trial times
    def _crossing(self, values: np.ndarray) -> np.ndarray:
        """Tell for each contact whether these values cross its wall by more than rounding."""
        at_corners = values[self._corners]
        across = np.abs((at_corners * self._normals).sum(axis=1))
        allowed = self._slack * np.linalg.norm(at_corners, axis=1)
        return across > allowed + 1e-12 * np.abs(values).max()

    @np.errstate(all="ignore")
    def _listed_at(self, time: float) -> np.ndarray:
        """Return what the listed sides give as [node, axis], before any corner yields."""
        points, master = self.grid.velocity_nodes.points, self.grid.velocity_masters
        slowest, claims = np.full(points.shape, np.inf), []
        for side, on_side in self.nodes.items():
            values = field_at(at_time(given_part(self.sides[side]), time), points[on_side])
            speed = np.where(self._given[side], np.linalg.norm(values, axis=1)[:, None], np.nan)
            np.fmin.at(slowest, master[on_side], speed)
            claims.append((master[on_side], values, speed))
        total, winners = np.zeros((2, *points.shape))
        for on_side, values, speed in claims:
            wins = speed <= slowest[on_side] * (1 + 1e-12)
            np.add.at(total, on_side, np.where(wins, values, 0))
            np.add.at(winners, on_side, wins)
        return total / np.maximum(winners, 1)

    @cached_property
    def open_parts(self) -> np.ndarray:
        """For each part of the mesh, whether fluid can cross a side of it freely."""
        mesh, nodes = self.grid.mesh, self.grid.velocity_nodes
        (cells, opposite), normals = mesh.walls, outward_normals(mesh, *mesh.walls)
        on_facet = nodes.multi_index.T[opposite] == 0
        free = (on_facet[..., None] & ~self.fixed[nodes.cells[cells]]).any(axis=1)
        crossed = np.abs(free * normals).max(axis=1) > PARALLEL * np.abs(normals).max(axis=1)
        return np.isin(np.arange(mesh.parts.max() + 1), mesh.parts[cells[crossed]])

    @cached_property
    def open(self) -> bool:
        """Whether fluid can cross some side freely, which determines the pressure's constant."""
        return any(FREE in field for field in self.sides.values()) and bool(self.open_parts.any())


def net_flux(data: BoundaryData, time: float) -> np.ndarray:
    """Return three shares of ∫|g| for each part of the mesh, or zeros for a part that is open.

    They are the outflow by the formulas, that by their interpolant, and the interpolation error:
    the sum over the facets of how far the two differ.
    """
    mesh, nodes = data.grid.mesh, data.grid.velocity_nodes
    (cells, opposite), normals = mesh.walls, outward_normals(mesh, *mesh.walls)
    rule, weights = gauss_rule(mesh.dimension - 1, 8)
    embedded = np.array([np.insert(rule, i, 0, axis=1) for i in range(mesh.dimension + 1)])

    points = rule @ mesh.points[mesh.facets[cells, opposite]]
    stated = np.zeros(points.shape)
    for side, field in data.sides.items():
        facets = mesh.covered([side])[mesh.walls]
        stated[facets] = field_at(at_time(given_part(field), time), points[facets])
    interpolated = nodes.basis(embedded)[opposite] @ data.at(time)[nodes.cells[cells]]

    def by_part(values: np.ndarray) -> np.ndarray:
        return np.bincount(mesh.parts[cells], values, mesh.parts.max() + 1)

    speeds = np.linalg.norm(stated, axis=2) @ weights
    size = by_part(np.linalg.norm(normals, axis=1) * speeds)
    fluxes = [np.einsum("fqa,fa,q->f", g, normals, weights) for g in (stated, interpolated)]
    fluxes.append(np.abs(fluxes[0] - fluxes[1]))
    totals = np.column_stack([by_part(flux) for flux in fluxes])
    return totals / np.where((size > 0) & ~data.open_parts, size, np.inf)[:, None]
