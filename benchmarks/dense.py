"""The paper's flows for p = 2 as dense linear systems, and their exact stationary means as τ → 0.

In an L²-orthonormal basis of the solenoidal fields, dy = (f − Ay) dt + (Ny + b) ∘ dW. With
K = A − N²/2, the mean solves Kȳ = f + Nb/2, and the covariance KC + CK − NCNᵀ = rrᵀ, where
r = Nȳ + b. The matrices come from plain Firedrake, and owe nothing to the engine.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake import div, dot, grad, inner, pi, sin, sym
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, gmres


@dataclass(frozen=True)
class LinearFlow:
    """The velocity is a lift of the boundary data, orthogonal to the basis, plus y."""

    A: np.ndarray
    N: np.ndarray
    f: np.ndarray
    b: np.ndarray
    lift_energy: float
    lift_dissipation: float
    lift_stress: np.ndarray  # the lift's viscous term, tested with the basis

    def stationary_means(self):
        K = self.A - self.N @ self.N / 2
        mean = linalg.solve(K, self.f + self.N @ self.b / 2)
        rates, basis = linalg.eigh(K)
        N, r = basis.T @ self.N @ basis, basis.T @ (self.N @ mean + self.b)
        sums = (rates[:, None] + rates).ravel()
        operator = LinearOperator(
            (sums.size, sums.size), lambda C: C - (N @ C.reshape(N.shape) @ N.T).ravel() / sums
        )
        C, failed = gmres(operator, np.outer(r, r).ravel() / sums, rtol=1e-10, restart=200)
        assert not failed
        moment = basis @ C.reshape(N.shape) @ basis.T + np.outer(mean, mean)
        viscous = np.sum(self.A * moment) + 2 * self.lift_stress @ mean
        return {
            "kinetic_energy": self.lift_energy + np.trace(moment) / 2,
            "dissipation": self.lift_dissipation + viscous,
        }


def linear_flow(cells, strength=1.0, forced=False, lid=False, walls_listed=False):
    """On the unit square, under the paper's noise times `strength`."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=fd.COMM_SELF)
    V, P = fd.VectorFunctionSpace(mesh, "CG", 2), fd.FunctionSpace(mesh, "CG", 1)
    u, xi, q, dx = fd.TrialFunction(V), fd.TestFunction(V), fd.TestFunction(P), fd.dx(degree=15)
    x, y = fd.SpatialCoordinate(mesh)
    psi = fd.Constant(1000 * strength) * (x * (1 - x) * y * (1 - y)) ** 2
    sigma = fd.as_vector([psi.dx(1), -psi.dx(0)])
    force = fd.as_vector([sin(2 * pi * x) * sin(4 * pi * y), -sin(4 * pi * x) * sin(2 * pi * y)])
    M, A, N, B = (
        fd.assemble(integrand * dx).petscmat.convert("dense").getDenseArray().copy()
        for integrand in (
            inner(u, xi),
            inner(sym(grad(u)), sym(grad(xi))),
            (inner(dot(grad(u), sigma), xi) - inner(u, dot(grad(xi), sigma))) / 2,
            div(u) * q,
        )
    )
    F = 100 * forced * fd.assemble(inner(force, xi) * dx).dat.data_ro.ravel()

    g, fixed = np.zeros((V.node_count, 2)), np.zeros((V.node_count, 2), dtype=bool)
    fixed[fd.DirichletBC(V, 0, "on_boundary").nodes] = True
    g[fd.DirichletBC(V, 0, 4).nodes, 0] = lid
    if walls_listed:
        g[fd.DirichletBC(V, 0, (1, 2)).nodes] = 0
    lift, free = g.ravel(), ~fixed.ravel()
    lift[free] = linalg.lstsq(B[:, free], -B @ lift, cond=1e-10)[0]
    Z = np.eye(len(free))[:, free] @ linalg.null_space(B[:, free], rcond=1e-10)
    Q = Z @ linalg.inv(linalg.cholesky(Z.T @ M @ Z))
    lift -= Q @ (Q.T @ M @ lift)
    return LinearFlow(
        A=Q.T @ A @ Q,
        N=Q.T @ N @ Q,
        f=Q.T @ (F - A @ lift),
        b=Q.T @ N @ lift,
        lift_energy=lift @ M @ lift / 2,
        lift_dissipation=lift @ A @ lift,
        lift_stress=Q.T @ A @ lift,
    )
