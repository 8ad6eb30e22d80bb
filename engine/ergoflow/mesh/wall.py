"""The true wall of a mesh from a file, of which the mesh's facets are only a polygon.

The wall is reconstructed as an *offset* from each facet, which is a polynomial in the facet's
barycentric coordinates λ. The edge from corner i to corner j adds λ_i λ_j times its bulge (see
`outline.py`), and a triangle adds the bubble 27 λ₀ λ₁ λ₂ times a vector. So the wall passes through
the vertices, and has no gaps between the facets.

A file of order 2 or more gives the bulges by its nodes on the edges. Otherwise they come from the
neighbouring vertices on the same curve or surface of the geometry.
"""

from functools import cached_property

import numpy as np

from ergoflow.mesh.locating import Walker, nearest_on_facets
from ergoflow.mesh.outline import SAMPLES, Outline, normals_of
from ergoflow.mesh.pieces import unit
from ergoflow.mesh.simplicial import gauss_rule, unit_normals

# This turns a bulge's samples into its coefficients, as a polynomial in λ_j − λ_i.
TO_POLYNOMIAL = np.linalg.inv(np.vander(2 * SAMPLES - 1))
SHARES = SAMPLES * (1 - SAMPLES)  # the offset at each sample, as a share of the bulge
AT_ONCE = 2048  # triangles are fitted so many at a time, which bounds the memory
LEAST_ERROR = 1e-6  # even a circle is only held as a polynomial over each edge
NEARNESS = 0.01  # a point this share of a curved facet's size behind the wall counts as on it
NEIGHBOURS = 32  # the most points that one fit uses
EQUILATERAL = np.array([[-0.5, -(12**-0.5)], [0.5, -(12**-0.5)], [0, 3**-0.5]])
USUAL_SIZE = 0.2  # of a higher term's coefficient, in the triangle's own scale
LEAST_MISFIT = 1e-6


