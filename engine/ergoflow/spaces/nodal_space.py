"""A Firedrake function space, tied to the job's nodes."""

from functools import cached_property

import finat.ufl
import firedrake as fd
import numpy as np
from mpi4py.util import pkl5
from scipy import linalg, sparse

from ergoflow.mesh.nodes import Nodes, Polynomials
from ergoflow.spaces.triangulation import Triangulation


def _element(triangulation: Triangulation, polynomials: Polynomials) -> finat.ufl.FiniteElementBase:
    cell, family = triangulation.mesh.ufl_cell(), "CG" if polynomials.continuous else "DG"
    if polynomials.on_facets:
        return fd.FiniteElement("CR", cell, 1, variant="point")
    element = fd.FiniteElement(family, cell, polynomials.degree, variant="equispaced")
    if polynomials.bubble:
        bubble = fd.FiniteElement("Bubble", cell, triangulation.dimension + 1)
        return finat.ufl.NodalEnrichedElement(element, bubble)
    return element


class NodalSpace:
    """Unknowns go node by node, then by component. Those that this rank owns come first."""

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

        self.nodes = self._match(nodes)
        self.index = (self.nodes[:, None] * components + np.arange(components)).ravel()
        self._all_owned = triangulation.comm.gather(self.index[: self.owned])

    def _match(self, nodes: Nodes) -> np.ndarray:
        """The job's number for each node here. Each group may number the mesh in its own way."""
        triangulation = self.triangulation
        barycentric = nodes.multi_index / nodes.multi_index.sum(axis=1, keepdims=True)
        candidates = nodes.cells[triangulation.cells]
        numbers = np.zeros(self.scalars.node_set.total_size, dtype=np.int64)
        for k, node in enumerate(self.tabulate(barycentric)[0].argmax(axis=0)):
            position = barycentric[node] @ triangulation.corners
            nearest = (
                np.abs(nodes.points[candidates] - position[:, None]).sum(axis=2).argmin(axis=1)
            )
            numbers[self.cell_nodes[:, k]] = candidates[np.arange(len(candidates)), nearest]
        return numbers

    def gather(self, field: np.ndarray) -> np.ndarray:
        # Plain pickles end at 2 GiB.
        parts = pkl5.Intracomm(self.triangulation.comm).gather(field[..., : self.owned, :])
        if parts is None or self._all_owned is None:
            return field[..., :0, :]
        whole = np.empty((*field.shape[:-2], self.size, field.shape[-1]))
        for index, part in zip(self._all_owned, parts, strict=True):
            whole[..., index, :] = part
        return whole

    def function(self, unknowns: np.ndarray, name: str) -> fd.Function:
        """A copy of one lane of a field."""
        function = fd.Function(self.functions, name=name)
        function.dat.data_wo.flat = unknowns[: self.owned]
        return function

    def tabulate(self, barycentric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The basis on the reference cell, [point, node], and its gradient, [point, node, axis]."""
        element = self.scalars.finat_element.fiat_equivalent
        table = element.tabulate(1, barycentric[:, 1:])
        axes = np.eye(self.triangulation.dimension, dtype=int)
        gradient = np.stack([table[tuple(axis)].T for axis in axes], axis=-1)
        return table[tuple(0 * axes[0])].T, gradient

    def evaluation(self, barycentric: np.ndarray, axis: int | None = None) -> sparse.csr_array:
        """Maps nodal values to values, or to a derivative, at [cell and point]."""
        values, gradient = self.tabulate(barycentric)
        if axis is not None:
            values = np.einsum("qnj,cj->cqn", gradient, self.triangulation.gradients[:, 1:, axis])
        columns, values = np.broadcast_arrays(self.cell_nodes[:, None], values)
        starts = np.arange(0, columns.size + 1, columns.shape[2])
        shape = len(starts) - 1, len(self.nodes)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=shape)

    @cached_property
    def _cell_mass(self) -> np.ndarray:
        barycentric, weights = self.triangulation.rule(2 * self.degree)
        values, _ = self.tabulate(barycentric)
        return values.T * weights @ values

    @cached_property
    def least_mass(self) -> float:
        """The mass matrix is at least this multiple of its diagonal."""
        return float(linalg.eigvalsh(self._cell_mass, np.diag(self._cell_mass.diagonal()))[0])

    def local_mass(self) -> sparse.csr_array:
        """The scalar mass matrix of this rank's cells alone, whose products need no messages."""
        entries = self.triangulation.volumes[:, None, None] * self._cell_mass
        rows, columns = np.broadcast_arrays(self.cell_nodes[:, :, None], self.cell_nodes[:, None])
        shape = (len(self.nodes),) * 2
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=shape)

    def apply(self, scalar_map: sparse.csr_array, field: np.ndarray) -> np.ndarray:
        """A map of scalar fields on each component and lane: [row, component, lane]."""
        mapped = scalar_map @ field.reshape(len(self.nodes), -1)
        return mapped.reshape(-1, self.components, field.shape[-1])
