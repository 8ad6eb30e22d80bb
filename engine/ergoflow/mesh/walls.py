"""The directions of a mesh's walls."""

import numpy as np

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, components, label_rows, volumes

CREASE = np.radians(40)  # facets that meet at a larger angle belong to different walls


def outward_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """The normals of the facets opposite these corners, each as long as its facet is large."""
    corners = mesh.corners[cells]
    inward = barycentric_gradients(corners)[np.arange(len(cells)), opposite]
    return -mesh.dimension * volumes(corners)[:, None] * inward


def unit_normals(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    normals = outward_normals(mesh, cells, opposite)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def bends(mesh: Mesh, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    """For each of these facets, the angle by which the wall turns at the rim of its flat piece.

    The facets of a curved wall are tilted against the true wall by less than this. It is zero on
    a plane wall between creases, and stays the same when the facets are halved.
    """
    facets, normals = mesh.facets[cells, opposite], unit_normals(mesh, cells, opposite)
    rims = label_rows(np.concatenate([np.delete(facets, k, 1) for k in range(mesh.dimension)]))
    order = np.argsort(rims, kind="stable")
    shared = np.flatnonzero(np.diff(rims[order]) == 0)
    one, other = order[shared] % len(facets), order[shared + 1] % len(facets)
    angles = np.arccos((normals[one] * normals[other]).sum(axis=1).clip(-1, 1))
    flat, smooth = angles < 1e-6, angles < CREASE
    pieces, largest = components(len(facets), one[flat], other[flat]), np.zeros(len(facets))
    for facet in (one, other):
        np.maximum.at(largest, pieces[facet[smooth]], angles[smooth])
    return largest[pieces]
