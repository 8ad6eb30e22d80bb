"""The outline of a file's wall: its smooth pieces, and the curves along their edges.

In two dimensions that is the whole wall. In three it is a frame, over which `wall.py` stretches the
surfaces. The outline is cheap, and tells whether the wall is curved at all.

A curve is held as the *bulge* q of each of its edges. At the share x of the edge, the curve lies
x (1 − x) q(x) off the edge. Bulges are given at the `SAMPLES`, as [edge, sample, axis].
"""

import itertools
from functools import cached_property

import numpy as np

from ergoflow.mesh.pieces import CORNER, FLAT, Pieces, unit
from ergoflow.mesh.simplicial import UNKNOWN, Mesh, label_rows

SAMPLES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2  # Chebyshev's points; the third is ½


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
        self.bulges, self.other_bulges = _bulges(self.ends, self.nodes, joints)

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


def _bulges(ends: np.ndarray, nodes: np.ndarray, joints: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the bulges of edges, and those by a rule of another order for comparison.

    An edge's two ends and any further point define a circle. The curvatures of these circles are
    interpolated along the curve. That is Newton's form of polynomial interpolation with circles in
    place of parabolas: it has the same order, and it is exact for a circle however few its edges.

    `ends` is [edge, end, axis], and `nodes` [edge, node, axis] has the points that are known
    between them. `joints` says which edges continue each other smoothly, as in `Pieces`.
    """
    chords = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(chords, axis=1, keepdims=True)
    beyond, distances, exist = _vertices_beyond(ends, joints)
    points = np.concatenate([nodes, beyond], axis=1)
    shares = np.einsum("epa,ea->ep", points - ends[:, :1], chords) / lengths**2
    off_chord = points - ends[:, :1] - shares[..., None] * chords[:, None]
    to_ends = np.linalg.norm(points[:, :, None] - ends[:, None], axis=3).prod(axis=2)
    curvatures = 2 * off_chord / np.maximum(to_ends, FLAT * lengths**2)[..., None]
    # A circle through a point beyond the ends bulges away from that point.
    curvatures[:, -4:] *= -1
    shares[:, -4:] = [0, 1, 0, 1] + [-1, 1, -1, 1] * distances / lengths

    def through(chosen: np.ndarray) -> np.ndarray:
        chosen = np.hstack([np.ones(nodes.shape[:2], dtype=bool), chosen])
        return _circular_bulges(_interpolated(curvatures, shares, chosen), lengths)

    nearest = exist & [True, True, False, False]
    if nodes.shape[1]:
        best, other, few = through(exist & False), through(nearest), ~exist.any(axis=1)
        few &= nodes.shape[1] == 1
    else:
        # Without second neighbours, the two nearest are compared with one of them.
        nearest[(nearest == exist).all(axis=1) & nearest[:, 0], 1] = False
        best, other, few = through(exist), through(nearest), exist.sum(axis=1) == 1
    # Three points in all give no second circle, so theirs is compared with a parabola.
    sagittas = np.linalg.norm(best[few, 2:3], axis=2, keepdims=True) / 4
    other[few] = best[few] / (1 + 8 * (sagittas / lengths[few, None]) ** 2)
    straight = np.linalg.norm(best, axis=2).max(axis=1) < FLAT * lengths[:, 0]
    best[straight] = other[straight] = 0
    return best, other


def _vertices_beyond(ends: np.ndarray, joints: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the curve's next vertices, their distances from the edge along it, and which exist.

    The four columns are the first vertex beyond each of the edge's ends, and then the second.
    """
    # The ends are numbered 2 × edge + end, so `^ 1` gives an edge's other end. A joint's places are
    # those of the ends opposite to it.
    points, touching = np.concatenate(ends), np.full(2 * len(ends), -1)
    touching[joints ^ 1] = joints[::-1] ^ 1
    first = touching ^ 1
    second = touching[first] ^ 1
    near = np.linalg.norm(points[first] - points, axis=1)
    far = near + np.linalg.norm(points[second] - points[first], axis=1)

    def columns(*arrays: np.ndarray) -> np.ndarray:
        return np.hstack([array.reshape(len(ends), 2, *array.shape[1:]) for array in arrays])

    exist = columns(first >= 0, (first >= 0) & (second >= 0))
    return columns(points[first], points[second]), columns(near, far), exist


def _interpolated(values: np.ndarray, shares: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the polynomial through the chosen values [edge, point, axis], at the `SAMPLES`."""
    pairs = chosen[:, :, None] & chosen[:, None] & ~np.eye(chosen.shape[1], dtype=bool)
    gaps = np.where(pairs, shares[:, :, None] - shares[:, None], 1)
    basis = [np.where(pairs, (x - shares[:, None]) / gaps, 1).prod(axis=2) for x in SAMPLES]
    return np.einsum("sep,epa->esa", np.array(basis) * chosen, values)


def _circular_bulges(curvatures: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return, at each sample, the bulge of the circle that has the curvature of that sample."""
    # This is the sine of the angle between circle and edge.
    sines = (np.linalg.norm(curvatures, axis=2) * lengths / 2).clip(max=np.sin(CORNER))
    cosines = np.sqrt(1 - sines**2) + np.sqrt(1 - (sines * (2 * SAMPLES - 1)) ** 2)
    return curvatures * (lengths**2 / cosines)[..., None]
