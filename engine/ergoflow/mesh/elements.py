"""The finite elements that a job can choose: stable pairs of a velocity and a pressure space.

The rest of the engine sees only an `Element`, and never asks which one it is. To add an element,
write a function like those below, and list it in `ELEMENTS`.
"""

from dataclasses import dataclass

from ergoflow.mesh.nodes import Polynomials


@dataclass(frozen=True)
class Element:
    """An element is a space for the velocity, one for the pressure, and what makes them stable."""

    velocity: Polynomials  # of each component
    pressure: Polynomials
    needs_split_cells: bool = False  # whether it is stable only on cells split at their centres
    penalty: float = 0.0  # γ, the weight of the velocity's jumps in the stress term


def taylor_hood(dimension: int, degree: int | None) -> Element:
    """Return continuous velocities of degree k, with continuous pressures of degree k − 1."""
    degree = degree or 2
    if degree < 2:
        raise ValueError('Taylor–Hood starts at degree 2; for degree 1, use element = "mini"')
    return Element(Polynomials(degree), Polynomials(degree - 1))


def scott_vogelius(dimension: int, degree: int | None) -> Element:
    """Return continuous velocities of degree k, with discontinuous pressures of degree k − 1.

    The pressures include every velocity's divergence, so the divergence vanishes pointwise.
    """
    degree = degree or dimension
    if degree < dimension:
        raise ValueError(f"Scott–Vogelius starts at degree {dimension} in {dimension} dimensions")
    pressure = Polynomials(degree - 1, continuous=False)
    return Element(Polynomials(degree), pressure, needs_split_cells=True)


def mini(dimension: int, degree: int | None) -> Element:
    """Return continuous linear velocities with a bubble, and continuous linear pressures."""
    if degree not in (None, 1):
        raise ValueError("MINI has degree 1 only")
    return Element(Polynomials(1, bubble=True), Polynomials(1))


def crouzeix_raviart(dimension: int, degree: int | None) -> Element:
    """Return linear velocities that agree at the facets' centres, with constant pressures.

    Korn's inequality fails for this element unless the velocity's jumps are penalised.
    """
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
