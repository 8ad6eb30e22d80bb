"""Taylor–Hood: continuous velocities of degree k, continuous pressures of degree k − 1."""

from ergoflow.mesh.elements.element import Element
from ergoflow.mesh.nodes import Polynomials


def taylor_hood(dimension: int, degree: int | None) -> Element:
    degree = degree or 2
    if degree < 2:
        raise ValueError('Taylor–Hood starts at degree 2; for degree 1, use element = "mini"')
    return Element(Polynomials(degree), Polynomials(degree - 1))
