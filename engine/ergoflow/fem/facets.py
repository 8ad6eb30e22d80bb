"""Integrals over facets, for a velocity that jumps between cells (Crouzeix–Raviart).

They are computed here in NumPy. Firedrake's facet integrals would not do, because a rank has no
cells beyond its own, and Firedrake does not know which sides are periodic. A "place" is a facet as
one of its cells sees it: an index into the flattened [cell, opposite corner].

Transport noise needs a flux over the facets. With the mean of both sides' values as that flux, the
term is consistent, and also skew for a σ without divergence. The cells' integrals alone are only
one or the other. Their skew form adds a diffusion of the order of |σ|² on every mesh, and their
plain form lets rough fields grow at a rate of |σ|/h.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import Mesh, gauss_rule, outward_normals


def facet_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return each facet's two places as [facet, side], and its vertices on either side.

    A wall has the same place on both sides. Across a periodic pair the vertices differ, and are
    listed so that they match.
    """
    walls = np.ravel_multi_index(mesh.walls, mesh.cells.shape)
    places = np.concatenate([np.column_stack(mesh.neighbours), np.column_stack([walls, walls])])
    vertices = mesh.facets.reshape(-1, mesh.dimension)[places]
    if mesh.periodic is None or not mesh.wraps:
        return places, vertices
    paired = np.column_stack([mesh.find(mesh.periodic[:, k]) for k in (0, 1)])
    return np.concatenate([places, paired]), np.concatenate([vertices, mesh.periodic])


class Fluxes:
    """The fluxes of transport noise into each cell that has nodes of this rank.

    The matrices act on one component. `columns` has each node's column in them, and `rows` are the
    rows that this rank owns.
    """

    def __init__(self, grid: Grid, columns: np.ndarray, rows: range) -> None:
        mesh, nodes, corners = grid.mesh, grid.velocity_nodes, grid.dimension + 1
        # For each place: the place across its facet, and the vertices there that match its own.
        places, ends = facet_sides(mesh)
        vertices = mesh.facets.reshape(-1, grid.dimension)
        across, matching = np.arange(mesh.cells.size), vertices.copy()
        across[places] = places[:, ::-1]
        matching[places] = np.take_along_axis(ends[:, ::-1], ends.argsort(axis=2), axis=2)

        owned = (columns >= rows.start) & (columns < rows.stop)
        places = np.flatnonzero(np.repeat(owned[nodes.cells].any(axis=1), corners))
        (cells, opposite), beyond = np.divmod(places, corners), across[places] // corners
        self._on_wall, self._centres = across[places] == places, nodes.cells[cells, opposite]

        rule, weights = gauss_rule(grid.dimension - 1, 4)
        self._points = rule @ mesh.points[vertices[places]]
        self._weighted_normals = weights[:, None] * outward_normals(mesh, cells, opposite)[:, None]
        # The basis on either side, as [facet, point, node]. Beyond a wall is the centre's value.
        self._inside, self._outside = (
            nodes.basis(rule @ (ends[places, :, None] == mesh.cells[side, None]))
            for ends, side in ((vertices, cells), (matching, beyond))
        )
        self._outside[self._on_wall] = np.eye(corners)[opposite[self._on_wall], None]

        tests = columns[nodes.cells[cells]]
        trials = np.hstack([tests, columns[nodes.cells[beyond]]])
        tests, trials = np.broadcast_arrays(tests[:, :, None], trials[:, None])
        self._kept = (tests >= rows.start) & (tests < rows.stop)
        self._shape = len(rows), len(nodes)
        self.pattern = tests[self._kept] - rows.start, trials[self._kept]

    def matrix(
        self, sigma: Callable[[np.ndarray], np.ndarray], fixed: np.ndarray, skew: bool
    ) -> sparse.csr_array:
        """Return the matrix that must be added to the cells' integrals of the transport by σ.

        With m′ the value beyond the facet, that is ½ ∫ (σ·n) (m′ − m) ξ for their plain form, and
        ½ ∫ (σ·n) m′ ξ for their skew form. `fixed` says which components are given at each node. A
        side with a free component has no flux.
        """
        crossing = (sigma(self._points) * self._weighted_normals).sum(axis=2) / 2
        crossing[self._on_wall & ~fixed[self._centres].all(axis=1)] = 0
        inside = np.zeros_like(self._inside) if skew else -self._inside
        trials = np.concatenate([inside, self._outside], axis=2)
        entries = np.einsum("fq,fqa,fqb->fab", crossing, self._inside, trials)
        return sparse.csr_array((entries[self._kept], self.pattern), shape=self._shape)
