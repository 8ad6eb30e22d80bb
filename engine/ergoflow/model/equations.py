"""The terms of the scheme of Droniou, Le and Wichmann, one function or one line for each.

With m = (uⁿ + uⁿ⁺¹)/2, and π the time integral of the pressure, a step of length τ solves

    (uⁿ⁺¹ − uⁿ, ξ) + τ Σ drift(m, ξ) − (πⁿ⁺¹ − πⁿ, div ξ) − Σ_k noise_k(m, ξ) ΔW_k = 0
    (div m, q) = 0

for all q, and for all ξ that vanish where the velocity is given. The modes noise_k are those of
transport, additive and multiplicative noise, in that order. The ones that contain m treat all its
components alike, so they also accept a scalar m and ξ, as the drag does.

Itô noise adds Σ_k (h_k(x, tₙ, uⁿ), ξ) ΔW_k to the right side. Like a force that moves with W, it
differs between the samples and has no m in it, and solvers/loads.py integrates both.

Gradients are taken cell by cell. If the velocity jumps between cells, the stress gains the term of
solvers/penalty.py, and transport noise gains the fluxes of fem/facets.py. A pressure P on a
side adds ∮ P n·ξ to the drift. That has no m in it, and `Flow.pressure_term` integrates it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ufl import FacetNormal, Form, Measure, div, dot, ds, grad, inner, min_value, sym
from ufl.core.expr import Expr

from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import ZERO
from ergoflow.model.fluid import Fluid

# A term of the drift is named by the key of the job that asks for it.
STRESS = "fluid"  # its work is the dissipation
CONVECTION = "fluid.convection"
DRAG = "fluid.drag"


@dataclass(frozen=True)
class FlowData:
    """A flow's data, with the measures that integrate them."""

    flow: Flow
    # Turns a job's key and its formulas into a field, which only `dx_data` can integrate.
    field: Callable[[str, Field], Expr]
    dx: Measure  # exact for polynomials
    dx_stress: Measure  # of the degree `solver.quadrature_degree`
    dx_data: Measure  # of a high degree, for the job's formulas
    # This is 1 on the facets that get the backflow term and 0 on the others, or None if none does.
    on_outflow: Expr | None
    ds_outflow: Measure


def drift(data: FlowData, fluid: Fluid, m: Expr, xi: Expr) -> Iterator[tuple[str, Form]]:
    """Yield the terms that τ multiplies, each with the key of the job that asks for it."""
    flow = data.flow
    yield STRESS, inner(fluid.stress(strain(m)), strain(xi)) * data.dx_stress
    if flow.convection:
        form = convection(data, m, xi)
        if data.on_outflow is not None:
            form += backflow(data, data.on_outflow, m, xi)
        yield CONVECTION, form
    if flow.drag != ZERO:
        yield DRAG, drag(data, m, xi)
    if flow.shared_force:
        yield "flow.force", -inner(data.field("flow.force", flow.force), xi) * data.dx_data


def strain(u: Expr) -> Expr:
    """Return εu, the symmetric gradient."""
    return sym(grad(u))


def convection(data: FlowData, m: Expr, xi: Expr) -> Form:
    """Return (m·∇)m in a form that does no work, even if m has some divergence or jumps."""
    if data.flow.grid.element.velocity.continuous:
        return inner(dot(grad(m), m) + div(m) * m / 2, xi) * data.dx
    skew = (inner(dot(grad(m), m), xi) - inner(m, dot(grad(xi), m))) / 2 * data.dx
    if not data.flow.boundary.open:
        return skew
    mesh = data.dx.ufl_domain()
    return skew + dot(m, FacetNormal(mesh)) * inner(m, xi) / 2 * ds(mesh)


def backflow(data: FlowData, on_outflow: Expr, m: Expr, xi: Expr) -> Form:
    """Return the directional do-nothing term, −½ ∮ min(m·n, 0) m·ξ over the outflow sides.

    It takes out the energy that fluid would bring in by coming back through an outlet.
    """
    entering = min_value(dot(m, FacetNormal(data.dx.ufl_domain())), 0)
    return -on_outflow * entering * inner(m, xi) / 2 * data.ds_outflow


def drag(data: FlowData, m: Expr, xi: Expr) -> Form:
    """Return (drag · m, ξ)."""
    rate = data.field(DRAG, [data.flow.drag] * data.flow.grid.dimension)[0]
    return rate * inner(m, xi) * data.dx_data


def transport(data: FlowData, k: int, m: Expr, xi: Expr, skew: bool) -> Form:
    """Return mode k of the transport noise, ((σ·∇)m, ξ), or its skew part.

    The skew part does no work, even after rounding, but it lacks ½ σ·∇(m·ξ). `Flow.skew_modes` says
    for which modes that remainder integrates to zero.
    """
    sigma = data.field(f"flow.noise[{k}]", data.flow.noise[k])
    plain, adjoint = inner(dot(grad(m), sigma), xi), inner(m, dot(grad(xi), sigma))
    return ((plain - adjoint) / 2 if skew else plain) * data.dx_data


def additive_noise(data: FlowData, xi: Expr) -> Iterator[Form]:
    """Yield (g_k, ξ) for each mode of additive noise."""
    for k, field in enumerate(data.flow.additive_noise):
        yield inner(data.field(f"flow.additive_noise[{k}]", field), xi) * data.dx_data


def multiplicative_noise(data: FlowData, m: Expr, xi: Expr) -> Iterator[Form]:
    """Yield (c_k m, ξ) for each mode of multiplicative noise."""
    for k, formula in enumerate(data.flow.multiplicative_noise):
        c = data.field(f"flow.multiplicative_noise[{k}]", [formula] * data.flow.grid.dimension)[0]
        yield c * inner(m, xi) * data.dx_data
