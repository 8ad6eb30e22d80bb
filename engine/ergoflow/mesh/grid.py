"""A mesh with an element on it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ergoflow.mesh.elements import Element
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.periodic import originals
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.slitting import slit
from ergoflow.mesh.soundness import MeshError
from ergoflow.mesh.stability import undetermined_pressures

MAX_NODES_IN_CELLS = 60_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The mesh that an element lives on, and the nodes of its velocity and its pressure."""

    mesh: Mesh
    element: Element
    split_cells: int = 0  # how many were split because their pressure was not determined

    @classmethod
    def on(cls, domain: Mesh, element: Element, listed: Collection[str] = ()) -> "Grid":
        """The grid of a domain whose `listed` sides take boundary data.

        Those that lie inside it become slits. Cells with a pressure that no velocity sees, as in
        the corners of a structured cube, are split, unless the mesh is too coarse as a whole.
        """
        mesh = element.refine(slit(domain, listed))
        size = len(mesh.cells) * len(element.velocity.multi_index(mesh.dimension))
        if size > MAX_NODES_IN_CELLS:
            cause = f"cells × nodes to a cell is {size:,}; the limit is {MAX_NODES_IN_CELLS:,}"
            raise MeshError(cause)
        grid = cls(mesh, element)
        if grid.too_few_velocities or not grid.undetermined.any():
            return grid
        loose = grid.undetermined[grid.pressure_nodes.cells].any(axis=1)
        return cls(mesh.barycentric_refinement(loose), element, int(loose.sum()))

    @classmethod
    def with_nodes(cls, mesh: Mesh, element: Element, velocity: Nodes, pressure: Nodes) -> "Grid":
        """A grid whose nodes are numbered already, as in a results file."""
        grid = cls(mesh, element)
        vars(grid).update(velocity_nodes=velocity, pressure_nodes=pressure)
        return grid

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @cached_property
    def velocity_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.velocity)

    @cached_property
    def pressure_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.pressure)

    @cached_property
    def velocity_originals(self) -> np.ndarray:
        """For each node, the one whose unknowns it has: itself, unless it is a periodic copy."""
        return originals(self.mesh, self.velocity_nodes)

    @cached_property
    def pressure_originals(self) -> np.ndarray:
        if not self.element.pressure.continuous:
            return np.arange(len(self.pressure_nodes))
        return originals(self.mesh, self.pressure_nodes)

    @property
    def too_few_velocities(self) -> bool:
        inner = len(self.velocity_nodes) - len(self.velocity_nodes.on_facets(*self.mesh.walls))
        return inner * self.dimension < len(self.pressure_nodes)

    @cached_property
    def undetermined(self) -> np.ndarray:
        """[pressure node]: whether the velocities off the boundary are known to leave it open."""
        return undetermined_pressures(self.mesh, self.velocity_nodes, self.pressure_nodes)
