"""Open a mesh along walls inside it, so that the pressure may differ between their two faces."""

from collections.abc import Collection

import numpy as np

from ergoflow.mesh.simplicial import Mesh, components


def slit(mesh: Mesh, sides: Collection[str]) -> Mesh:
    """Give each face of these sides its own vertices, except on a rim that the fluid goes round.

    Parts that the sides cut off keep one vertex in common. That fixes the constant in each part's
    continuous pressure, and leaves the velocity as it is, if no part has a net flux.
    """
    one, other = mesh.neighbours
    walled = mesh.covered(sides).ravel()[one]
    if not walled.any():
        return mesh
    from scipy.cluster.hierarchy import DisjointSet

    corners = mesh.dimension + 1
    parts = components(len(mesh.cells), one[~walled] // corners, other[~walled] // corners)
    tied, ties = DisjointSet(range(parts.max() + 1)), []
    for facet in np.flatnonzero(walled):
        if tied.merge(parts[one[facet] // corners], parts[other[facet] // corners]):
            ties.append(facet)

    # Two cells keep a corner in common if an open facet between them has it.
    numbered = Mesh(mesh.points, np.arange(mesh.cells.size).reshape(-1, corners))
    corners_of = numbered.facets.reshape(-1, mesh.dimension)
    joined = np.repeat(~walled[:, None], mesh.dimension, axis=1)
    joined[ties, 0] = True
    vertices = components(mesh.cells.size, corners_of[one][joined], corners_of[other][joined])
    points = np.empty((vertices.max() + 1, mesh.dimension))
    points[vertices] = mesh.corners.reshape(-1, mesh.dimension)
    across = np.arange(mesh.cells.size)
    across[one], across[other] = other, one

    def both_faces(facets: np.ndarray) -> np.ndarray:
        place, order = mesh.find(facets), facets.argsort(axis=1).argsort(axis=1)
        faces = (vertices[corners_of[face]] for face in (place, across[place]))
        return np.concatenate([np.take_along_axis(face, order, axis=1) for face in faces])

    return mesh.remade(points, vertices.reshape(-1, corners), both_faces).canonical()
