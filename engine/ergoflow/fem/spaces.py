"""A job's mesh and function spaces in Firedrake, and the assembly of forms into SciPy's matrices.

Firedrake spreads a mesh over a group of ranks and renumbers it, differently in each group. Results
and checkpoints use the job's own numbering. `Triangulation` ties Firedrake's cells to the job's,
and `NodalSpace` does the same for the nodes.

Each node is owned by one rank. A rank also holds copies of the other nodes that its cells touch.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import finat.ufl
import firedrake as fd
import numpy as np
from FIAT import create_quadrature, ufc_simplex
from firedrake import mesh as firedrake_mesh
from firedrake.assemble import get_assembler
from firedrake.cython import dmcommon
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util import pkl5
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop
from scipy import linalg, sparse
from scipy.spatial import KDTree
from ufl import Form

from ergoflow.mesh.nodes import Nodes, Polynomials
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, volumes

# Without an overlap, a rank's unknowns are exactly those of its own cells.
DISTRIBUTION = {"overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}


class Triangulation:
    """This rank's cells of a job's mesh. Their corners are in Firedrake's order."""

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
        self.gradients = barycentric_gradients(self.corners)  # [cell, corner, axis]
        # This finds each cell's number in the job's mesh.
        _, self.cells = KDTree(mesh.corners.mean(axis=1)).query(self.corners.mean(axis=1))
        self._job_mesh = mesh

    def own_facets(self, marked: np.ndarray) -> np.ndarray:
        """Return this rank's part of a mask of facets, as [cell, opposite corner].

        The mask that is given has the job's cells, and the job's order of corners.
        """
        offsets = self.corners[:, :, None] - self._job_mesh.corners[self.cells][:, None]
        return marked[self.cells[:, None], np.abs(offsets).sum(axis=3).argmin(axis=2)]

    def indicator(self, marked: np.ndarray) -> fd.Function:
        """Return the function on the facets that is 1 where such a mask is true, and else 0."""
        space = fd.FunctionSpace(self.mesh, "HDiv Trace", 0)
        function = fd.Function(space)
        function.dat.data_with_halos[space.cell_node_map().values] = self.own_facets(marked)
        return function

    def rule(self, degree: int, on_facet: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return Firedrake's quadrature rule: barycentric points, and weights that sum to one."""
        simplex = ufc_simplex(self.dimension - 1 if on_facet else self.dimension)
        rule = create_quadrature(simplex, degree)
        points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
        return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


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
    entities = np.array([4, 6, 4, 1], dtype=PETSc.IntType)  # vertices, edges, faces, cell
    cells = topology._cell_numbering
    topology.cell_closure = dmcommon.closure_ordering(plex, section, cells, entities)


def _element(triangulation: Triangulation, polynomials: Polynomials) -> finat.ufl.FiniteElementBase:
    """Return the scalar element that has these polynomials, with a nodal basis."""
    cell, family = triangulation.mesh.ufl_cell(), "CG" if polynomials.continuous else "DG"
    if polynomials.on_facets:
        return fd.FiniteElement("CR", cell, 1, variant="point")
    element = fd.FiniteElement(family, cell, polynomials.degree, variant="equispaced")
    if polynomials.bubble:
        bubble = fd.FiniteElement("Bubble", cell, triangulation.dimension + 1)
        return finat.ufl.NodalEnrichedElement(element, bubble)
    return element


class NodalSpace:
    """A Firedrake function space whose nodes are tied to the job's.

    A field is an array [value, lane], with one lane for each sample. Its values go node by node,
    and within a node by component. The first `owned` of them belong to this rank. `nodes` and
    `index` give the job's number of each node and each value, and `size` counts the values of all
    ranks.
    """

    def __init__(
        self, triangulation: Triangulation, polynomials: Polynomials, nodes: Nodes, components: int
    ) -> None:
        self.triangulation, self.components = triangulation, components
        element = _element(triangulation, polynomials)
        self.scalars = fd.FunctionSpace(triangulation.mesh, element)
        self.functions = self.scalars
        if components > 1:
            self.functions = fd.VectorFunctionSpace(triangulation.mesh, element, dim=components)
        self.cell_nodes = np.array(self.scalars.cell_node_map().values)
        self.owned = self.scalars.node_set.size * components
        self.size = len(nodes) * components
        self.degree, self.continuous = nodes.degree, polynomials.continuous

        self.nodes = self._job_node_numbers(nodes)
        self.index = (self.nodes[:, None] * components + np.arange(components)).ravel()
        self._indices_by_rank = triangulation.comm.gather(self.index[: self.owned])

    def _job_node_numbers(self, nodes: Nodes) -> np.ndarray:
        """Return the job's number for each of this rank's nodes, found by its position."""
        triangulation = self.triangulation
        barycentric = nodes.multi_index / nodes.multi_index.sum(axis=1, keepdims=True)
        candidates = nodes.cells[triangulation.cells]
        numbers = np.zeros(self.scalars.node_set.total_size, dtype=np.int64)
        for k, node in enumerate(self.tabulate(barycentric)[0].argmax(axis=0)):
            position = barycentric[node] @ triangulation.corners
            distances = np.abs(nodes.points[candidates] - position[:, None]).sum(axis=2)
            nearest = distances.argmin(axis=1)
            numbers[self.cell_nodes[:, k]] = candidates[np.arange(len(candidates)), nearest]
        return numbers

    def gather(self, field: np.ndarray) -> np.ndarray:
        """Collect a field from all ranks, in the job's order. Only the first rank gets values."""
        # pkl5 is needed since MPI cannot send a plain pickle of more than 2 GiB.
        parts = pkl5.Intracomm(self.triangulation.comm).gather(field[..., : self.owned, :])
        if parts is None or self._indices_by_rank is None:
            return field[..., :0, :]
        whole = np.empty((*field.shape[:-2], self.size, field.shape[-1]))
        for index, part in zip(self._indices_by_rank, parts, strict=True):
            whole[..., index, :] = part
        return whole

    def with_copies(self, owned: np.ndarray) -> np.ndarray:
        """Return the owned values of one lane, followed by the copies of other ranks' values."""
        if self.triangulation.comm.size == 1:
            return owned
        self._exchanged.dat.data_wo.flat = owned
        return self._exchanged.dat.data_ro_with_halos.flatten()

    @cached_property
    def _exchanged(self) -> fd.Function:
        return fd.Function(self.functions)

    def function(self, unknowns: np.ndarray, name: str) -> fd.Function:
        """Return a copy of one lane of a field as a Firedrake function."""
        function = fd.Function(self.functions, name=name)
        function.dat.data_wo.flat = unknowns[: self.owned]
        return function

    def tabulate(self, barycentric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the reference basis as [point, node], and its gradient as [point, node, axis]."""
        element = self.scalars.finat_element.fiat_equivalent
        table = element.tabulate(1, barycentric[:, 1:])
        axes = np.eye(self.triangulation.dimension, dtype=int)
        gradient = np.stack([table[tuple(axis)].T for axis in axes], axis=-1)
        return table[tuple(0 * axes[0])].T, gradient

    def evaluation(self, barycentric: np.ndarray, axis: int | None = None) -> sparse.csr_array:
        """Return the matrix that evaluates a scalar field at the same points of every cell.

        With an axis, it evaluates the derivative along it. Its rows go cell by cell.
        """
        values, gradient = self.tabulate(barycentric)
        if axis is not None:
            values = np.einsum("qnj,cj->cqn", gradient, self.triangulation.gradients[:, 1:, axis])
        columns, values = np.broadcast_arrays(self.cell_nodes[:, None], values)
        starts = np.arange(0, columns.size + 1, columns.shape[2])
        shape = len(starts) - 1, len(self.nodes)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    @cached_property
    def _cell_mass(self) -> np.ndarray:
        """The mass matrix of a cell of volume one."""
        barycentric, weights = self.triangulation.rule(2 * self.degree)
        values, _ = self.tabulate(barycentric)
        return values.T * weights @ values

    @cached_property
    def least_mass(self) -> float:
        """A number c for which the mass matrix is at least c times its diagonal."""
        return float(linalg.eigvalsh(self._cell_mass, np.diag(self._cell_mass.diagonal()))[0])

    def local_mass(self) -> sparse.csr_array:
        """Return the scalar mass matrix of this rank's cells. Its products need no messages."""
        entries = self.triangulation.volumes[:, None, None] * self._cell_mass
        rows, columns = np.broadcast_arrays(self.cell_nodes[:, :, None], self.cell_nodes[:, None])
        shape = (len(self.nodes),) * 2
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def apply(self, scalar_map: sparse.csr_array, field: np.ndarray) -> np.ndarray:
        """Apply a matrix for scalar fields to each component, giving [row, component, lane]."""
        mapped = scalar_map @ field.reshape(len(self.nodes), -1)
        return mapped.reshape(-1, self.components, field.shape[-1])


def as_csr(matrix: PETSc.Mat) -> sparse.csr_array:
    """Return this rank's rows of a PETSc matrix, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def assemble_rows(form: Form) -> sparse.csr_array:
    """Assemble a bilinear form, and return this rank's rows."""
    matrix = fd.assemble(form, mat_type="aij").petscmat
    rows = as_csr(matrix)
    matrix.destroy()  # in parallel, the garbage collector would leave it for later
    return rows


def assemble_vector(form: Form) -> np.ndarray:
    """Assemble a linear form, and return this rank's entries."""
    return fd.assemble(form).dat.data_ro.flatten()


def quick_assembler(form: Form) -> Callable[[], np.ndarray]:
    """Return a function that assembles a linear form quickly, for the time loop.

    It returns this rank's entries. Each call overwrites the array that the last one returned.
    """
    tensor = fd.Cofunction(form.arguments()[0].function_space().dual())
    assembler = get_assembler(form)
    assembler.assemble(tensor=tensor)
    if tensor.comm.size > 1:
        return lambda: assembler.assemble(tensor=tensor).dat.data_ro.reshape(-1)
    values, add_terms = tensor.dat.data.reshape(-1), _bare_kernels(assembler.parloops(tensor))

    def assemble() -> np.ndarray:
        values.fill(0)
        add_terms()
        return values

    return assemble


def quick_matrix_assembler(form: Form) -> Callable[[], PETSc.Mat]:
    """Return such a function for a bilinear form. Each call refills the same matrix."""
    assembler = get_assembler(form, mat_type="baij")
    tensor = assembler.assemble()
    matrix = tensor.petscmat
    if tensor.comm.size > 1:
        return lambda: assembler.assemble(tensor=tensor).petscmat
    add_terms = _bare_kernels(assembler.parloops(tensor))

    def assemble() -> PETSc.Mat:
        matrix.zeroEntries()
        add_terms()
        matrix.assemble()
        return matrix

    return assemble


def _bare_kernels(loops: Iterable[Parloop]) -> Callable[[], None]:
    """Return a function that runs the loops' compiled kernels directly, for a group of one rank.

    One rank has no halos, and on a small mesh PyOP2's bookkeeping costs more than a kernel.
    """
    # Each loop is kept too, since its arguments are addresses of its arrays.
    calls = [
        (loop, compile_global_kernel(loop.global_kernel, loop.comm), loop.arglist) for loop in loops
    ]

    def run() -> None:
        for loop, kernel, arguments in calls:
            kernel(0, loop.iterset.size, *arguments)

    return run


def writer(function: fd.Function) -> Callable[[], np.ndarray]:
    """Return a function that gives this rank's values to write to, quickly, for the time loop."""
    if function.comm.size > 1:
        return lambda: function.dat.data.reshape(-1)  # each access marks the halos as outdated
    values = function.dat.data.reshape(-1)
    return lambda: values