class Wall:
    """A wall is the reconstruction of the curves and surfaces that an outline was meshed from."""

    def __init__(self, outline: Outline) -> None:
        self.outline, self.mesh, self._corners = outline, outline.mesh, outline.corners
        self._bulges, self._bubbles = outline.bulges.copy(), np.zeros(outline.facets.shape)
        # A facet's misfit is its mean distance from another reconstruction.
        differences = np.linalg.norm(outline.bulges - outline.other_bulges, axis=2) * SHARES
        of_edges = np.zeros(len(differences))
        of_edges[outline.on_curves] = differences[outline.on_curves].mean(axis=1)
        self._misfits = of_edges[outline.edges_of].max(axis=1)
        if self.mesh.dimension == 3 and outline.domed.any():
            self._fit_surfaces()

    def offsets(self, facets: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
        """Return the way from points on these facets [facet, point, corner] to the wall."""
        offsets = 27 * barycentric.prod(axis=2, keepdims=True) * self._bubbles[facets, None]
        for (i, j), edges in zip(self.outline.pairs, self.outline.edges_of[facets].T, strict=True):
            one, other = barycentric[..., i, None], barycentric[..., j, None]
            powers = (other - one) ** np.arange(len(TO_POLYNOMIAL))[::-1]
            offsets += one * other * (powers @ TO_POLYNOMIAL @ self._bulges[edges])
        return offsets

    def reaches(self, point: np.ndarray) -> bool:
        """Return whether a point outside the mesh lies between it and the wall, or on the wall."""
        if np.abs(point).max() > 1e100:  # its distance could not be squared
            return False
        facets, barycentric, ways = nearest_on_facets(self._corners, point)
        distances = np.linalg.norm(ways, axis=1)
        offsets = self.offsets(facets, barycentric[:, None])[:, 0]
        outward = (offsets * ways).sum(axis=1).clip(min=0) / distances
        sizes = np.linalg.norm(np.ptp(self._corners[facets], axis=1), axis=1)
        margins = NEARNESS * sizes * (self._curvatures[facets] > 0) + 3 * self._misfits[facets]
        return bool((distances <= outward + margins).any())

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
        _, pieces = np.unique(self.outline.pieces.numbers[facets], return_inverse=True)
        sums = np.bincount(pieces, weights * self._misfits[facets] / lengths)
        return max(float((sums / np.bincount(pieces, weights)).max()), LEAST_ERROR)

    @cached_property
    def _curvatures(self) -> np.ndarray:
        """For each facet, about the largest curvature of its edges."""
        squares = (np.diff(self.outline.ends, axis=1) ** 2).sum(axis=(1, 2))
        curvatures = 2 * np.linalg.norm(self._bulges, axis=2).max(axis=1) / squares
        return curvatures[self.outline.edges_of].max(axis=1)

    def _gaps(self, facets: np.ndarray) -> np.ndarray:
        """Return the distance from each of these facets to the wall opposite, up to a diameter."""
        mesh = self.mesh
        labels = mesh.facet_labels.ravel()[mesh.find(self.outline.facets[facets])]
        cells, opposite = np.isin(mesh.facet_labels, labels).nonzero()  # a plate has two faces
        order = labels.argsort()
        which = order[np.searchsorted(labels[order], mesh.facet_labels[cells, opposite])]
        starts = self._corners[facets[which]].mean(axis=1).T
        reach = np.minimum(2 / self._curvatures[facets[which]], np.ptp(mesh.points))
        walker = Walker(mesh, walls=self.outline.facets)
        ends = starts - reach * unit_normals(mesh, cells, opposite).T
        arrival = walker.walk(walker.places(cells, starts), ends, lambda hit, *_: hit >= 0)
        gaps, ways = np.full(len(facets), np.inf), arrival.places.points - arrival.shifts - starts
        np.minimum.at(gaps, which, np.linalg.norm(ways, axis=0))
        return gaps

    def _fit_surfaces(self) -> None:
        """Give the domed triangles their bubbles and misfits, and any bulges that they lack."""
        known = np.full(len(self.outline.ends), bool(self.outline.nodes.size))
        known[self.outline.on_curves] = True
        domed = np.flatnonzero(self.outline.domed)
        points, used = self._points_to_fit(domed, known)
        parts = np.array_split(np.arange(len(domed)), 1 + len(domed) // AT_ONCE)
        fits = [Fit(self._corners[domed[k]], points[k], used[k], degree=4) for k in parts]

        # An inner edge rises along the mean of its two facets' normals, to the mean of their fits.
        edges, normals = self.outline.edges_of[domed], normals_of(self._corners[domed])[:, None]
        either, directions = np.zeros((2, len(self.outline.ends), 3))
        either[edges] = normals
        np.add.at(
            directions, edges, normals * np.sign((normals * either[edges]).sum(axis=2))[..., None]
        )
        directions[edges] = unit(directions[edges])
        samples = np.column_stack([1 - SAMPLES, SAMPLES]) @ self.outline.ends
        heights = np.zeros(samples.shape[:2])
        for k, fit in zip(parts, fits, strict=True):
            for edge in edges[k].T:
                np.add.at(heights, edge, fit.distances(samples[edge], directions[edge, None]) / 2)
        self._bulges[~known] = ((heights / SHARES)[..., None] * directions[:, None])[~known]

        for k, fit in zip(parts, fits, strict=True):
            facets, centre = domed[k], np.full((1, 3), 1 / 3)
            rise = fit.distances(self._points_at(facets, centre), normals[k])
            self._bubbles[facets] = rise * normals[k, 0]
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
        midpoints = self.outline.ends.mean(axis=1) + self._bulges[:, 2] / 4
        points, edges = np.concatenate([self.mesh.points, midpoints]), self.outline.edges_of[facets]
        nodes = np.hstack([self.outline.facets[facets], len(self.mesh.points) + edges])
        # A point on a crease gets a number for each piece, so that no fit reaches across.
        codes, numbers = np.unique(
            self.outline.pieces.numbers[facets, None] * len(points) + nodes, return_inverse=True
        )
        numbers[:, 3:][~known[edges]] = -1
        return _surrounding_points(points[codes % len(points)], numbers)


def _surrounding_points(points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the points within two rings of triangles around each, as rows of equal length.

    `nodes` [triangle, node] numbers each triangle's points, with its corners first and −1 for none.
    The result is [triangle, point, axis], nearest first, with the mask of the entries that count.
    """
    from scipy import sparse

    triangles, places = np.nonzero(nodes >= 0)
    has = sparse.csr_array((np.ones(len(places)), (triangles, nodes[triangles, places])))
    triangle, point = (has @ (has.T @ (has @ (has.T @ has)))).tocoo().coords
    distances = _Frames(points[nodes[triangle, :3]]).distances(points[point, None])[:, 0]
    # Rounding the distances keeps equal ones in the order of the points.
    order = np.lexsort([point, distances.round(6), triangle])
    triangle, point = triangle[order], point[order]
    rank = np.arange(len(order)) - np.searchsorted(triangle, triangle)
    near, kept = np.full((len(nodes), NEIGHBOURS), -1), rank < NEIGHBOURS
    near[triangle[kept], rank[kept]] = point[kept]
    return points[near], near >= 0


class _Frames:
    """Coordinates on each triangle in which it is equilateral, and its edges have the length 1."""

    def __init__(self, corners: np.ndarray) -> None:
        edges = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        normals = np.cross(edges[:, 0], edges[:, 1])
        areas = np.linalg.norm(normals, axis=1)[:, None, None]
        self.centres, self.normals = corners.mean(axis=1, keepdims=True), unit(normals)[:, None]
        self.axes = EQUILATERAL.T @ (np.cross(self.normals, edges) / areas)
        first = unit(edges[:, :1])
        self.square_axes = np.hstack([first, np.cross(self.normals, first)]) / np.sqrt(areas)
        self.widths = areas[:, 0] / np.linalg.norm(edges, axis=2).max(axis=1, keepdims=True)

    def coordinates(self, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
        return np.einsum("tia,tpa->itp", axes, points - self.centres)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return how far points [triangle, point, axis] are from the centres, in that scale."""
        x, y = self.coordinates(points, self.axes)
        (z,) = self.coordinates(points, self.normals)
        return np.sqrt(x**2 + y**2 + (z / self.widths) ** 2)


class Fit:
    """A fit is the smooth surface over each triangle that best matches the points around it.

    With x and y along the triangle and z across it, the surface is taken to be

        z = a polynomial in x and y of the given degree + (a x + b y + c z) z.

    The last term makes every sphere, cylinder, cone and ellipsoid fit exactly. The fit is by
    weighted least squares. A penalty keeps the higher terms small where the points do not determine
    them.
    """

    def __init__(
        self, corners: np.ndarray, points: np.ndarray, used: np.ndarray, degree: int
    ) -> None:
        self.frames, self.degree = _Frames(corners), degree
        # The first term that the polynomial leaves out grows with this power of the distance.
        weights = used * self.frames.distances(points).clip(min=0.5) ** -(degree + 1.0)
        (heights,) = self.frames.coordinates(points, self.frames.normals)
        typical = np.sqrt((weights * heights**2).sum(axis=1) / weights.sum(axis=1))
        self.scales = np.maximum(typical[:, None], 1e-9 * self.frames.widths)
        # The surface must pass through the corners.
        weighted = np.hstack([1e3 * self._terms(corners), weights[..., None] * self._terms(points)])
        count = weighted.shape[2] - 1
        self.coefficients, misfit = np.zeros((len(corners), count)), np.full(len(corners), 0.01)
        # The penalty is in proportion to the misfit, so it all but vanishes if a quadric fits.
        for _ in range(3):
            penalties = np.zeros((len(corners), count))
            penalties[:, 3:6] = 30 * LEAST_MISFIT  # no curvature where the points show none
            penalties[:, 6:9] = misfit[:, None] / USUAL_SIZE
            penalties[:, 9:] = np.maximum(misfit[:, None] / USUAL_SIZE, 1e-3)
            rows = np.hstack([weighted, penalties[..., None] * np.eye(count, count + 1)])
            r = np.linalg.qr(rows, mode="r")
            self.coefficients = np.linalg.solve(r[:, :count, :count], r[:, :count, count:])
            residuals = weighted[..., :count] @ self.coefficients - weighted[..., count:]
            misfit = np.sqrt((residuals**2).sum(axis=(1, 2)) / used.sum(axis=1)) + LEAST_MISFIT

    def _terms(self, points: np.ndarray) -> np.ndarray:
        """Return the terms of the equation's right side and then z, as [triangle, point, term]."""
        frames = self.frames
        x, y = frames.coordinates(points, frames.axes)
        z = frames.coordinates(points, frames.normals)[0] / self.scales
        # On a stretched triangle only true right angles tell which direction is straight.
        u, v = frames.coordinates(points, frames.square_axes)
        terms = [np.ones_like(x), x, y, u * u, 2**0.5 * u * v, v * v, x * z, y * z, z * z]
        terms += [x**k * y ** (n - k) for n in range(3, self.degree + 1) for k in range(n + 1)]
        return np.stack([*terms, z], axis=2)

    def distances(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return how far points [triangle, point, axis] are from the fit, in these directions."""

        def misfit(distances: np.ndarray) -> np.ndarray:
            terms = self._terms(points + distances[..., None] * directions)
            return (terms[..., :-1] @ self.coefficients)[..., 0] - terms[..., -1]

        distances, step = np.zeros(points.shape[:2]), 1e-4 * self.scales
        # Newton's method. The slope is that of z alone, unless the surface is steep.
        plain = -(directions * self.frames.normals).sum(axis=2) / self.scales
        for _ in range(4):
            here = misfit(distances)
            slopes = (misfit(distances + step) - here) / step
            distances -= here / (plain * (slopes / plain).clip(min=0.3))
        return distances
