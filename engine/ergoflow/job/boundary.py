"""Boundary data at the velocity's nodes, and the flux that they drive."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ergoflow.job.formula import Formula, field_at
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, volumes

Sides = Mapping[str, Sequence[Formula]]


@dataclass(frozen=True, eq=False)
class BoundaryData:
    fixed: np.ndarray  # [node]: whether it is on the boundary, or on a listed side
    values: np.ndarray  # [node, axis]: g there, and zero inside


def boundary_nodes(mesh: Mesh, nodes: Nodes, side: str | None = None) -> np.ndarray:
    """Those on one side, which may lie inside the domain, or else those on the whole boundary."""
    return nodes.on_facets(*(mesh.boundary if side is None else mesh.covered([side]).nonzero()))


def interpolate_boundary(mesh: Mesh, nodes: Nodes, sides: Sides) -> BoundaryData:
    """A listed side owns its corners. Where two meet, the slower wins, or their mean in a tie."""
    fixed = np.zeros(len(nodes), dtype=bool)
    fixed[boundary_nodes(mesh, nodes)] = True
    slowest = np.full(len(nodes), np.inf)
    claims = []
    for side in sorted(sides):
        on_side = boundary_nodes(mesh, nodes, side)
        fixed[on_side] = True
        values = field_at(sides[side], nodes.points[on_side])
        speed = np.linalg.norm(values, axis=1)
        slowest[on_side] = np.minimum(slowest[on_side], speed)
        claims.append((on_side, values, speed))
    total, winners = np.zeros(nodes.points.shape), np.zeros(len(nodes))
    for on_side, values, speed in claims:
        wins = speed <= slowest[on_side] * (1 + 1e-12)
        total[on_side[wins]] += values[wins]
        winners[on_side[wins]] += 1
    return BoundaryData(fixed, total / np.maximum(winners, 1)[:, None])


def _facet_rule(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points on a facet, in its barycentric coordinates, and weights that sum to one."""
    s, weights = np.polynomial.legendre.leggauss(8)
    s, weights = (s + 1) / 2, weights / 2
    if dimension == 2:
        return np.column_stack([s, 1 - s]), weights
    a, b = (grid.ravel() for grid in np.meshgrid(s, s))
    points = np.column_stack([a, (1 - a) * b, (1 - a) * (1 - b)])
    return points, 2 * (1 - a) * np.outer(weights, weights).ravel()


def _normals(mesh: Mesh) -> np.ndarray:
    """Outward on each boundary facet, and as long as the facet is large."""
    cells, opposite = mesh.boundary
    corners = mesh.corners[cells]
    inward = barycentric_gradients(corners)[np.arange(len(cells)), opposite]
    return -mesh.dimension * volumes(corners)[:, None] * inward


def leaks(mesh: Mesh, nodes: Nodes, listed: Collection[str], data: BoundaryData) -> np.ndarray:
    """[cell, corner]: the unlisted walls that the data in a listed side's corners point through."""
    (cells, opposite), normals = mesh.boundary, _normals(mesh)
    across = np.einsum("fka,fa->fk", data.values[nodes.cells[cells]], normals)
    on_facet = nodes.multi_index.T[opposite] == 0
    speeds = np.abs(on_facet * across).max(axis=1) / np.linalg.norm(normals, axis=1)
    crossed = np.zeros(mesh.cells.shape, dtype=bool)
    crossed[cells, opposite] = speeds > 0.01 * np.linalg.norm(data.values, axis=1).max()
    return crossed & ~mesh.covered(listed)


def net_flux(mesh: Mesh, nodes: Nodes, sides: Sides, data: BoundaryData) -> np.ndarray:
    """The outflow as a share of ∫|g|: [part of the mesh, by the formulas or their interpolant]."""
    (cells, opposite), normals = mesh.boundary, _normals(mesh)
    rule, weights = _facet_rule(mesh.dimension)
    embedded = np.array([np.insert(rule, i, 0, axis=1) for i in range(mesh.dimension + 1)])

    points = rule @ mesh.points[mesh.facets[cells, opposite]]
    stated = np.zeros(points.shape)
    for side, components in sides.items():
        facets = mesh.side(side)
        stated[facets] = field_at(components, points[facets])
    interpolated = nodes.basis(embedded)[opposite] @ data.values[nodes.cells[cells]]

    part = mesh.parts[cells]
    speeds = np.linalg.norm(stated, axis=2) @ weights
    size = np.bincount(part, np.linalg.norm(normals, axis=1) * speeds)
    fluxes = [np.einsum("fqa,fa,q->f", g, normals, weights) for g in (stated, interpolated)]
    totals = np.column_stack([np.bincount(part, flux) for flux in fluxes])
    return totals / np.where(size > 0, size, np.inf)[:, None]
