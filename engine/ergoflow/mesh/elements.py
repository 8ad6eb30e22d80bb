"""What the rest of the program knows of an element.

Taylor–Hood: continuous velocities of degree k, continuous pressures of degree k − 1.

Scott–Vogelius: the pressures hold every velocity's divergence, so that it vanishes pointwise.

MINI: continuous linear velocities with a bubble in each cell, continuous linear pressures.

Crouzeix–Raviart: linear velocities that meet at the facets' centres, and constant pressures.

Korn's inequality fails for it, unless the jumps of the velocity are penalised.

Stable pairs of velocity and pressure spaces, one to a file.
"""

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


def taylor_hood(dimension: int, degree: int | None) -> Element:
    degree = degree or 2
    if degree < 2:
        raise ValueError('Taylor–Hood starts at degree 2; for degree 1, use element = "mini"')
    return Element(Polynomials(degree), Polynomials(degree - 1))


def scott_vogelius(dimension: int, degree: int | None) -> Element:
    degree = degree or dimension
    if degree < dimension:
        raise ValueError(f"Scott–Vogelius starts at degree {dimension} in {dimension} dimensions")
    pressure = Polynomials(degree - 1, continuous=False)
    return Element(Polynomials(degree), pressure, Mesh.barycentric_refinement)


def mini(dimension: int, degree: int | None) -> Element:
    if degree not in (None, 1):
        raise ValueError("MINI has degree 1 only")
    return Element(Polynomials(1, bubble=True), Polynomials(1))


def crouzeix_raviart(dimension: int, degree: int | None) -> Element:
    if degree not in (None, 1):
        raise ValueError("Crouzeix–Raviart has degree 1 only")
    velocity = Polynomials(1, continuous=False, on_facets=True)
    return Element(velocity, Polynomials(0, continuous=False), penalty=2.0)


# Each takes the dimension and the job's degree, if any, and raises ValueError on a wrong degree.
ELEMENTS = {
    "taylor-hood": taylor_hood,
    "mini": mini,
    "scott-vogelius": scott_vogelius,
    "crouzeix-raviart": crouzeix_raviart,
}

__all__ = ["ELEMENTS", "Element"]
