"""MINI: continuous linear velocities with a bubble in each cell, continuous linear pressures."""

from ergoflow.mesh.elements.element import Element
from ergoflow.mesh.nodes import Polynomials


def mini(dimension: int, degree: int | None) -> Element:
    if degree not in (None, 1):
        raise ValueError("MINI has degree 1 only")
    return Element(Polynomials(1, bubble=True), Polynomials(1))
