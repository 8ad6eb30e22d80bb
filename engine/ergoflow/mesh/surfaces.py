"""Reconstruct a smooth surface over each of its triangles, by a fit to the points around it.

With x and y along the triangle and z across it, the surface is taken to be

    z = a polynomial in x and y + (a x + b y + c z) z.

The last term makes every sphere, cylinder, cone and ellipsoid fit exactly. The fit is by weighted
least squares. A penalty keeps the higher terms small where the points do not determine them.
"""

import numpy as np

from ergoflow.mesh.pieces import unit

NEIGHBOURS = 32  # the most points that one fit uses
EQUILATERAL = np.array([[-0.5, -(12**-0.5)], [0.5, -(12**-0.5)], [0, 3**-0.5]])
USUAL_SIZE = 0.2  # of a higher term's coefficient, in the triangle's own scale
LEAST_MISFIT = 1e-6


def surrounding_points(points: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
    """The fitted surface over each triangle, whose polynomial has the given degree."""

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
