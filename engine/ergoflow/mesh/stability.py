"""Find the pressures that no velocity sees, which make the system of a step singular."""

import math

import numpy as np

from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, volumes

SHIFT = 1e-14  # eigenvalues below this are rounding errors of zero


def _reference_divergence(velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """The mean of q ∂ξ/∂λ_i on a cell, up to a factor: [corner i, pressure node, velocity node]."""
    corners = velocity.multi_index.shape[1]
    factorial = np.array([float(math.factorial(n)) for n in range(2 * velocity.degree + corners)])
    lowered = (velocity.exponents - np.eye(corners, dtype=int)[:, None]).clip(min=0)
    powers = pressure.exponents[:, None] + lowered[:, None]
    means = factorial[powers].prod(axis=3) / factorial[powers.sum(axis=3) + corners - 1]
    monomial = velocity.exponents.T[:, None] * means
    return pressure.coefficients.T @ monomial @ velocity.coefficients


def undetermined_pressures(mesh: Mesh, velocity: Nodes, pressure: Nodes) -> np.ndarray:
    """Which nodes carry a q with (div ξ, q) = 0 for all ξ that vanish on the boundary.

    Around an inner vertex such a q is constant, so only the nodes away from those are searched.
    """
    walled = np.isin(mesh.cells, mesh.facets[mesh.boundary]).all(axis=1)
    suspect = np.ones(len(pressure), dtype=bool)
    suspect[pressure.cells[~walled]] = False
    if walled.all():  # the constant must be left out all the same
        suspect[np.bincount(pressure.cells.ravel()).argmax()] = False
    cells = np.flatnonzero(suspect[pressure.cells].any(axis=1))
    if not len(cells):
        return suspect
    from scipy import sparse
    from scipy.sparse.linalg import splu

    corners, dimension = mesh.corners[cells], mesh.dimension
    gradients = volumes(corners)[:, None, None] * barycentric_gradients(corners)
    entries = np.einsum("ipv,cia->cpva", _reference_divergence(velocity, pressure), gradients)
    sizes = np.bincount(pressure.cells[cells].ravel(), (entries**2).sum(axis=(2, 3)).ravel())
    rows = pressure.cells[cells, :, None, None]
    columns = velocity.cells[cells, None, :, None] * dimension + np.arange(dimension)
    free = ~np.isin(columns // dimension, velocity.on_facets(*mesh.boundary))
    entries, rows, columns = np.broadcast_arrays(free * entries / sizes[rows] ** 0.5, rows, columns)
    shape = len(pressure), len(velocity) * dimension
    divergence = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)
    divergence = divergence[np.flatnonzero(suspect)]

    # Inverse iteration leaves, of any vector, its part in the null space.
    factors = splu((divergence @ divergence.T + SHIFT * sparse.eye_array(suspect.sum())).tocsc())
    mode = np.random.default_rng(0).normal(size=suspect.sum())
    for _ in range(6):
        mode = SHIFT * factors.solve(mode)
    suspect[suspect] = np.abs(mode) > 1e-6
    return suspect
