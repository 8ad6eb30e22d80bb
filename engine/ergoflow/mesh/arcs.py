"""Reconstruct a curve over each of its edges, from further points of the curve.

An edge's two ends and any further point define a circle. The curvatures of these circles are
interpolated along the curve. That is Newton's form of polynomial interpolation with circles in
place of parabolas: it has the same order, and it is exact for a circle however few its edges.

The result is an edge's *bulge* q. At the share x of the edge, the curve lies x (1 − x) q(x) off the
edge. It is given at the `SAMPLES`, as [edge, sample, axis].
"""

import numpy as np

from ergoflow.mesh.pieces import CORNER, FLAT

SAMPLES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2  # Chebyshev's points; the third is ½


def bulges(ends: np.ndarray, nodes: np.ndarray, joints: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the bulges of edges, and those by a rule of another order for comparison.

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
