"""What the rest of the program knows of an element."""

from collections.abc import Callable
from dataclasses import dataclass

from ergoflow.mesh.nodes import Polynomials
from ergoflow.mesh.simplicial import Mesh


def unrefined(mesh: Mesh) -> Mesh:
    return mesh


@dataclass(frozen=True)
class Element:
    velocity: Polynomials  # of each component
    pressure: Polynomials
    refine: Callable[[Mesh], Mesh] = unrefined  # gives the mesh on which the pair is stable
    penalty: float = 0.0  # γ, the weight of the velocity's jumps in the stress term
