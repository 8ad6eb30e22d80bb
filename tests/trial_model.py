"""A fluid and a term that the engine does not have, as docs/architecture.md would add them."""

from ufl import inner, sqrt


def cross(square, viscosity, time):
    return viscosity / (1 + (time**2 * square) ** 0.4)


def drag(data, m, xi):
    """Darcy's and Forchheimer's, of a porous medium."""
    yield "flow.darcy", 20 * inner(m, xi) * data.dx
    yield "flow.forchheimer", 5 * sqrt(inner(m, m) + 1e-4) * inner(m, xi) * data.dx_stress
