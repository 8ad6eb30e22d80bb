"""Measurements of a field, as products with matrices that are built once."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ergoflow.fem.spaces import NodalSpace
from ergoflow.mesh.simplicial import locate


class Quadrature:
    """The `Quadrature` of solvers/interfaces.py."""

    def __init__(self, space: NodalSpace, pressure: NodalSpace, degree: int) -> None:
        cells, self._space, self._pressure = space.triangulation, space, pressure
        self._barycentric, weights = cells.rule(degree)
        self._maps: dict[int | None, sparse.csr_array] = {}
        self.points = (self._barycentric @ cells.corners).reshape(-1, cells.dimension)
        self._weights = sparse.csr_array(np.outer(cells.volumes, weights).reshape(1, -1))

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        if axis not in self._maps:
            self._maps[axis] = self._space.evaluation(self._barycentric, axis)
        return self._space.apply(self._maps[axis], velocity)

    @cached_property
    def _pressure_map(self) -> sparse.csr_array:
        return self._pressure.evaluation(self._barycentric)

    def pressure(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_map @ pressure

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        axes = range(self._space.components)
        gradient = np.array([self.at_points(velocity, axis) for axis in axes]).swapaxes(1, 2)
        return (gradient + gradient.swapaxes(0, 1)) / 2

    def integrate(self, values: np.ndarray) -> np.ndarray:
        # Sparse, since BLAS could round a lane differently according to its position.
        return (self._weights @ values)[0]


class Measures:
    """The `Space` of solvers/interfaces.py."""

    def __init__(self, velocity: NodalSpace, pressure: NodalSpace, closed: bool) -> None:
        self.velocity, self.pressure, self._closed = velocity, pressure, closed
        self._comm = velocity.triangulation.comm
        self._mass, self._pressure_mass = velocity.local_mass(), pressure.local_mass()
        weights = self._pressure_mass.sum(axis=0)[None]
        self._pressure_mean = sparse.csr_array(weights / self.total(weights.sum(axis=1)))
        self._rules: dict[int, Quadrature] = {}
        self._evaluations: dict[tuple[bytes, bool], sparse.csr_array] = {}

    def total(self, part: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, part)
        return part

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        return self.velocity.apply(self._mass, velocity).reshape(velocity.shape)

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_mass @ pressure

    def gauged(self, pressure: np.ndarray) -> np.ndarray:
        """A closed domain leaves the pressure's constant open, and then its mean is taken off."""
        return pressure - self.total(self._pressure_mean @ pressure) if self._closed else pressure

    def evaluation(self, points: np.ndarray, of_pressure: bool = False) -> sparse.csr_array:
        if (key := (points.tobytes(), of_pressure)) not in self._evaluations:
            space = self.pressure if of_pressure else self.velocity
            build = self._in_one_cell if space.continuous else self._in_all_cells
            self._evaluations[key] = build(space, points).tocsr()
        return self._evaluations[key]

    def _in_one_cell(self, space: NodalSpace, points: np.ndarray) -> sparse.lil_array:
        """Exactly one rank evaluates each point, be it on a vertex, an edge or the wall."""
        cells, barycentric = locate(space.triangulation.corners, points)
        depths = np.array(self._comm.allgather(barycentric.min(axis=1)))
        evaluation = sparse.lil_array((len(points), len(space.nodes)))
        for k in np.flatnonzero(depths.argmax(axis=0) == self._comm.rank):
            values, _ = space.tabulate(barycentric[k : k + 1])
            evaluation[k, space.cell_nodes[cells[k]]] = values[0]
        return evaluation

    def _in_all_cells(self, space: NodalSpace, points: np.ndarray) -> sparse.lil_array:
        """A field that jumps at a point has its mean over the cells that meet there."""
        cells, evaluation = space.triangulation, sparse.lil_array((len(points), len(space.nodes)))
        for k, point in enumerate(points):
            barycentric = np.einsum("cia,ca->ci", cells.gradients, point - cells.corners[:, 0])
            barycentric[:, 0] += 1
            depths = barycentric.min(axis=1)
            deepest = max(self._comm.allgather(depths.max()))
            around = np.flatnonzero(depths >= deepest - 1e-9)
            count = self._comm.allreduce(len(around))
            for cell in around:
                values, _ = space.tabulate(barycentric[cell : cell + 1])
                for node, value in zip(space.cell_nodes[cell], values[0], strict=True):
                    evaluation[k, node] += value / count
        return evaluation

    def quadrature(self, degree: int) -> Quadrature:
        if degree not in self._rules:
            self._rules[degree] = Quadrature(self.velocity, self.pressure, degree)
        return self._rules[degree]
