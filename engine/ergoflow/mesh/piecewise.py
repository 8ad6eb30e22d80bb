"""Evaluate a nodal field and its gradient at points that move, each in its own lane."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ergoflow.mesh.nodes import Nodes, lattice
from ergoflow.mesh.walking import Places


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
