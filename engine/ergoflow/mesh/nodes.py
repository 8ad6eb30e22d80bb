"""Piecewise polynomials by their values at nodes."""

import itertools
from dataclasses import dataclass

import numpy as np

from ergoflow.mesh.simplicial import Mesh, label_rows


def lattice(dimension: int, degree: int) -> np.ndarray:
    """The barycentric multi-indices α with |α| = degree."""
    every = itertools.product(range(degree, -1, -1), repeat=dimension + 1)
    return np.array([alpha for alpha in every if sum(alpha) == degree])


def exponents(multi_index: np.ndarray) -> np.ndarray:
    """The β of the monomials λ^β that span a space: its nodes' α, if the corners are nodes."""
    if len(multi_index) == 1:
        return 0 * multi_index
    has_corners = (np.count_nonzero(multi_index, axis=1) == 1).any()
    return multi_index if has_corners else 1 - multi_index


@dataclass(frozen=True)
class Polynomials:
    """Those of a degree on each cell, with or without the bubble λ₀⋯λ_d."""

    degree: int
    continuous: bool = True
    bubble: bool = False
    on_facets: bool = False  # a node at the centre of each facet, which its two cells share

    def multi_index(self, dimension: int) -> np.ndarray:
        if self.on_facets:
            return 1 - np.eye(dimension + 1, dtype=int)
        if self.degree == 0:
            return np.ones((1, dimension + 1), dtype=int)
        indices = lattice(dimension, self.degree)
        return np.vstack([indices, np.ones(dimension + 1, dtype=int)]) if self.bubble else indices


@dataclass(frozen=True, eq=False)
class Nodes:
    """On each cell, the nodes lie at λ = α/|α|, for each α of the `multi_index`."""

    points: np.ndarray  # [node, axis]
    cells: np.ndarray  # [cell, node of the cell]
    multi_index: np.ndarray  # [node of the cell, corner]

    @classmethod
    def on(cls, mesh: Mesh, polynomials: Polynomials) -> "Nodes":
        """Number the nodes. In a continuous space the mesh's points come first, in their order."""
        alpha = polynomials.multi_index(mesh.dimension)
        if polynomials.continuous or polynomials.on_facets:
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
        return exponents(self.multi_index)

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max())

    def on_facets(self, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """The nodes on facets, each of which is given by a cell and its opposite corner."""
        return np.unique(self.cells[cells][self.multi_index.T[opposite] == 0])

    def _monomials(self, barycentric: np.ndarray) -> np.ndarray:
        return np.prod(barycentric[..., None, :] ** self.exponents, axis=-1)

    @property
    def coefficients(self) -> np.ndarray:
        """A cell's nodal basis in the monomials: [monomial, node of the cell]."""
        alpha = self.multi_index
        return np.linalg.inv(self._monomials(alpha / alpha.sum(axis=1, keepdims=True)))

    def basis(self, barycentric: np.ndarray) -> np.ndarray:
        """A cell's nodal basis at points: [..., corner] gives [..., node of the cell]."""
        return self._monomials(barycentric) @ self.coefficients
