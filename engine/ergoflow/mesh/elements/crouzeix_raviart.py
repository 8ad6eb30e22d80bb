"""Crouzeix–Raviart: linear velocities that meet at the facets' centres, and constant pressures.

Korn's inequality fails for it, unless the jumps of the velocity are penalised.
"""

from ergoflow.mesh.elements.element import Element
from ergoflow.mesh.nodes import Polynomials


def crouzeix_raviart(dimension: int, degree: int | None) -> Element:
    if degree not in (None, 1):
        raise ValueError("Crouzeix–Raviart has degree 1 only")
    velocity = Polynomials(1, continuous=False, on_facets=True)
    return Element(velocity, Polynomials(0, continuous=False), penalty=2.0)
