"""The outline of a file's wall: its smooth pieces, and the curves along their edges.

In two dimensions that is the whole wall. In three it is a frame, over which `wall.py` stretches the
surfaces. The outline is cheap, and tells whether the wall is curved at all.
"""

import itertools
from functools import cached_property

import numpy as np

from ergoflow.mesh import arcs
from ergoflow.mesh.pieces import FLAT, Pieces, unit
from ergoflow.mesh.simplicial import UNKNOWN, Mesh, label_rows


class Outline:
    """An outline has the facets and edges of the boundary and the plates of a file's own mesh."""

    def __init__(self, mesh: Mesh) -> None:
        assert mesh.wall_data
        self.mesh, self._data = mesh, mesh.wall_data
        self.facets, edges, dimensions = self._data.facets, self._data.edges, self._data.dimensions
        self.corners, self.ends = mesh.points[self.facets], mesh.points[edges]
        self.pairs = np.array(list(itertools.combinations(range(mesh.dimension), 2)))
        numbers = label_rows(self.facets[:, self.pairs].reshape(-1, 2))
        self.edges_of = numbers.reshape(len(self.facets), -1)  # [facet, pair of its corners]
        self.nodes = _unless_on_chords(self.ends, self._data.edge_nodes)

        self.pieces = Pieces(mesh.points, self.facets, self._data.entities, dimensions)
        # In three dimensions, the curves are the creases and rims of the surfaces.
        self.on_curves, self._curves = np.arange(len(edges)), self.pieces
        if mesh.dimension == 3:
            self.on_curves, labels = self._creases()
            self._curves = Pieces(mesh.points, edges[self.on_curves], labels, dimensions)
        joints = 2 * self.on_curves[self._curves.joints // 2] + self._curves.joints % 2
        # An edge that is on no curve has a bulge only if the file has nodes on it.
        self.bulges, self.other_bulges = arcs.bulges(self.ends, self.nodes, joints)

    @property
    def curved(self) -> bool:
        """Whether the wall differs from the facets, or may do so."""
        return bool(self.bulges.any() or self.domed.any()) or not self.shown

    @cached_property
    def shown(self) -> bool:
        """Whether the file tells the corners from the bends. If not, the wall is only a guess."""
        if self.nodes.size:
            return True
        unknown = self._data.entities == UNKNOWN
        if (self.domed & unknown).any() or not unknown[self.pieces.doubtful].all():
            return False
        # Without the geometry's points, the round rim of a flat surface could be a polygon too.
        round_rims = self.bulges.any(axis=(1, 2))
        round_rims[self.edges_of[self.domed]] = False
        return bool((self._data.dimensions == 0).any() or not round_rims.any())

    @cached_property
    def domed(self) -> np.ndarray:
        """The mask of the facets whose own line or plane the wall leaves."""
        if not self.nodes.size:
            return self.pieces.curved
        bulges = self.bulges[self.edges_of]
        if self.mesh.dimension == 2:
            return bulges.any(axis=(1, 2, 3))
        heights = np.abs(np.einsum("fesa,fa->fes", bulges, normals_of(self.corners)))
        return heights.max(axis=(1, 2)) > FLAT * np.ptp(self.corners, axis=1).max(axis=1)

    @property
    def planes(self) -> np.ndarray:
        """For each facet, the number of the flat piece of wall that it lies in, or −1."""
        return np.where(self.domed, -1, self.pieces.planes)

    @property
    def contents(self) -> list[np.ndarray]:
        """The arrays that determine the wall, beside the mesh itself."""
        return [self.facets, self.pieces.numbers, self._curves.numbers, self.nodes]

    def _creases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges that bound smooth pieces, with a label for the pieces at each."""
        count, pieces = len(self.ends), np.repeat(self.pieces.numbers, 3)
        lowest, highest = np.full(count, len(pieces)), np.zeros(count, dtype=np.int64)
        np.minimum.at(lowest, self.edges_of.ravel(), pieces)
        np.maximum.at(highest, self.edges_of.ravel(), pieces)
        # The edges opposite the corners are the pairs of corners in reverse.
        creases = np.setdiff1d(np.arange(count), self.edges_of[:, ::-1].flat[self.pieces.joints])
        return creases, label_rows(np.column_stack([lowest, highest])[creases])


def normals_of(corners: np.ndarray) -> np.ndarray:
    """Return a unit normal of each facet [facet, corner, axis], to either side."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[1] == 2:
        return unit(edges[:, 0, ::-1] * [1, -1])
    return unit(np.cross(edges[:, 0], edges[:, 1]))


def _unless_on_chords(ends: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the edges' nodes, or none if all lie on the edges and so tell nothing."""
    chords, offsets = ends[:, 1:] - ends[:, :1], nodes - ends[:, :1]
    squares = (chords**2).sum(axis=2, keepdims=True)
    off_chord = offsets - (offsets * chords).sum(axis=2, keepdims=True) / squares * chords
    return nodes if (np.abs(off_chord) > FLAT * np.sqrt(squares)).any() else nodes[:, :0]
