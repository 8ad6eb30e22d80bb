"""The scheme of Droniou, Le and Wichmann, a line for each term.

With m = (uⁿ + uⁿ⁺¹)/2, and π the time integral of the pressure, a step solves

    (uⁿ⁺¹ − uⁿ, ξ) + τ Σ drift(m, ξ) − (πⁿ⁺¹ − πⁿ, div ξ) − Σ_k noise_k(m, ξ) ΔW_k = 0
    (div m, q) = 0

for all q, and for all ξ that vanish where the velocity is given. Gradients are taken cell by cell,
and solvers/penalty.py has what the stress gains if the velocity jumps between cells.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ufl import FacetNormal, Form, Measure, div, dot, ds, grad, inner, sym
from ufl.core.expr import Expr

from ergoflow.job.flow import Field, Flow
from ergoflow.model.fluid import Fluid

STRESS = "fluid"  # the key of the term whose work is the dissipation
CONVECTION = "fluid.convection"


@dataclass(frozen=True)
class Data:
    """A flow, and the means to integrate it."""

    flow: Flow
    field: Callable[[str, Field], Expr]  # from a job's key and its formulas; good under `dx_data`
    dx: Measure  # exact for polynomials
    dx_stress: Measure
    dx_data: Measure


def strain(u: Expr) -> Expr:
    return sym(grad(u))


def convection(data: Data, m: Expr, xi: Expr) -> Form:
    """(m·∇)m in a form that does no work, although m has some divergence, and perhaps jumps."""
    if data.flow.grid.element.velocity.continuous:
        return inner(dot(grad(m), m) + div(m) * m / 2, xi) * data.dx
    skew = (inner(dot(grad(m), m), xi) - inner(m, dot(grad(xi), m))) / 2 * data.dx
    if not data.flow.boundary.open:
        return skew
    mesh = data.dx.ufl_domain()
    return skew + dot(m, FacetNormal(mesh)) * inner(m, xi) / 2 * ds(mesh)


def drift(data: Data, fluid: Fluid, m: Expr, xi: Expr) -> Iterator[tuple[str, Form]]:
    """The terms that τ multiplies, each under the key of the job that asks for it."""
    flow = data.flow
    yield STRESS, inner(fluid.stress(strain(m)), strain(xi)) * data.dx_stress
    if flow.convection:
        yield CONVECTION, convection(data, m, xi)
    if flow.force:
        yield "flow.force", -inner(data.field("flow.force", flow.force), xi) * data.dx_data


def transport_noise(data: Data, m: Expr, xi: Expr) -> Iterator[Form]:
    """(σ·∇)m. Its skew form does no work, but would want a term of its own where fluid leaves."""
    for k, field in enumerate(data.flow.noise):
        sigma = data.field(f"flow.noise[{k}]", field)
        carried, adjoint = inner(dot(grad(m), sigma), xi), inner(m, dot(grad(xi), sigma))
        yield (carried if data.flow.boundary.open else (carried - adjoint) / 2) * data.dx_data


def additive_noise(data: Data, xi: Expr) -> Iterator[Form]:
    for k, field in enumerate(data.flow.additive_noise):
        yield inner(data.field(f"flow.additive_noise[{k}]", field), xi) * data.dx_data


def multiplicative_noise(data: Data, m: Expr, xi: Expr) -> Iterator[Form]:
    for k, formula in enumerate(data.flow.multiplicative_noise):
        c = data.field(f"flow.multiplicative_noise[{k}]", [formula] * data.flow.grid.dimension)[0]
        yield c * inner(m, xi) * data.dx_data


def noise(data: Data, m: Expr, xi: Expr) -> Iterator[Form]:
    """The terms that ΔW multiplies. Those with m treat its components alike, and take scalars."""
    yield from transport_noise(data, m, xi)
    yield from additive_noise(data, xi)
    yield from multiplicative_noise(data, m, xi)
