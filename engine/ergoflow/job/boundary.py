"""The boundary data g at the velocity's nodes, and the net flux that they carry."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from ergoflow.job.formula import FREE, ZERO, Formula, field_at
from ergoflow.job.instants import at_time, depends_on_time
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


def side_velocities(table: Mapping[str, object], mesh: Mesh, values: Mapping[str, float]) -> Sides:
    """Return the velocity on each side of a job's [boundary], with numbers for the parameters."""
    sides = {}
    for side, data in table.items():
        if isinstance(data, list):
            sides[side] = [component.bound(values) for component in data]
        elif isinstance(data, dict):
            sides[side] = under_pressure(mesh, side)
        else:  # "outflow"
            sides[side] = [FREE] * mesh.dimension
    return sides


def given_part(field: Sequence[Formula]) -> list[Formula]:
    """Return a side's data, with zero for a free component."""
    return [ZERO if component == FREE else component for component in field]


def _extremes(groups: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's least and greatest values [group, axis]. NaN counts as no value."""
    low, high = np.full((2, groups.max(initial=-1) + 1, values.shape[1]), np.nan)
    np.fmin.at(low, groups, values)
    np.fmax.at(high, groups, values)
    return np.nan_to_num(low), np.nan_to_num(high)


class Corners:
    """The nodes at which sides meet. The unlisted walls count as one more side, which is at rest.

    A contact is a facet at such a node. A claim is what one side gives at a contact, so a facet
    that belongs to two sides has two.
    """

    def __init__(self, grid: Grid, sides: Sides) -> None:
        mesh, nodes = grid.mesh, grid.velocity_nodes
        unlisted = np.zeros_like(mesh.covered(sides))
        unlisted[mesh.walls] = ~mesh.covered(sides)[mesh.walls]
        self._fields = [*sides.values(), [ZERO] * mesh.dimension]
        claims = []
        for k, covered in enumerate([*(mesh.covered([side]) for side in sides), unlisted]):
            cells, opposite = covered.nonzero()
            facets, places = np.nonzero(nodes.multi_index.T[opposite] == 0)
            bend = bends(mesh, cells, opposite)[facets] if len(cells) else np.zeros(0)
            cells, opposite = cells[facets], opposite[facets]
            claims.append((np.full(len(cells), k), cells, opposite, places, bend))
        side, cells, opposite, places, bend = map(np.concatenate, zip(*claims, strict=True))
        node = nodes.cells[cells, places]
        master = grid.velocity_masters[node]
        met, counts = np.unique(np.unique([master, side], axis=1)[0], return_counts=True)
        self.nodes = met[counts > 1]

        kept = np.flatnonzero(np.isin(master, self.nodes))
        self._side, self._points = side[kept], nodes.points[node[kept]]
        contacts = np.array([cells, opposite, places])[:, kept]
        self._contact = np.unique(contacts, axis=1, return_inverse=True)[1].ravel()
        self._corner = np.searchsorted(self.nodes, master[kept])
        self._free = np.array([[c == FREE for c in field] for field in self._fields])[self._side]
        normals = outward_normals(mesh, cells[kept], opposite[kept])
        areas = np.linalg.norm(normals, axis=1)
        normals /= areas[:, None]
        # A side that leaves its normal velocity free has no wish about it.
        self._normals = normals * (np.abs(normals * self._free) <= PARALLEL).all(axis=1)[:, None]
        self._weights = areas / np.bincount(self._contact)[self._contact]
        # A curved side's facets are tilted against it, and a velocity within this sine of them
        # runs along it. It is less than the whole bend, since a side may really be that slanted.
        self._slack = np.sin(np.maximum(STRAIGHT, 0.9 * bend[kept]))

        # The normal equations of the least squares, in their eigenvectors.
        matrices = np.zeros((len(self.nodes), mesh.dimension, mesh.dimension))
        products = np.einsum("c,ca,cb->cab", self._weights, self._normals, self._normals)
        np.add.at(matrices, self._corner, products)
        sizes, self._directions = np.linalg.eigh(matrices)
        self._sizes = np.where(sizes > 1e-10 * sizes[:, -1:], sizes, np.inf)

    def _claims_at(self, time: float) -> np.ndarray:
        """Return the claims as [claim, axis], with NaN for a free component."""
        claims = np.empty(self._points.shape)
        for k in np.unique(self._side):
            formulas, own = at_time(given_part(self._fields[k]), time), self._side == k
            claims[own] = field_at(formulas, self._points[own])
        return np.where(self._free, np.nan, claims)

    def _lacking(self, claims: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return for each claim the normal velocity that these values at the corners lack."""
        wanted = np.clip(0, *_extremes(self._contact, claims))[self._contact]
        gaps = np.where(self._free, 0, wanted - values[self._corner])
        across = (gaps * self._normals).sum(axis=1)
        # It sets in beyond the slack, quickly but without a jump.
        most = 10 * np.maximum(np.abs(across) - self._slack * np.linalg.norm(gaps, axis=1), 0)
        return across.clip(-most, most)

    @np.errstate(all="ignore")  # data need not be finite at the trial times
    def crossed(self, values: np.ndarray, time: float) -> bool:
        """Tell whether values [node, axis] miss a side's normal velocity by more than rounding."""
        lacking = self._lacking(self._claims_at(time), values[self.nodes])
        return bool((np.abs(lacking) > 1e-11 * np.abs(values).max()).any())

    @np.errstate(all="ignore")
    def at(self, time: float) -> np.ndarray:
        """Return the velocities [corner, axis] that give each side its own normal velocity.

        Each component starts as near to rest as the sides' values allow. The correction is by least
        squares, weighted by area, so sides in one plane share a node and keep their total flux.
        """
        claims = self._claims_at(time)
        low, high = _extremes(self._corner, claims)
        values, fluxes = np.clip(0, low, high), np.zeros(low.shape)
        lacking = self._weights * self._lacking(claims, values)
        np.add.at(fluxes, self._corner, lacking[:, None] * self._normals)
        steps = np.einsum("nab,na->nb", self._directions, fluxes) / self._sizes
        # Sides that are almost in one plane would need a huge velocity along it, which fades out.
        steps *= np.fmin(1, 4 * ((high - low) ** 2).sum(axis=1, keepdims=True) / steps**2)
        return values + np.einsum("nab,nb->na", self._directions, steps)


class BoundaryData:
    """The velocity that a job gives on the boundary. Whatever it does not list is a no-slip wall.

    Where sides meet, each gets its own normal velocity as far as possible. With `leaky_corners`,
    a listed side wins over an unlisted wall instead, and of two listed sides the slower one, or
    their mean in a tie. A given component wins over a free one.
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
        self._corners = Corners(grid, self.sides)
        self.values = self.at(0.0)

    @property
    def leaks(self) -> bool:
        """Whether `leaky_corners` denies some side or wall its own normal velocity."""
        times = [0.0, *TRIAL_TIMES] if self.unsteady else [0.0]
        return self.leaky_corners and any(self._corners.crossed(self.at(t), t) for t in times)

    @np.errstate(all="ignore")
    def at(self, time: float) -> np.ndarray:
        """Return g as [node, axis] where the velocity is given, and zero elsewhere."""
        values, corners = self._listed_at(time), self._corners.nodes
        if not self.leaky_corners:
            closed = np.where(self.fixed[corners], self._corners.at(time), 0)
            # Data that fit already stay exactly as they are given.
            differ = np.abs(closed - values[corners]).max(axis=1) > 1e-12 * np.abs(values).max()
            values[corners[differ]] = closed[differ]
        return values[self.grid.velocity_masters]

    @np.errstate(all="ignore")
    def _listed_at(self, time: float) -> np.ndarray:
        """Return what the listed sides give as [node, axis], with leaky corners."""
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
