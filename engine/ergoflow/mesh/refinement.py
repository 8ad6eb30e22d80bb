"""How a line, a triangle and a tetrahedron fall into 2, 4 and 8 when their edges are halved."""

from collections.abc import Callable

import numpy as np

# By the number of corners. "01" is the middle between the corners 0 and 1, and "00" is corner 0.
CHILDREN = {
    2: ["00 01", "01 11"],
    3: ["00 01 02", "01 11 12", "02 12 22", "01 02 12"],
    4: [
        *["00 01 02 03", "01 11 12 13", "02 12 22 23", "03 13 23 33"],
        # The octahedron that is left is cut along its diagonal from 01 to 23.
        *["01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"],
    ],
}


def _shortest_diagonal_first(tetrahedra: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder the corners so that the cut is the shortest of three, which keeps the cells stout."""
    orders = tetrahedra[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]]]
    lengths = np.linalg.norm(points[orders[..., ::2]] - points[orders[..., 1::2]], axis=-1)
    # The shortest diagonal joins the opposite edges whose squares have the largest sum. In a tie
    # the more equal pair wins, so that a box's mesh becomes the box's mesh of twice the cells.
    merit = (lengths**2).sum(axis=2) + 1e-3 * lengths.prod(axis=2)
    return orders[np.arange(len(orders)), merit.argmax(axis=1)]


def halved(
    simplices: np.ndarray,
    points: np.ndarray,
    middle: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """The children as rows of vertices, given the vertex in the `middle` of any two."""
    corners = simplices.shape[1]
    if corners == 4:
        simplices = _shortest_diagonal_first(simplices, points)
    vertices = {f"{i}{i}": simplices[:, i] for i in range(corners)}
    for i, j in zip(*np.triu_indices(corners, 1), strict=True):
        vertices[f"{i}{j}"] = middle(simplices[:, i], simplices[:, j])
    children = [[vertices[name] for name in child.split()] for child in CHILDREN[corners]]
    return np.concatenate([np.column_stack(child) for child in children])
