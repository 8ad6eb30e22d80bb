"""A mesh with an element on it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from ergoflow.mesh.elements import Element
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.mesh.soundness import MeshError

MAX_NODES_IN_CELLS = 60_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The mesh that an element lives on, and the nodes of its velocity and its pressure."""

    mesh: Mesh
    element: Element

    @classmethod
    def on(cls, domain: Mesh, element: Element, listed: Collection[str] = ()) -> "Grid":
        """The grid of a domain whose `listed` sides take boundary data."""
        mesh = element.refine(domain)
        size = len(mesh.cells) * len(element.velocity.multi_index(mesh.dimension))
        if size > MAX_NODES_IN_CELLS:
            cause = f"cells × nodes to a cell is {size:,}; the limit is {MAX_NODES_IN_CELLS:,}"
            raise MeshError(cause)
        return cls(mesh, element)

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @cached_property
    def velocity_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.velocity)

    @cached_property
    def pressure_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.pressure)
