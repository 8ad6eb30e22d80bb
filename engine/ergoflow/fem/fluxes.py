"""What transport noise carries over the facets, if the velocity jumps there.

With the mean of both sides' values as the flux, the term is consistent, and skew for a σ without
divergence. The cells' integrals alone are only one or the other. Their skew form adds a diffusion
of the order of |σ|² on every mesh, and their plain form lets rough fields grow at a rate of |σ|/h.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ergoflow.job.transport_noise import gauss_rule
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import barycentric_gradients, volumes


class Fluxes:
    """Each facet, seen from each cell that has unknowns of this rank. Matrices are scalar.

    `columns` has each node's column in a matrix, and `rows` are those that this rank owns.
    """

    def __init__(self, grid: Grid, columns: np.ndarray, rows: range) -> None:
        mesh, nodes, corners = grid.mesh, grid.velocity_nodes, grid.dimension + 1
        # For each place in a flattened [cell, corner]: the place across its facet, or itself on a
        # wall, and the vertices there that match its own.
        across, vertices = np.arange(mesh.cells.size), mesh.facets.reshape(-1, grid.dimension)
        one, other = mesh.neighbours
        across[one], across[other], matching = other, one, vertices.copy()
        if mesh.periodic is not None and mesh.wraps:
            for ours, theirs in (mesh.periodic.swapaxes(0, 1), mesh.periodic.swapaxes(0, 1)[::-1]):
                across[mesh.find(ours)] = mesh.find(theirs)
                matching[mesh.find(ours)] = np.take_along_axis(theirs, ours.argsort(axis=1), axis=1)

        owned = (columns >= rows.start) & (columns < rows.stop)
        places = np.flatnonzero(np.repeat(owned[nodes.cells].any(axis=1), corners))
        (cells, opposite), beyond = np.divmod(places, corners), across[places] // corners
        self._on_wall, self._centres = across[places] == places, nodes.cells[cells, opposite]

        rule, weights = gauss_rule(grid.dimension - 1, 4)
        self._points = rule @ mesh.points[vertices[places]]
        inward = barycentric_gradients(mesh.corners)[cells, opposite]
        normals = -grid.dimension * volumes(mesh.corners)[cells, None] * inward
        self._weighted_normals = weights[:, None] * normals[:, None]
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
        """What the cells' integrals lack, for a velocity that is given where `fixed` says.

        With m′ beyond the facet, that is ½ ∫ (σ·n) (m′ − m) ξ for their plain form, and
        ½ ∫ (σ·n) m′ ξ for their skew form. A side with a free component has no flux.
        """
        crossing = (sigma(self._points) * self._weighted_normals).sum(axis=2) / 2
        crossing[self._on_wall & ~fixed[self._centres].all(axis=1)] = 0
        inside = np.zeros_like(self._inside) if skew else -self._inside
        trials = np.concatenate([inside, self._outside], axis=2)
        entries = np.einsum("fq,fqa,fqb->fab", crossing, self._inside, trials)
        return sparse.csr_array((entries[self._kept], self.pattern), shape=self._shape)
