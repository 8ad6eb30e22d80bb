"""Carry particles along a finite element field, together with their deformation gradients.

`carry` solves dX/ds = u(X) and dF/ds = ∇u(X) F by the classical Runge–Kutta method. Each particle
takes as many substeps as the field around it needs. particles.py calls it in every time step.

Most of the time goes into evaluating u and ∇u at the particles. So `PolynomialField` first turns
the field into one polynomial for each cell, and then uses Horner's rule.

Each lane, that is each sample of a block, has its own field and its own particles. The arrays here
have all lanes' particles along their last axis, and entry k is in lane k % lanes.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ergoflow.mesh.locating import Passes, Places, Walker, times
from ergoflow.mesh.nodes import Nodes, lattice

MOST_TURN = 0.3  # the most that |∇u| times a substep may be
MOST_SUBSTEPS = 10_000


class ParticleCloud(NamedTuple):
    """A cloud is the particles of all lanes. `carry` changes its arrays in place."""

    cells: np.ndarray  # the cell that each is in
    points: np.ndarray  # X, as [axis, particle]
    origins: np.ndarray  # X₀, which moves with X through periodic sides
    deformations: np.ndarray  # ∂X/∂X₀, up to a factor
    left: np.ndarray  # nonzero once a particle has left the domain


def carry(
    walker: Walker,
    field: "PolynomialField",
    cloud: ParticleCloud,
    moving: np.ndarray,
    span: float,
    passes: Callable[[np.ndarray], Passes],
) -> np.ndarray:
    """Solve dX/ds = field(X) from s = 0 to 1, in the lanes of the mask `moving`.

    A substep is at most `span` cells long. Given the lane of each particle, `passes` returns the
    test of whether one leaves through a boundary facet. The result is the mask of the lanes whose
    field is too fast to follow.
    """
    # These are the particles that have not reached s = 1 yet.
    active = np.flatnonzero((cloud.left.reshape(-1, len(moving)) == 0) & moving)
    remaining, too_fast = np.ones(len(active)), np.zeros(len(moving), dtype=bool)
    while len(active):
        lanes, F = active % len(moving), cloud.deformations.take(active, 2)
        start = walker.places(cloud.cells[active].astype(np.int64), cloud.points.take(active, 1))
        u, gradient = field(start, lanes)
        substeps = np.ceil(remaining * _substep_rate(start, u, gradient, span)).clip(min=1)
        if not (substeps <= MOST_SUBSTEPS).all():
            too_fast[lanes[~(substeps <= MOST_SUBSTEPS)]] = True
            active, remaining = active[~too_fast[lanes]], remaining[~too_fast[lanes]]
            continue

        # `motion` and `change` add up the four stages of X and of F, with their weights.
        h, rate = remaining / substeps, times(gradient[:, :, None], F)
        motion, change = u.copy(), rate.copy()
        for ahead, weight in ((h / 2, 2), (h / 2, 2), (h, 1)):
            u, gradient = field(walker.walk(start, start.points + ahead * u).places, lanes)
            rate = times(gradient[:, :, None], F + ahead * rate)
            motion += weight * u
            change += weight * rate
        end, shifts, left = walker.walk(start, start.points + h / 6 * motion, passes(lanes))
        # NumPy writes to a slice much faster than to a list of places.
        where = slice(None) if len(active) == len(cloud.left) else active
        cloud.cells[where], cloud.points[:, where], cloud.left[where] = end.cells, end.points, left
        cloud.deformations[..., where] = F + h / 6 * change
        if shifts.any():
            cloud.origins[:, active] += shifts
        going = (substeps > 1) & ~left
        active, remaining = active[going], (remaining - h)[going]
    return too_fast


def _substep_rate(places: Places, u: np.ndarray, gradient: np.ndarray, span: float) -> np.ndarray:
    """Return the substeps that a unit of time needs, so that none turns or moves too far."""
    crossing = np.abs(times(places.slopes, u)).max(axis=0)
    squares = (gradient * gradient).reshape(-1, len(crossing))
    return np.maximum(np.sqrt(sum(squares)) / MOST_TURN, crossing / span)


class MonomialBasis:
    """The change from a space's nodal basis to the monomials in a cell's local coordinates."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, dimension = nodes, nodes.points.shape[1]
        points = lattice(dimension, nodes.degree) / nodes.degree
        exponents = np.array(_exponents(dimension, nodes.degree))
        values = np.prod(points[:, None, 1:] ** exponents, axis=2)  # [point, monomial]
        # The matrix is sparse, since BLAS could round each lane differently.
        self.conversion = sparse.csr_array(np.linalg.solve(values, nodes.basis(points)))


class PolynomialField:
    """A vector field in each lane, held as the coefficients of its polynomial in each cell."""

    def __init__(self, basis: MonomialBasis, values: np.ndarray) -> None:
        """Convert the nodal values, which are [unknown, lane] in the mesh's own order."""
        nodes, self._lanes = basis.nodes, values.shape[1]
        self._degree, dimension = nodes.degree, nodes.points.shape[1]
        by_cell = values.reshape(len(nodes), dimension, -1)[nodes.cells.T].swapaxes(1, 2)
        table = basis.conversion @ by_cell.reshape(len(by_cell), -1)
        self._table = table.reshape(len(table), dimension, -1)  # [monomial, component, cell, lane]

    def __call__(self, places: Places, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values [component, point] and the gradient [component, axis, point]."""
        entries = places.cells * self._lanes + lanes
        coefficients = (rows.take(entries, 1) for rows in self._table)
        value, slopes = _horner(coefficients, places.local, self._degree)
        gradient = slopes[0][:, None] * places.slopes[0]
        for slope, of_coordinate in zip(slopes[1:], places.slopes[1:], strict=True):
            gradient += slope[:, None] * of_coordinate
        return value, gradient


def _exponents(variables: int, degree: int) -> list[tuple[int, ...]]:
    """Return the exponents of the monomials up to a degree, in the order that `_horner` takes."""
    if not variables:
        return [()]
    powers = range(degree, -1, -1)
    return [(n, *rest) for n in powers for rest in _exponents(variables - 1, degree - n)]


def _multiply_add(a: Any, x: np.ndarray, b: Any) -> Any:
    """Return a x + b, where None stands for an `a` of zero."""
    if a is None:
        return b
    product = a * x
    product += b
    return product


def _horner(
    coefficients: Iterator[np.ndarray], x: np.ndarray, degree: int
) -> tuple[Any, list[Any]]:
    """Return a polynomial's value at x [variable, point], and its derivative in each variable.

    It is taken as a polynomial in x[0], whose coefficients are polynomials in the other variables.
    """
    if not len(x):
        return next(coefficients), []
    value, slopes = _horner(coefficients, x[1:], 0)
    slope = None
    for rest in range(1, degree + 1):
        part, parts = _horner(coefficients, x[1:], rest)
        slope, value = _multiply_add(slope, x[0], value), _multiply_add(value, x[0], part)
        slopes = [_multiply_add(a, x[0], b) for a, b in zip(slopes, parts, strict=True)]
    return value, [slope, *slopes]
