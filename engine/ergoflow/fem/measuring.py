"""The means by which observers measure a field: norms, values at points, and integrals.

Firedrake's `assemble` takes over a millisecond however small the form. So every measurement is a
product with a sparse matrix that is built once. The two classes implement `Space` and `Quadrature`
of solvers/interfaces.py, where their methods are described.
"""

from functools import cache, partial

import numpy as np
from mpi4py import MPI
from scipy import sparse

from ergoflow.fem.spaces import NodalSpace
from ergoflow.mesh.locating import ROUNDING, Locator
from ergoflow.mesh.simplicial import Mesh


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

    def whole(self, velocity: np.ndarray) -> np.ndarray:
        space = self.velocity
        whole = np.zeros((space.size, velocity.shape[1]))
        whole[space.index[: space.owned]] = velocity[: space.owned]
        return self.total(whole)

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
            self._evaluations[key] = self._evaluation(space, points)
        return self._evaluations[key]

    def _evaluation(self, space: NodalSpace, points: np.ndarray) -> sparse.csr_array:
        """Return the matrix that gives this rank's part of a field's values at these points."""
        corners = space.triangulation.corners
        numbers = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
        own_cells = Mesh(np.concatenate(corners), numbers)
        of_point, cells, barycentric = Locator(own_cells).candidates(points)
        depths, own_deepest = barycentric.min(axis=1), np.full(len(points), -np.inf)
        np.maximum.at(own_deepest, of_point, depths)
        deepest = np.array(self._comm.allgather(own_deepest))  # [rank, point]
        if space.continuous:  # one cell of one rank takes each point, even on an edge
            ranked = np.lexsort([cells, -depths])
            found, first = np.unique(of_point[ranked], return_index=True)
            taken = ranked[first][deepest.argmax(axis=0)[found] == self._comm.rank]
        else:  # a field that jumps is taken as its mean over the cells that meet at the point
            taken = np.flatnonzero(depths >= deepest.max(axis=0)[of_point] - ROUNDING)
        counts = self.total(np.bincount(of_point[taken], minlength=len(points)))
        evaluation = sparse.lil_array((len(points), len(space.nodes)))
        for candidate in taken[cells[taken].argsort()]:
            k, (values, _) = of_point[candidate], space.tabulate(barycentric[[candidate]])
            for node, value in zip(space.cell_nodes[cells[candidate]], values[0], strict=True):
                evaluation[k, node] += value / counts[k]
        return evaluation.tocsr()


class CellQuadrature:
    """The `Quadrature` of one degree, on this rank's cells."""

    def __init__(self, space: NodalSpace, pressure: NodalSpace, degree: int) -> None:
        cells, self._space = space.triangulation, space
        barycentric, weights = cells.rule(degree)
        self._evaluation = cache(partial(space.evaluation, barycentric))
        self._pressure_evaluation = cache(partial(pressure.evaluation, barycentric))
        self.points = (barycentric @ cells.corners).reshape(-1, cells.dimension)
        self._weights = sparse.csr_array(np.outer(cells.volumes, weights).reshape(1, -1))

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        return self._space.apply(self._evaluation(axis), velocity)

    def pressure(self, pressure: np.ndarray) -> np.ndarray:
        return self._pressure_evaluation() @ pressure

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        axes = range(self._space.components)
        gradient = np.array([self.at_points(velocity, axis) for axis in axes]).swapaxes(1, 2)
        return (gradient + gradient.swapaxes(0, 1)) / 2

    def integrate(self, values: np.ndarray) -> np.ndarray:
        # The weights are sparse because BLAS's rounding can depend on a lane's position.
        return (self._weights @ values)[0]
