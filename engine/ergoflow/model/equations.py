"""The scheme of Droniou, Le and Wichmann, a line for each term.

With m = (uⁿ + uⁿ⁺¹)/2, and π the time integral of the pressure, a step solves

    (uⁿ⁺¹ − uⁿ, ξ) + τ Σ drift(m, ξ) − (πⁿ⁺¹ − πⁿ, div ξ) − Σ_k noise_k(m, ξ) ΔW_k = 0
    (div m, q) = 0

for all q, and for all ξ that vanish where the velocity is given.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ufl import Form, Measure, div, dot, grad, inner, sym
from ufl.core.expr import Expr

from ergoflow.job.flow import Field, Flow
from ergoflow.model.fluid import Fluid

STRESS = "fluid"  # the key of the term whose work is the dissipation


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


def transport(sigma: Expr, w: Expr, xi: Expr) -> Expr:
    """(σ·∇)w against ξ, in the skew form that does no work."""
    return (inner(dot(grad(w), sigma), xi) - inner(w, dot(grad(xi), sigma))) / 2


def drift(data: Data, fluid: Fluid, m: Expr, xi: Expr) -> Iterator[tuple[str, Form]]:
    """The terms that τ multiplies, each under the key of the job that asks for it."""
    flow = data.flow
    yield STRESS, inner(fluid.stress(strain(m)), strain(xi)) * data.dx_stress
    if flow.force:
        yield "flow.force", -inner(data.field("flow.force", flow.force), xi) * data.dx_data


def noise(data: Data, m: Expr, xi: Expr) -> Iterator[Form]:
    """The terms that ΔW multiplies. They treat all components alike, so m and ξ may be scalars."""
    for k, sigma in enumerate(data.flow.noise):
        yield transport(data.field(f"flow.noise[{k}]", sigma), m, xi) * data.dx_data


def crank_nicolson(
    data: Data,
    fluid: Fluid,
    trial: tuple[Expr, Expr],
    test: tuple[Expr, Expr],
    old: Expr,
    tau: Expr,
    dW: Sequence[Expr],
) -> Form:
    """A whole step as one form in uⁿ⁺¹ and πⁿ⁺¹ − πⁿ. The solvers work on its parts."""
    (new, d_pi), (xi, q) = trial, test
    m = (new + old) / 2
    return (
        inner(new - old, xi) * data.dx
        + sum(tau * term for _, term in drift(data, fluid, m, xi))
        - d_pi * div(xi) * data.dx
        - sum(dW_k * term for dW_k, term in zip(dW, noise(data, m, xi), strict=True))
        - div(m) * q * data.dx
    )
