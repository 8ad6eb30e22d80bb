"""Finite element fields on a regular grid: the whole of a plane mesh, or a slice of a solid one."""

import numpy as np

from ergoflow.analysis.outline import outline
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients

PIXELS = 200  # along each side of a square


class Raster:
    """Spans two axes, through a point. Where there is no cell, values are NaN."""

    def __init__(
        self, mesh: Mesh, nodes: Nodes, axes: tuple[int, int], through: np.ndarray
    ) -> None:
        self.axes, self.through, spanned = axes, through, list(axes)
        self.outline = outline(mesh, spanned, through)
        low, high = mesh.points.min(axis=0)[spanned], mesh.points.max(axis=0)[spanned]
        extent = high - low
        shape = np.clip(PIXELS * np.sqrt(extent / extent[::-1]), 50, 4 * PIXELS).astype(int)
        self.x, self.y = map(np.linspace, low, high, shape)

        least, most = mesh.corners.min(axis=1), mesh.corners.max(axis=1)
        slack = 1e-9 * extent.max()
        across = np.delete((least <= through + slack) & (through - slack <= most), spanned, axis=1)
        cut = np.flatnonzero(across.all(axis=1))
        # Every pixel in the box around each cell is a candidate.
        spacing = extent / (shape - 1)
        first = np.ceil((least[cut][:, spanned] - low) / spacing - 1e-6).astype(int)
        sides = np.floor((most[cut][:, spanned] - low) / spacing + 1e-6).astype(int) - first + 1
        counts = sides.prod(axis=1)
        owner = np.repeat(np.arange(len(cut)), counts)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        pixels = first[owner] + np.column_stack(np.divmod(within, sides[owner, 1]))

        points = np.tile(through.astype(float), (len(pixels), 1))
        points[:, spanned] = low + pixels * spacing
        corners = mesh.corners[cut]
        gradients = barycentric_gradients(corners)[owner]
        barycentric = np.einsum("nia,na->ni", gradients, points - corners[owner, 0])
        barycentric[:, 0] += 1
        inside = barycentric.min(axis=1) >= -1e-9
        self._pixels = pixels[inside]
        self._nodes = nodes.cells[cut[owner[inside]]]
        self._basis = nodes.basis(barycentric[inside])

    def __call__(self, field: np.ndarray) -> np.ndarray:
        """From [node, component] to [component, y, x]."""
        image = np.full((field.shape[1], len(self.y), len(self.x)), np.nan)
        values = np.einsum("nk,nkc->cn", self._basis, field[self._nodes])
        image[:, self._pixels[:, 1], self._pixels[:, 0]] = values
        return image
