"""Scott–Vogelius: the pressures hold every velocity's divergence, so that it vanishes pointwise."""

from ergoflow.mesh.elements.element import Element
from ergoflow.mesh.nodes import Polynomials
from ergoflow.mesh.simplicial import Mesh


def scott_vogelius(dimension: int, degree: int | None) -> Element:
    degree = degree or dimension
    if degree < dimension:
        raise ValueError(f"Scott–Vogelius starts at degree {dimension} in {dimension} dimensions")
    pressure = Polynomials(degree - 1, continuous=False)
    return Element(Polynomials(degree), pressure, Mesh.barycentric_refinement)
