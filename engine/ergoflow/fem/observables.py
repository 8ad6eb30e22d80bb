"""Measurements of a field, as products with matrices that are built once."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ergoflow.fem.discretisation import Discretisation
from ergoflow.mesh.simplicial import locate
from ergoflow.sampling.trajectory import inner


class Quadrature:
    """The velocity and its derivatives at the points of a rule, as [point, component, lane]."""

    def __init__(self, discretisation: Discretisation, degree: int) -> None:
        cells, self._space = discretisation.triangulation, discretisation.velocity
        self._barycentric, weights = cells.rule(degree)
        self._maps: dict[int | None, sparse.csr_array] = {}
        self.points = (self._barycentric @ cells.corners).reshape(-1, cells.dimension)
        self.weights = np.outer(cells.volumes, weights).reshape(-1, 1)

    def _map(self, axis: int | None) -> sparse.csr_array:
        if axis not in self._maps:
            self._maps[axis] = self._space.evaluation(self._barycentric, axis)
        return self._maps[axis]

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        return self._space.apply(self._map(axis), velocity)

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        """[i, j, point, lane]"""
        axes = range(self._space.components)
        gradient = np.array([self.at_points(velocity, axis) for axis in axes]).swapaxes(1, 2)
        return (gradient + gradient.swapaxes(0, 1)) / 2

    def integrate(self, values: np.ndarray) -> np.ndarray:
        return inner(np.broadcast_to(self.weights, values.shape), values)


class Observables:
    """The `Space` of sampling/stepper.py."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation, self._comm = discretisation, discretisation.comm
        self.velocity, self.pressure = discretisation.velocity, discretisation.pressure
        self._rules: dict[int, Quadrature] = {}
        self._mass = self.velocity.local_mass()

    def evaluation(self, points: np.ndarray) -> sparse.csr_array:
        """Exactly one rank evaluates each probe, be it on a vertex, an edge or the wall."""
        cells, barycentric = locate(self._discretisation.triangulation.corners, points)
        depths = np.array(self._comm.allgather(barycentric.min(axis=1)))
        evaluation = sparse.lil_array((len(points), len(self.velocity.nodes)))
        for k in np.flatnonzero(depths.argmax(axis=0) == self._comm.rank):
            values, _ = self.velocity.tabulate(barycentric[k : k + 1])
            evaluation[k, self.velocity.cell_nodes[cells[k]]] = values[0]
        return evaluation.tocsr()

    @cached_property
    def _pressure_mass(self) -> sparse.csr_array:
        return self.pressure.local_mass()

    def quadrature(self, degree: int) -> Quadrature:
        if degree not in self._rules:
            self._rules[degree] = Quadrature(self._discretisation, degree)
        return self._rules[degree]

    def total(self, part: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, part)
        return part

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        return self.velocity.apply(self._mass, velocity).reshape(velocity.shape)

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_mass @ pressure
