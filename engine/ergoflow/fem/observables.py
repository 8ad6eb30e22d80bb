"""Measurements of a field, as products with matrices that are built once."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ergoflow.fem.discretisation import Discretisation
from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.job.schema import Case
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
        self._integrands = discretisation.job.settings.observe.integrals
        self._mass = self.velocity.local_mass()
        self._probes = self._probe_map(np.array(discretisation.job.settings.observe.probes))

    def _probe_map(self, points: np.ndarray) -> sparse.csr_array:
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

    @cached_property
    def _stress_rule(self) -> Quadrature:
        return Quadrature(self._discretisation, self._discretisation.job.quadrature_degree)

    @cached_property
    def _integral_rule(self) -> Quadrature:
        return Quadrature(self._discretisation, 2 * self.velocity.degree + 2)

    def total(self, part: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, part)
        return part

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        return self.velocity.apply(self._mass, velocity).reshape(velocity.shape)

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_mass @ pressure

    def probes(self, velocity: np.ndarray) -> np.ndarray:
        return self.velocity.apply(self._probes, velocity).reshape(-1, velocity.shape[1])

    def integrals(self, velocity: np.ndarray) -> np.ndarray:
        if not self._integrands:
            return np.zeros((0, velocity.shape[1]))
        rule = self._integral_rule
        needed = {name for integrand in self._integrands.values() for name in integrand.variables}
        values = dict(zip(COORDINATES, rule.points.T[..., None], strict=False))
        for axis in (None, *range(self.velocity.components)):
            names = [u if axis is None else f"d{u}_d{COORDINATES[axis]}" for u in VELOCITIES]
            if needed.intersection(names):
                values.update(
                    zip(names, rule.at_points(velocity, axis).swapaxes(0, 1), strict=False)
                )
        shape = len(rule.points), velocity.shape[1]
        integrands = (np.broadcast_to(f(values), shape) for f in self._integrands.values())
        return np.array([rule.integrate(integrand) for integrand in integrands])

    def natural_distance(self, case: Case, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        rule, natural = self._stress_rule, self._discretisation.rheology(case).natural
        gap = natural(rule.strain(one)) - natural(rule.strain(other))
        return rule.integrate((gap * gap).sum(axis=(0, 1)))
