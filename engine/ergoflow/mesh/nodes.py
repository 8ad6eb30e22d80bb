"""Spaces of piecewise polynomials on a mesh, described by their nodes.

A function of such a space is given by its values at the nodes. On each cell, a node is named by a
*multi-index* α, which has a whole number for each corner: the node lies at the barycentric
coordinates α/|α|. Results files store fields in this numbering, so they can be evaluated with NumPy
alone.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ergoflow.mesh.simplicial import Mesh, label_rows


@dataclass(frozen=True)
class Polynomials:
    """A space of polynomials on each cell, with or without the bubble λ₀⋯λ_d."""

    degree: int
    continuous: bool = True
    bubble: bool = False
    on_facets: bool = False  # a node at the centre of each facet, which its two cells share

    def multi_index(self, dimension: int) -> np.ndarray:
        """Return the α of a cell's nodes, as [node of the cell, corner]."""
        if self.on_facets:
            return 1 - np.eye(dimension + 1, dtype=int)
        if self.degree == 0:
            return np.ones((1, dimension + 1), dtype=int)
        indices = lattice(dimension, self.degree)
        return np.vstack([indices, np.ones(dimension + 1, dtype=int)]) if self.bubble else indices


@dataclass(frozen=True, eq=False)
class Nodes:
    """The numbered nodes of one space on one mesh, and the nodal basis of a cell."""

    points: np.ndarray  # [node, axis]
    cells: np.ndarray  # [cell, node of the cell]
    multi_index: np.ndarray  # [node of the cell, corner]

    @classmethod
    def on(cls, mesh: Mesh, polynomials: Polynomials) -> "Nodes":
        """Number a space's nodes. If it is continuous, the mesh's points come first, in order."""
        alpha = polynomials.multi_index(mesh.dimension)
        if polynomials.continuous or polynomials.on_facets:
            # A node is known by the vertices that it lies between, and by their weights α. Cells
            # that share it find the same key.
            keys = np.where(alpha > 0, mesh.cells[:, None] * (alpha.max() + 1) + alpha, -1)
            labels = label_rows(np.sort(keys, axis=2).reshape(-1, alpha.shape[1]))
        else:
            labels = np.arange(len(mesh.cells) * len(alpha))
        cells = labels.reshape(len(mesh.cells), len(alpha))
        points = np.empty((labels.max() + 1, mesh.dimension))
        for k, weights in enumerate(alpha / alpha.sum(axis=1, keepdims=True)):
            # Measured from a corner, a node on the wall y = 0.3 has y == 0.3 exactly.
            corner = mesh.corners[:, weights.argmax()]
            points[cells[:, k]] = corner + weights @ (mesh.corners - corner[:, None])
        return cls(points, cells, alpha)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def exponents(self) -> np.ndarray:
        """The β of the monomials λ^β that span the space on a cell, as [monomial, corner]."""
        return exponents(self.multi_index)

    @property
    def degree(self) -> int:
        """The highest degree of a function of the space. A bubble counts."""
        return int(self.exponents.sum(axis=1).max())

    def on_facets(self, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """Return the nodes that lie on the facets opposite these corners of these cells."""
        return np.unique(self.cells[cells][self.multi_index.T[opposite] == 0])

    def _monomials(self, barycentric: np.ndarray) -> np.ndarray:
        return np.prod(barycentric[..., None, :] ** self.exponents, axis=-1)

    @property
    def coefficients(self) -> np.ndarray:
        """A cell's nodal basis in terms of the monomials, as [monomial, node of the cell]."""
        alpha = self.multi_index
        return np.linalg.inv(self._monomials(alpha / alpha.sum(axis=1, keepdims=True)))

    def basis(self, barycentric: np.ndarray) -> np.ndarray:
        """Return a cell's nodal basis at points: [..., corner] gives [..., node of the cell]."""
        return self._monomials(barycentric) @ self.coefficients

    def evaluation(self, cells: np.ndarray, barycentric: np.ndarray) -> sparse.csr_array:
        """Return the matrix that evaluates a scalar field at points, given by their cells."""
        columns = self.cells[cells]
        starts = np.arange(0, columns.size + 1, columns.shape[1])
        entries = self.basis(barycentric).ravel(), columns.ravel(), starts
        return sparse.csr_array(entries, shape=(len(cells), len(self)))


def lattice(dimension: int, degree: int) -> np.ndarray:
    """Return the multi-indices α with |α| = degree, which are the nodes of a Lagrange element."""
    every = itertools.product(range(degree, -1, -1), repeat=dimension + 1)
    return np.array([alpha for alpha in every if sum(alpha) == degree])


def exponents(multi_index: np.ndarray) -> np.ndarray:
    """Return the β of the monomials λ^β that span the space with these nodes.

    If the corners are nodes, these are the nodes' own α. A single node stands for the constants,
    and nodes at the facets' centres stand for the linear functions.
    """
    if len(multi_index) == 1:
        return np.zeros_like(multi_index)
    has_corners = (np.count_nonzero(multi_index, axis=1) == 1).any()
    return multi_index if has_corners else 1 - multi_index
