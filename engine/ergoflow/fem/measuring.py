"""The means by which observers measure a field: norms, values at points, and integrals.

Firedrake's `assemble` takes over a millisecond however small the form. So every measurement is a
product with a sparse matrix that is built once. The two classes implement `Space` and `Quadrature`
of solvers/interfaces.py, where their methods are described.
"""

from functools import cache, cached_property, partial

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ergoflow.fem.spaces import NodalSpace
from ergoflow.mesh.simplicial import locate


class Measures:
    """The `Space` of one mesh and element. `closed` says that the domain has no open side."""

    def __init__(self, velocity: NodalSpace, pressure: NodalSpace, closed: bool) -> None:
        self.velocity, self.pressure, self._closed = velocity, pressure, closed
        self._comm = velocity.triangulation.comm
        self._mass, self._pressure_mass = velocity.local_mass(), pressure.local_mass()
        weights = self._pressure_mass.sum(axis=0)[None]
        self._pressure_mean = sparse.csr_array(weights / self.total(weights.sum(axis=1)))
        self._evaluations: dict[tuple[bytes, bool], sparse.csr_array] = {}
        self.quadrature = cache(partial(CellQuadrature, velocity, pressure))

    def total(self, part: np.ndarray) -> np.ndarray:
        if self._comm.size > 1:
            self._comm.Allreduce(MPI.IN_PLACE, part)
        return part

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        return self.velocity.apply(self._mass, velocity).reshape(velocity.shape)

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_mass @ pressure

    def normalised_pressure(self, pressure: np.ndarray) -> np.ndarray:
        """Take off the pressure's mean if the domain is closed, which leaves its constant open."""
        return pressure - self.total(self._pressure_mean @ pressure) if self._closed else pressure

    def evaluation(self, points: np.ndarray, of_pressure: bool = False) -> sparse.csr_array:
        if (key := (points.tobytes(), of_pressure)) not in self._evaluations:
            space = self.pressure if of_pressure else self.velocity
            build = self._in_one_cell if space.continuous else self._in_all_cells
            self._evaluations[key] = build(space, points).tocsr()
        return self._evaluations[key]

    def _in_one_cell(self, space: NodalSpace, points: np.ndarray) -> sparse.lil_array:
        """Evaluate a continuous field. One rank alone takes each point, even on an edge."""
        cells, barycentric = locate(space.triangulation.corners, points)
        depths = np.array(self._comm.allgather(barycentric.min(axis=1)))
        evaluation = sparse.lil_array((len(points), len(space.nodes)))
        for k in np.flatnonzero(depths.argmax(axis=0) == self._comm.rank):
            values, _ = space.tabulate(barycentric[k : k + 1])
            evaluation[k, space.cell_nodes[cells[k]]] = values[0]
        return evaluation

    def _in_all_cells(self, space: NodalSpace, points: np.ndarray) -> sparse.lil_array:
        """Evaluate a field that jumps, as its mean over the cells that meet at each point."""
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


class CellQuadrature:
    """The `Quadrature` of one degree, on this rank's cells."""

    def __init__(self, space: NodalSpace, pressure: NodalSpace, degree: int) -> None:
        cells, self._space, self._pressure = space.triangulation, space, pressure
        self._barycentric, weights = cells.rule(degree)
        self._evaluation = cache(partial(space.evaluation, self._barycentric))
        self.points = (self._barycentric @ cells.corners).reshape(-1, cells.dimension)
        self._weights = sparse.csr_array(np.outer(cells.volumes, weights).reshape(1, -1))

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        return self._space.apply(self._evaluation(axis), velocity)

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
        # The weights are sparse because BLAS's rounding can depend on a lane's position.
        return (self._weights @ values)[0]
