"""The true wall of a mesh from a file, of which the mesh's facets are only a polygon.

The wall is reconstructed as an *offset* from each facet, which is a polynomial in the facet's
barycentric coordinates λ. The edge from corner i to corner j adds λ_i λ_j times its bulge (see
`arcs.py`), and a triangle adds the bubble 27 λ₀ λ₁ λ₂ times a vector. So the wall passes through
the vertices, and has no gaps between the facets.

A file of order 2 or more gives the bulges by its nodes on the edges. Otherwise they come from the
neighbouring vertices on the same curve or surface of the geometry.
"""

import itertools
from functools import cached_property

import numpy as np

from ergoflow.mesh import arcs
from ergoflow.mesh.locating import Locator, Walker, nearest_on_facets
from ergoflow.mesh.pieces import FLAT, Pieces, unit
from ergoflow.mesh.simplicial import UNKNOWN, Mesh, gauss_rule, label_rows, unit_normals
from ergoflow.mesh.surfaces import Fit, surrounding_points

# This turns a bulge's samples into its coefficients, as a polynomial in λ_j − λ_i.
TO_POLYNOMIAL = np.linalg.inv(np.vander(2 * arcs.SAMPLES - 1))
SHARES = arcs.SAMPLES * (1 - arcs.SAMPLES)  # the offset at each sample, as a share of the bulge
AT_ONCE = 2048  # triangles are fitted so many at a time, which bounds the memory
NEARNESS = 0.01  # a point this share of a curved facet's size behind the wall counts as on it


