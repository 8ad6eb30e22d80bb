"""Refine a mesh so that it follows its curved wall.

Each refinement halves the edges, and moves the new vertices of the wall's facets onto the wall.
The cells stay straight, so the geometry's error is of order 2 in the cell size.

In a thin boundary layer, the wall may bulge by more than a cell's height. The vertices nearby then
move too, so that no cell folds over.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ergoflow.mesh.outline import normals_of
from ergoflow.mesh.simplicial import (
    CHILDREN,
    Mesh,
    barycentric_gradients,
    components,
    rims,
    shared_rims,
)
from ergoflow.mesh.soundness import MeshError, show_point
from ergoflow.mesh.wall import Wall

MOST_CHANGE = 0.4  # the vertices around a cell give way if its volume changes by a larger share
LEAST_VOLUME = 0.01  # a cell that keeps less than this share of its volume counts as folded
MOST_ITERATIONS = 300  # of conjugate gradients; the moves need only be smooth, and not exact


def refined_along(wall: Wall, times: int) -> Mesh:
    """Return the wall's mesh, refined so many times."""
    mesh, facets = wall.mesh, wall.outline.facets
    # Each facet is a part of one of the file's, in which its vertices have barycentric coordinates.
    parents = np.arange(len(facets))
    barycentric = np.tile(np.eye(mesh.dimension), (len(facets), 1, 1))
    offsets = np.zeros(barycentric.shape)
    for _ in range(times):
        mesh, children = mesh.halved()
        facets, parents = children(facets), np.tile(parents, len(CHILDREN[mesh.dimension]))
        barycentric, reached = _at_children(barycentric), _at_children(offsets)
        offsets = wall.offsets(parents, barycentric)
        moves = np.zeros(mesh.points.shape)
        moves[facets] = offsets - reached
        moves = _without_folds(mesh, moves, facets, wall.outline.planes[parents])
        mesh = replace(mesh, points=mesh.points + _rounded(moves))
    return mesh.canonical()


def _at_children(values: np.ndarray) -> np.ndarray:
    """Interpolate values at the vertices of facets [facet, vertex, …] to those of the children."""
    children = CHILDREN[values.shape[1]]
    ends = [[[int(end) for end in vertex] for vertex in child.split()] for child in children]
    return np.concatenate([values[:, pairs].mean(axis=2) for pairs in ends])


def _rounded(moves: np.ndarray) -> np.ndarray:
    """Return the moves without their last bits, which depend on the processor's linear algebra.

    Vertices are numbered by their coordinates, and must keep their numbers on another machine.
    """
    _, exponent = np.frexp(np.abs(moves).max())
    return np.ldexp(np.rint(np.ldexp(moves, 26 - exponent)), exponent - 26)


def _without_folds(
    mesh: Mesh, moves: np.ndarray, facets: np.ndarray, planes: np.ndarray
) -> np.ndarray:
    """Return the moves of the wall's vertices, extended to as many others as need to give way.

    The band of vertices that move grows from the distorted cells, so the cost is in proportion to
    the wall and not to the mesh.
    """
    # A vertex on a periodic side moves as its partner does.
    labels = components(len(moves), *mesh.joined_pairs.swapaxes(0, 1).reshape(2, -1))
    masters = np.unique(labels, return_index=True)[1][labels]
    moves = moves[masters]
    changes = _volume_changes(mesh, moves)
    distorted = np.abs(changes) > MOST_CHANGE
    if not distorted.any():
        return moves

    freedoms = _freedoms(mesh, facets, planes, masters)
    movable, cells = freedoms.any(axis=(1, 2)), masters[mesh.cells]
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    entries = np.ones(cells.size, dtype=bool), cells.ravel(), starts
    touches = sparse.csr_array(entries, shape=(len(cells), len(moves)))
    neighbours, band = (touches.T @ touches).tocsr(), np.zeros(len(moves), dtype=bool)
    weights = np.ones(len(cells))
    for rings in (2**k for k in range(10)):
        # A cell that is nearly flat, and that a wider band does not help, is made stiffer.
        squashed = (changes < -0.75) & ~distorted
        if not movable[cells[distorted | squashed]].any():
            break
        weights[squashed] *= 4
        band |= movable & _around(neighbours, cells[distorted], rings)
        moves = _smoothest(mesh, moves, masters, band, freedoms, weights)
        before, changes = np.abs(changes), _volume_changes(mesh, moves)
        # A cell that has not gained from this band will not gain from a wider one.
        gained = np.abs(changes) < 0.9 * before
        distorted = (np.abs(changes) > MOST_CHANGE) & (gained | (before <= MOST_CHANGE))
    if changes.min() < LEAST_VOLUME - 1:
        where = show_point(mesh.corners[changes.argmin()].mean(axis=0))
        raise MeshError(
            f"cells near {where} would fold over if they followed the curved wall; take shorter "
            "edges along the wall there, or keep the polygon with curved = false under [mesh]"
        )
    return moves


