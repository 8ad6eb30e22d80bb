"""The scheme of Droniou, Le and Wichmann, a line for each term.

With m = (uⁿ + uⁿ⁺¹)/2, and π the time integral of the pressure, a step solves

    (uⁿ⁺¹ − uⁿ, ξ) + τ Σ drift(m, ξ) − (πⁿ⁺¹ − πⁿ, div ξ) − Σ_k noise_k(m, ξ) ΔW_k = 0
    (div m, q) = 0

for all q, and for all ξ that vanish where the velocity is given. Gradients are taken cell by cell,
and if the velocity jumps between cells, the stress gains the term of solvers/penalty.py, and
transport noise that of fem/fluxes.py.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ufl import (
    FacetNormal,
    Form,
    Measure,
    div,
    dot,
    ds,
    grad,
    inner,
    min_value,
    sym,
)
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
    on_outflow: (
        Expr | None
    )  # 1 on the flow's `backflow_facets`, and 0 on other facets, if it has any
    ds_outflow: Measure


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


def backflow(data: Data, m: Expr, xi: Expr) -> Form:
    """The directional do-nothing term, which takes out the energy that backflow would bring in."""
    entering = min_value(dot(m, FacetNormal(data.dx.ufl_domain())), 0)
    return -data.on_outflow * entering * inner(m, xi) / 2 * data.ds_outflow


def drift(data: Data, fluid: Fluid, m: Expr, xi: Expr) -> Iterator[tuple[str, Form]]:
    """The terms that τ multiplies, each under the key of the job that asks for it."""
    flow = data.flow
    yield STRESS, inner(fluid.stress(strain(m)), strain(xi)) * data.dx_stress
    if flow.convection:
        carried = convection(data, m, xi)
        yield CONVECTION, carried if data.on_outflow is None else carried + backflow(data, m, xi)
    if flow.force:
        yield "flow.force", -inner(data.field("flow.force", flow.force), xi) * data.dx_data


def transport(data: Data, k: int, m: Expr, xi: Expr, skew: bool) -> Form:
    """(σ·∇)m for one mode, or its skew part, which does no work. The rest is ½ σ·∇(m·ξ)."""
    sigma = data.field(f"flow.noise[{k}]", data.flow.noise[k])
    carried, adjoint = inner(dot(grad(m), sigma), xi), inner(m, dot(grad(xi), sigma))
    return ((carried - adjoint) / 2 if skew else carried) * data.dx_data


def transport_noise(data: Data, m: Expr, xi: Expr) -> Iterator[Form]:
    """Where the skew form is the whole term, it is taken, and keeps the energy to rounding."""
    for k, skew in enumerate(data.flow.skew_modes):
        yield transport(data, k, m, xi, skew)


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
