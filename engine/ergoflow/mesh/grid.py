"""A mesh with an element on it."""

from dataclasses import dataclass
from functools import cached_property

from ergoflow.mesh.elements import Element
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh


@dataclass(frozen=True, eq=False)
class Grid:
    """The mesh that an element lives on, and the nodes of its velocity and its pressure."""

    mesh: Mesh
    element: Element

    @property
    def dimension(self) -> int:
        return self.mesh.dimension

    @cached_property
    def velocity_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.velocity)

    @cached_property
    def pressure_nodes(self) -> Nodes:
        return Nodes.on(self.mesh, self.element.pressure)