def _volume_changes(mesh: Mesh, moves: np.ndarray) -> np.ndarray:
    """Return the share by which the moves change each cell's volume. Below −1, it folds over."""
    moved = moves.any(axis=1)[mesh.cells].any(axis=1)
    cells, changes = mesh.cells[moved], np.zeros(len(mesh.cells))
    before, after = (x[cells[:, 1:]] - x[cells[:, :1]] for x in (mesh.points, mesh.points + moves))
    changes[moved] = np.linalg.det(after) / np.linalg.det(before) - 1
    return changes


def _around(neighbours: Any, vertices: np.ndarray, rings: int) -> np.ndarray:
    """Return the mask of the vertices that are at most so many edges away from these."""
    seen, front = np.zeros(neighbours.shape[0], dtype=bool), np.unique(vertices)
    for _ in range(rings):
        seen[front] = True
        front = np.unique(neighbours[front].indices)
        front = front[~seen[front]]
    seen[front] = True
    return seen


def _freedoms(
    mesh: Mesh, facets: np.ndarray, planes: np.ndarray, masters: np.ndarray
) -> np.ndarray:
    """Return the projection onto the directions in which each vertex may move.

    One inside a flat piece of wall may slide in it, as it must where a boundary layer meets an
    inlet. The other vertices of the wall have no freedom.
    """
    freedoms = np.tile(np.eye(mesh.dimension), (len(mesh.points), 1, 1))
    normals = normals_of(mesh.points[facets])
    freedoms[facets] = (np.eye(mesh.dimension) - normals[:, :, None] * normals[:, None])[:, None]
    places = np.array(shared_rims(facets))
    one, other = planes[places // mesh.dimension]
    inner = places[:, (one == other) & (one >= 0)]
    held = np.delete(rims(facets).reshape(facets.size, -1), inner.ravel(), axis=0)
    freedoms[masters[held]] = 0
    return freedoms


def _smoothest(
    mesh: Mesh,
    moves: np.ndarray,
    masters: np.ndarray,
    band: np.ndarray,
    freedoms: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """Return the moves with those in the band chosen so that Σ weight |∇ move|² is least.

    The sum is over the cells, and their volumes play no part. So thin cells move almost rigidly,
    and thick ones take up the difference.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    near = band[masters[mesh.cells]].any(axis=1)
    cells = masters[mesh.cells[near]]
    gradients = (
        barycentric_gradients(mesh.points[mesh.cells[near]]) * weights[near, None, None] ** 0.5
    )
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None])
    entries = (gradients @ gradients.swapaxes(1, 2)).ravel(), (rows.ravel(), columns.ravel())
    stiffness = sparse.csr_array(entries, shape=(len(moves), len(moves)))[band]
    inner, free = stiffness[:, band], freedoms[band]

    def on_free_directions(apply: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        def product(vector: np.ndarray) -> np.ndarray:
            return _times(free, apply(_times(free, vector.reshape(len(free), -1))))

        return LinearOperator((free[..., 0].size,) * 2, product, dtype=float)

    change, _ = cg(
        on_free_directions(inner.dot),
        _times(free, stiffness @ moves).ravel(),
        M=on_free_directions(_solver_of_strongest_couplings(inner)),
        rtol=1e-12,
        maxiter=MOST_ITERATIONS,
    )
    moves = moves.copy()
    moves[band] -= change.reshape(len(free), -1)
    return moves[masters]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("vab,vb->va", matrices, vectors)


def _solver_of_strongest_couplings(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a preconditioner that keeps the diagonal, and a spanning tree of the largest entries.

    The tree runs across thin layers, where the matrix is stiffest. Its factors have no fill, while
    those of the whole matrix would cost the square of its size in three dimensions.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.sparse.linalg import splu

    tree = minimum_spanning_tree(sparse.triu(matrix, 1).minimum(0))
    tree = sparse.csc_array(tree + tree.T)
    diagonal = np.maximum(matrix.diagonal(), -(1 + 1e-9) * tree.sum(axis=0))
    tree = (tree + sparse.diags_array(diagonal)).tocsc()
    return splu(tree, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
