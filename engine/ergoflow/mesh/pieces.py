"""Divide a wall into its smooth pieces, which meet in corners and creases.

The same rules divide a surface of triangles and a curve of edges, so this module speaks of
*simplices*. Two of them meet in a *rim*, which is an edge or a vertex.
"""

import numpy as np

from ergoflow.mesh.simplicial import UNKNOWN, components, rims, shared_rims

FLAT = 1e-6  # a smaller angle is a rounding error
# A wall that turns by more has a corner. Gmsh's coarsest circles turn by 60° at each vertex.
CORNER = np.radians(65)
POINTED = np.radians(135)  # a turn that no coarse mesh of a smooth wall explains


class Pieces:
    """The smooth pieces of some simplices.

    Two neighbours belong to one piece if they have the same label, and the wall does not turn
    sharply between them. `dimensions` has that of the entity that each vertex lies on.
    """

    def __init__(
        self, points: np.ndarray, simplices: np.ndarray, labels: np.ndarray, dimensions: np.ndarray
    ) -> None:
        count, corners = simplices.shape
        all_rims = rims(simplices).reshape(-1, corners - 1)
        places = np.array(shared_rims(simplices))
        one, other = places // corners
        shared = all_rims[places[0]]
        # The two directions into the neighbours are opposite if the wall does not turn.
        inward = _perpendiculars(points[all_rims], points[simplices.ravel()])
        angles = 2 * np.arcsin((np.linalg.norm(inward[places].sum(axis=0), axis=1) / 2).clip(max=1))
        alike = labels[one] == labels[other]
        at_point = (dimensions[shared] == 0).any(axis=1)
        if corners == 2:
            alike &= ~at_point
        flat = alike & (angles < FLAT)

        # Converted files often have a whole polygon in one entity, so straight sides are found by
        # their vertices at which the wall does not turn. A smooth curve can have one such vertex
        # where it inflects, so within a known entity it takes a whole simplex of them.
        self.planes = components(count, one[flat], other[flat])  # the flat set of each simplex
        level = ~np.isin(simplices, np.delete(all_rims, places[:, flat].ravel(), axis=0))
        proof = np.where(labels == UNKNOWN, level.any(axis=1), level.all(axis=1))
        straight = np.isin(self.planes, self.planes[proof])
        bent = alike & ~flat & ~straight[one] & ~straight[other]
        smooth = flat | (bent & (angles < CORNER))

        self.numbers = components(count, one[smooth], other[smooth])  # of each simplex's piece
        if corners == 3:
            # A lone sharp edge in the midst of a smooth surface comes from a badly shaped triangle.
            lone = (self.numbers[one] == self.numbers[other]) & (dimensions[shared] == 2).any(
                axis=1
            )
            smooth |= bent & lone & (angles < np.pi / 2)
        self.joints = places[:, smooth]  # the two places in [simplex, corner] of each inner rim
        self.curved = np.isin(self.numbers, self.numbers[one[smooth & bent]])
        # A sharp turn within an entity may be a corner, or a bend that has too few vertices. It is
        # a corner at a point of the geometry, such as a cone's tip, and along a surface's seam.
        explained = at_point | ((dimensions[shared] == 1).sum(axis=1) == 2)
        if not (dimensions == 0).any():  # a converted file has no points, and may have few vertices
            rather_straight = np.isin(self.planes, self.planes[level.any(axis=1)])
            explained |= rather_straight[one] | rather_straight[other]
        self.doubtful = one[bent & ~smooth & (angles < POINTED) & ~explained]


def _perpendiculars(rims: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the unit vector at right angles to each rim [rim, vertex, axis] towards its point."""
    towards = points - rims[:, 0]
    if rims.shape[1] == 2:
        along = unit(rims[:, 1] - rims[:, 0])
        towards -= (towards * along).sum(axis=1, keepdims=True) * along
    return unit(towards)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return these vectors [..., axis] scaled to unit length."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
