"""Evaluate a nodal field and its gradient at points that move, each in its own lane.

Carry particles along a field by the classical Runge–Kutta method, each at its own pace.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ergoflow.mesh.locating import Passes, Places, Walker, times
from ergoflow.mesh.nodes import Nodes, lattice


def _exponents(variables: int, degree: int) -> list[tuple[int, ...]]:
    """Those of the monomials up to a degree, in the order in which `_horner` takes them."""
    if not variables:
        return [()]
    powers = range(degree, -1, -1)
    return [(n, *rest) for n in powers for rest in _exponents(variables - 1, degree - n)]


def _multiply_add(a: Any, x: np.ndarray, b: Any) -> Any:
    """a x + b, where None stands for zero."""
    if a is None:
        return b
    product = a * x
    product += b
    return product


def _horner(
    coefficients: Iterator[np.ndarray], x: np.ndarray, degree: int
) -> tuple[Any, list[Any]]:
    """A polynomial in the variables x, and its derivative along each."""
    if not len(x):
        return next(coefficients), []
    value, slopes = _horner(coefficients, x[1:], 0)
    slope = None
    for rest in range(1, degree + 1):
        part, parts = _horner(coefficients, x[1:], rest)
        slope, value = _multiply_add(slope, x[0], value), _multiply_add(value, x[0], part)
        slopes = [_multiply_add(a, x[0], b) for a, b in zip(slopes, parts, strict=True)]
    return value, [slope, *slopes]


class Monomials:
    """A space's functions as polynomials in each cell's local coordinates."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, dimension = nodes, nodes.points.shape[1]
        points = lattice(dimension, nodes.degree) / nodes.degree
        values = np.prod(
            points[:, None, 1:] ** np.array(_exponents(dimension, nodes.degree)), axis=2
        )
        # Sparse, since BLAS could round a lane differently according to its position.
        self.conversion = sparse.csr_array(np.linalg.solve(values, nodes.basis(points)))


class Piecewise:
    """A vector field in each lane, from its values as [node and component, lane]."""

    def __init__(self, space: Monomials, values: np.ndarray) -> None:
        nodes, self._lanes = space.nodes, values.shape[1]
        self._degree, dimension = nodes.degree, nodes.points.shape[1]
        by_cell = values.reshape(len(nodes), dimension, -1)[nodes.cells.T].swapaxes(1, 2)
        table = space.conversion @ by_cell.reshape(len(by_cell), -1)
        self._table = table.reshape(len(table), dimension, -1)  # [monomial, component, cell, lane]

    def __call__(self, places: Places, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its values [component, point], and its gradient [component, axis, point]."""
        entries = places.cells * self._lanes + lanes
        coefficients = (rows.take(entries, 1) for rows in self._table)
        value, slopes = _horner(coefficients, places.local, self._degree)
        gradient = slopes[0][:, None] * places.slopes[0]
        for slope, of_coordinate in zip(slopes[1:], places.slopes[1:], strict=True):
            gradient += slope[:, None] * of_coordinate
        return value, gradient


TURN = 0.3  # the most that |∇u| times a substep may be
MOST_SUBSTEPS = 10_000


class Cloud(NamedTuple):
    """Particles, which change in place. Arrays end in one axis for [particle, lane]."""

    cells: np.ndarray
    points: np.ndarray
    origins: np.ndarray  # X₀, which moves with X through periodic sides
    deformations: np.ndarray  # ∂X/∂X₀, up to a factor
    left: np.ndarray  # nonzero once a particle has left the domain


def _product(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Of matrices that are [i, j, point]."""
    product = A[:, 0, None] * B[0]
    for k in range(1, len(B)):
        product += A[:, k, None] * B[k]
    return product


def _pace(places: Places, u: np.ndarray, gradient: np.ndarray, span: float) -> np.ndarray:
    """How many substeps a unit of time needs here."""
    crossing = np.abs(times(places.slopes, u)).max(axis=0)
    squares = (gradient * gradient).reshape(-1, len(crossing))
    return np.maximum(np.sqrt(sum(squares)) / TURN, crossing / span)


def carry(
    walker: Walker,
    field: Piecewise,
    cloud: Cloud,
    moving: np.ndarray,
    span: float,
    passes: Callable[[np.ndarray], Passes],
) -> np.ndarray:
    """Solve dX/ds = field(X) from s = 0 to 1 in the lanes of a mask.

    A substep is at most `span` cells long, and `passes` takes the lane of each point.
    Gives the lanes whose field is too fast to follow.
    """
    on = np.flatnonzero((cloud.left.reshape(-1, len(moving)) == 0) & moving)
    remaining, too_fast = np.ones(len(on)), np.zeros(len(moving), dtype=bool)
    while len(on):
        lanes, F = on % len(moving), cloud.deformations.take(on, 2)
        start = walker.places(cloud.cells[on].astype(np.int64), cloud.points.take(on, 1))
        u, gradient = field(start, lanes)
        count = np.ceil(remaining * _pace(start, u, gradient, span)).clip(min=1)
        if not (count <= MOST_SUBSTEPS).all():
            too_fast[lanes[~(count <= MOST_SUBSTEPS)]] = True
            on, remaining = on[~too_fast[lanes]], remaining[~too_fast[lanes]]
            continue

        h, rate = remaining / count, _product(gradient, F)
        motion, change = u.copy(), rate.copy()
        for ahead, weight in ((h / 2, 2), (h / 2, 2), (h, 1)):
            u, gradient = field(walker.walk(start, start.points + ahead * u).places, lanes)
            rate = _product(gradient, F + ahead * rate)
            motion += weight * u
            change += weight * rate
        end, shifts, left = walker.walk(start, start.points + h / 6 * motion, passes(lanes))
        # NumPy writes to a slice much faster than to a list of places.
        to = slice(None) if len(on) == len(cloud.left) else on
        cloud.cells[to], cloud.points[:, to], cloud.left[to] = end.cells, end.points, left
        cloud.deformations[..., to] = F + h / 6 * change
        if shifts.any():
            cloud.origins[:, on] += shifts
        going = (count > 1) & ~left
        on, remaining = on[going], (remaining - h)[going]
    return too_fast
