"""A job's mesh in Firedrake, spread over a group of ranks."""

import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex
from firedrake import mesh as firedrake_mesh
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import KDTree

from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, volumes

# Without an overlap, a rank's unknowns are exactly those of its own cells.
DISTRIBUTION = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}


def _sort_corners(topology: firedrake_mesh.MeshTopology, points: np.ndarray) -> None:
    """Order a cell's corners as the job's mesh does, where Firedrake would follow the partition.

    Quadrature rules on tetrahedra are not symmetric, so the order decides where their points lie.
    """
    plex = topology.topology_dm
    _, numbers = KDTree(points).query(plex.getCoordinatesLocal().array_r.reshape(-1, 3))
    section = PETSc.Section().create(comm=plex.comm)
    section.setChart(*plex.getChart())
    for vertex, number in zip(range(*plex.getDepthStratum(0)), numbers.tolist(), strict=True):
        section.setDof(vertex, 1)
        section.setOffset(vertex, number)
    entities = np.array([4, 6, 4, 1], dtype=PETSc.IntType)
    cells = topology._cell_numbering
    topology.cell_closure = dmcommon.closure_ordering(plex, section, cells, entities)


class Triangulation:
    """The arrays describe this rank's cells, with their corners in Firedrake's order."""

    def __init__(self, mesh: Mesh, comm: MPI.Comm) -> None:
        self.comm, self.dimension = comm, mesh.dimension
        plex = firedrake_mesh.plex_from_cell_list(mesh.dimension, mesh.cells, mesh.points, comm)
        if mesh.dimension == 2:
            self.mesh = fd.Mesh(plex, comm=comm, distribution_parameters=DISTRIBUTION)
        else:
            topology = firedrake_mesh.MeshTopology(
                plex, name="topology", reorder=True, distribution_parameters=DISTRIBUTION, comm=comm
            )
            _sort_corners(topology, mesh.points)
            self.mesh = firedrake_mesh.make_mesh_from_mesh_topology(topology, "mesh")
        coordinates = self.mesh.coordinates
        self.corners = coordinates.dat.data_ro_with_halos[coordinates.cell_node_map().values]
        self.volumes = volumes(self.corners)
        self.gradients = barycentric_gradients(self.corners)
        # Each cell's number in the job's mesh.
        _, self.cells = KDTree(mesh.corners.mean(axis=1)).query(self.corners.mean(axis=1))
        self._job_mesh = mesh

    def own_facets(self, marked: np.ndarray) -> np.ndarray:
        """A mask over the job's [cell, opposite corner], for these cells and their corners."""
        offsets = self.corners[:, :, None] - self._job_mesh.corners[self.cells][:, None]
        return marked[self.cells[:, None], np.abs(offsets).sum(axis=3).argmin(axis=2)]

    def indicator(self, marked: np.ndarray) -> fd.Function:
        """The function on the facets that is 1 on those of such a mask, and 0 on the others."""
        space = fd.FunctionSpace(self.mesh, "HDiv Trace", 0)
        function = fd.Function(space)
        function.dat.data_with_halos[space.cell_node_map().values] = self.own_facets(marked)
        return function

    def rule(self, degree: int, on_facet: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Firedrake's default rule: barycentric points, and weights that sum to one."""
        rule = create_quadrature(
            ufc_simplex(self.dimension - 1 if on_facet else self.dimension), degree
        )
        points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
        return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()