class Wall:
    """A wall is the reconstruction of the boundary and the plates of a file's own mesh."""

    def __init__(self, mesh: Mesh) -> None:
        assert mesh.wall_data
        self.mesh, self._data = mesh, mesh.wall_data
        self.facets, edges = self._data.facets, self._data.edges
        self._corners, self._ends = mesh.points[self.facets], mesh.points[edges]
        self._pairs = np.array(list(itertools.combinations(range(mesh.dimension), 2)))
        of_facets = label_rows(self.facets[:, self._pairs].reshape(-1, 2))
        self._edges_of = of_facets.reshape(len(self.facets), -1)  # [facet, pair of its corners]
        self._nodes = _unless_on_chords(self._ends, self._data.edge_nodes)

        dimensions = self._data.dimensions
        self._pieces = Pieces(mesh.points, self.facets, self._data.entities, dimensions)
        # In three dimensions, the curves are the creases and rims of the surfaces.
        self._on_curves, self._curves = np.arange(len(edges)), self._pieces
        if mesh.dimension == 3:
            self._on_curves, labels = self._creases()
            self._curves = Pieces(mesh.points, edges[self._on_curves], labels, dimensions)
        joints = self._curves.joints
        joints = 2 * self._on_curves[joints // 2] + joints % 2
        self._bulges, other = arcs.bulges(self._ends, self._nodes, joints)
        self._bubbles = np.zeros(self.facets.shape)

        # For each facet, how far the wall is from another reconstruction.
        gaps = np.zeros(len(edges))
        gaps[self._on_curves] = (
            np.linalg.norm(self._bulges - other, axis=2)[self._on_curves] @ SHARES
        )
        self._misfits = gaps[self._edges_of].max(axis=1) / len(SHARES)
        self._domed = self._find_domed()
        if mesh.dimension == 3 and self._domed.any():
            self._fit_surfaces()

    @property
    def curved(self) -> bool:
        """Whether the wall differs from the facets, or may do so."""
        return bool(self._bulges.any()) or not self.shown

    @cached_property
    def shown(self) -> bool:
        """Whether the file tells the corners from the bends. If not, the wall is only a guess."""
        if self._nodes.size:
            return True
        unknown = self._data.entities == UNKNOWN
        if (self._domed & unknown).any() or not unknown[self._pieces.doubtful].all():
            return False
        # Without the geometry's points, the round rim of a flat surface could be a polygon too.
        round_rims = self._bulges.any(axis=(1, 2))
        round_rims[self._edges_of[self._domed]] = False
        return bool((self._data.dimensions == 0).any() or not round_rims.any())

    @property
    def planes(self) -> np.ndarray:
        """For each facet, the number of the flat piece of wall that it lies in, or −1."""
        return np.where(self._domed, -1, self._pieces.planes)

    @property
    def contents(self) -> list[np.ndarray]:
        """The arrays that determine the wall, beside the mesh itself."""
        return [self.facets, self._pieces.numbers, self._curves.numbers, self._nodes]

    def offsets(self, facets: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """Return the way from points on these facets [facet, point, corner] to the wall."""
        offsets = 27 * barycentric.prod(axis=2, keepdims=True) * self._bubbles[facets, None]
        for (i, j), edges in zip(self._pairs, self._edges_of[facets].T, strict=True):
            one, other = barycentric[..., i, None], barycentric[..., j, None]
            powers = (other - one) ** np.arange(len(TO_POLYNOMIAL))[::-1]
            offsets += one * other * (powers @ TO_POLYNOMIAL @ self._bulges[edges])
        return offsets

    def encloses(self, points: np.ndarray) -> np.ndarray:
        """Return, for each point, whether it lies in the mesh or between the mesh and the wall."""
        inside = Locator(self.mesh)(points)[0] >= 0
        for k in np.flatnonzero(~inside & (np.abs(points).max(axis=1) < 1e100)):
            facets, barycentric, ways = nearest_on_facets(self._corners, points[k])
            distances = np.linalg.norm(ways, axis=1)
            offsets = self.offsets(facets, barycentric[:, None])[:, 0]
            sizes = np.linalg.norm(np.ptp(self._corners[facets], axis=1), axis=1)
            margins = NEARNESS * sizes * (self._curvatures[facets] > 0) + 3 * self._misfits[facets]
            reaches = (offsets * ways).sum(axis=1).clip(min=0) / distances + margins
            inside[k] = (distances <= reaches).any()
        return inside

    @cached_property
    def error(self) -> float:
        """An estimate of the wall's error, as a share of the length on which the flow depends.

        That length is the radius of curvature, or half of the gap to the next wall if that is less.
        The share is a mean over each smooth piece, and the largest of these counts.
        """
        facets = np.flatnonzero(self._curvatures)
        if not len(facets):
            return 0.0
        lengths = np.minimum(1 / self._curvatures[facets], self._gaps(facets) / 2)
        edges = self._corners[facets, 1:] - self._corners[facets, :1]
        sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        # The stress on the wall is largest where that length is shortest.
        weights = sizes / lengths
        _, pieces = np.unique(self._pieces.numbers[facets], return_inverse=True)
        sums = np.bincount(pieces, weights * self._misfits[facets] / lengths)
        return float((sums / np.bincount(pieces, weights)).max())

    @cached_property
    def _curvatures(self) -> np.ndarray:
        """For each facet, about the largest curvature of its edges."""
        squares = (np.diff(self._ends, axis=1) ** 2).sum(axis=(1, 2))
        curvatures = 2 * np.linalg.norm(self._bulges, axis=2).max(axis=1) / squares
        return curvatures[self._edges_of].max(axis=1)

    def _gaps(self, facets: np.ndarray) -> np.ndarray:
        """Return the distance from each of these facets to the wall opposite, up to a diameter."""
        mesh = self.mesh
        labels = mesh.facet_labels.ravel()[mesh.find(self.facets[facets])]
        cells, opposite = np.isin(mesh.facet_labels, labels).nonzero()  # a plate has two faces
        order = labels.argsort()
        which = order[np.searchsorted(labels[order], mesh.facet_labels[cells, opposite])]
        starts = self._corners[facets[which]].mean(axis=1).T
        reach = np.minimum(2 / self._curvatures[facets[which]], np.ptp(mesh.points))
        walker = Walker(mesh, walls=self.facets)
        ends = starts - reach * unit_normals(mesh, cells, opposite).T
        arrival = walker.walk(walker.places(cells, starts), ends, lambda hit, *_: hit >= 0)
        gaps, ways = np.full(len(facets), np.inf), arrival.places.points - arrival.shifts - starts
        np.minimum.at(gaps, which, np.linalg.norm(ways, axis=0))
        return gaps

    def _creases(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges that bound smooth pieces, with a label for the pieces at each."""
        count, pieces = len(self._ends), np.repeat(self._pieces.numbers, 3)
        lowest, highest = np.full(count, len(pieces)), np.zeros(count, dtype=np.int64)
        np.minimum.at(lowest, self._edges_of.ravel(), pieces)
        np.maximum.at(highest, self._edges_of.ravel(), pieces)
        # The edges opposite the corners are the pairs of corners in reverse.
        creases = np.setdiff1d(np.arange(count), self._edges_of[:, ::-1].flat[self._pieces.joints])
        return creases, label_rows(np.column_stack([lowest, highest])[creases])

    def _find_domed(self) -> np.ndarray:
        """Return the mask of the facets whose own line or plane the wall leaves."""
        if not self._nodes.size:
            return self._pieces.curved
        bulges = self._bulges[self._edges_of]
        if self.mesh.dimension == 2:
            return bulges.any(axis=(1, 2, 3))
        heights = np.abs(np.einsum("fesa,fa->fes", bulges, self._normals)).max(axis=(1, 2))
        return heights > FLAT * np.ptp(self._corners, axis=1).max(axis=1)

    @cached_property
    def _normals(self) -> np.ndarray:
        """A unit normal of each triangle, to either side."""
        return unit(np.cross(*(self._corners[:, 1:] - self._corners[:, :1]).swapaxes(0, 1)))

    def _fit_surfaces(self) -> None:
        """Give the domed triangles their bubbles and misfits, and any bulges that they lack."""
        known = np.full(len(self._ends), bool(self._nodes.size))
        known[self._on_curves] = True
        domed = np.flatnonzero(self._domed)
        points, used = self._points_to_fit(domed, known)
        parts = np.array_split(np.arange(len(domed)), 1 + len(domed) // AT_ONCE)
        fits = [Fit(self._corners[domed[k]], points[k], used[k], degree=4) for k in parts]

        # An inner edge rises along the mean of its two facets' normals, to the mean of their fits.
        edges, normals = self._edges_of[domed], self._normals[domed, None]
        either, directions = np.zeros((2, len(self._ends), 3))
        either[edges] = normals
        np.add.at(
            directions, edges, normals * np.sign(np.vecdot(normals, either[edges]))[..., None]
        )
        directions[edges] = unit(directions[edges])
        samples = np.column_stack([1 - arcs.SAMPLES, arcs.SAMPLES]) @ self._ends
        heights = np.zeros(samples.shape[:2])
        for k, fit in zip(parts, fits, strict=True):
            for edge in edges[k].T:
                np.add.at(heights, edge, fit.distances(samples[edge], directions[edge, None]) / 2)
        self._bulges[~known] = ((heights / SHARES)[..., None] * directions[:, None])[~known]

        for k, fit in zip(parts, fits, strict=True):
            facets, centre = domed[k], np.full((1, 3), 1 / 3)
            rise = fit.distances(self._points_at(facets, centre), normals[k])
            self._bubbles[facets] = rise * self._normals[facets]
            rule, weights = gauss_rule(2, 3)
            rougher = Fit(self._corners[facets], points[k], used[k], degree=3)
            misfits = np.abs(rougher.distances(self._points_at(facets, rule), normals[k])) @ weights
            self._misfits[facets] = np.maximum(self._misfits[facets], misfits)

    def _points_at(self, facets: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """Return the wall's points at the same coordinates [point, corner] of these facets."""
        on_each = np.broadcast_to(barycentric, (len(facets), *barycentric.shape))
        return barycentric @ self._corners[facets] + self.offsets(facets, on_each)

    def _points_to_fit(self, facets: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the vertices, and the midpoints of known edges, around each facet on its piece."""
        midpoints = self._ends.mean(axis=1) + self._bulges[:, 2] / 4
        points, edges = np.concatenate([self.mesh.points, midpoints]), self._edges_of[facets]
        nodes = np.hstack([self.facets[facets], len(self.mesh.points) + edges])
        # A point on a crease gets a number for each piece, so that no fit reaches across.
        codes, numbers = np.unique(
            self._pieces.numbers[facets, None] * len(points) + nodes, return_inverse=True
        )
        numbers[:, 3:][~known[edges]] = -1
        return surrounding_points(points[codes % len(points)], numbers)


def _unless_on_chords(ends: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return the edges' nodes, or none if all lie on the edges and so tell nothing."""
    chords, offsets = ends[:, 1:] - ends[:, :1], nodes - ends[:, :1]
    squares = (chords**2).sum(axis=2, keepdims=True)
    off_chord = offsets - (offsets * chords).sum(axis=2, keepdims=True) / squares * chords
    return nodes if (np.abs(off_chord) > FLAT * np.sqrt(squares)).any() else nodes[:, :0]
