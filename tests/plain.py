"""The judge of both solvers: the model's own forms, solved in the plainest way.

All matrices are dense. A step is Newton's method with UFL's derivative, and the noise's flow is a
matrix exponential. Each term is assembled by itself, so that jobs share its compiled kernel.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import linalg

from ergoflow.fem.pair import Pair
from ergoflow.job.instants import Instant
from ergoflow.model import equations
from ergoflow.model.fluid import Fluid, as_ufl
from ergoflow.solvers import simulation
from ergoflow.solvers.system import System


def dense(form):
    return fd.assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray().copy()


def vector(form):
    return fd.assemble(form).dat.data_ro.flatten()


def noise_matrices(data, w, xi):
    """For each mode, the matrix that takes [u, 1] to the term that its ΔW multiplies."""
    size = xi.function_space().dim()
    for k, skew in enumerate(data.flow.skew_modes):
        yield np.pad(dense(equations.transport(data, k, w, xi, skew)), [(0, 0), (0, 1)])
    for form in equations.additive_noise(data, xi):
        yield np.pad(vector(form)[:, None], [(0, 0), (size, 0)])
    for form in equations.multiplicative_noise(data, w, xi):
        yield np.pad(dense(form), [(0, 0), (0, 1)])


def newton(residual, jacobian, x):
    """Find a root from x. A correction is halved until the next one would be smaller."""
    for _ in range(50):
        factors = linalg.lu_factor(jacobian(x))
        correction = linalg.lu_solve(factors, residual(x))
        size = linalg.norm(correction)
        if size < 1e-10 * linalg.norm(x):  # the error after it is of the order of its square
            return x - correction
        while linalg.norm(linalg.lu_solve(factors, residual(x - correction))) > size:
            correction /= 2
        x = x - correction
    raise AssertionError("the judge's own iteration did not converge")


class Plain:
    """The steps of one case. Fields are flat, and in Firedrake's order."""

    def __init__(self, job, case):
        self.flow, self.tau, time = job.flow(case), case.step, job.settings.time
        self.euler_steps = case.steps if time.scheme == "implicit-euler" else 2 * time.damped_start
        self.pair = pair = Pair(self.flow.grid, MPI.COMM_SELF.Dup())
        self.system, space = System(self.flow, pair), pair.velocity.functions
        self.free = np.flatnonzero(~self.flow.boundary.fixed[pair.velocity.nodes])
        w, xi = fd.TrialFunction(space), fd.TestFunction(space)
        self.M = dense(fd.inner(w, xi) * pair.dx)
        self.B = dense(fd.div(w) * fd.TestFunction(pair.pressure.functions) * pair.dx)
        self.noise = np.array(list(noise_matrices(self.system.data, w, xi)))
        self.drift_at, fluid = fd.Function(space), Fluid(*simulation.law_of(job.settings, case))
        terms = equations.drift(self.system.data, fluid, self.drift_at, xi)
        self.drift = [form for _, form in terms]
        self.tangents = [
            fd.derivative(form, self.drift_at)
            for form in self.drift
            if self.drift_at in form.coefficients()
        ]
        self.W, self.named = np.zeros(self.flow.modes), job.settings.wiener_modes
        self.old = fd.Function(space)

    def load(self, field, time, W):
        """(field, ξ) for formulas in t, W and the velocity `old`, through UFL."""
        variables = dict(zip("xyz", fd.SpatialCoordinate(self.pair.cells.mesh), strict=False))
        variables |= dict(zip("uvw", self.old, strict=False)) | {"t": fd.Constant(time)}
        variables |= {name: fd.Constant(W[k]) for name, k in self.named.items()}
        values = fd.as_vector([as_ufl(component.tree, variables) for component in field])
        xi = fd.TestFunction(self.pair.velocity.functions)
        return vector(fd.inner(values, xi) * self.pair.dx(degree=self.flow.load_degree))

    def saddle(self, K):
        """The matrix of the free velocities and the multiplier.

        In a closed domain, the ones in its last block settle the multiplier's constant.
        """
        K, B = K[self.free][:, self.free], self.B[:, self.free]
        corner = np.full((len(B), len(B)), 0.0 if self.flow.boundary.open else 1.0)
        return np.block([[K, -B.T], [-B, corner]])

    def step(self, time, u, dW, with_stratonovich=True):
        """Gives uⁿ⁺¹, the multiplier, and the momentum's residual in all rows."""
        # The drift is taken at the share θ of the step: ½ for Crank–Nicolson, and 1 for Euler.
        theta = 1 if round(time / self.tau) < self.euler_steps else 0.5
        self.system.sample_at(time + theta * self.tau)
        self.old.dat.data_wo.flat, count = u, len(self.noise)
        modes = zip(self.flow.ito_noise, dW[count:], strict=True)
        load = sum(increment * self.load(mode, time, self.W) for mode, increment in modes)
        if self.flow.force and not self.flow.shared_force:
            at = time + theta * self.tau, self.W + theta * dW
            load = load + self.tau * self.load(self.flow.force, *at)
        self.W = self.W + dW
        end = Instant(time + self.tau, {name: self.W[k] for name, k in self.named.items()})
        new = self.flow.boundary.at(end)[self.pair.velocity.nodes].flatten()
        free, N = self.free, np.tensordot(dW[:count] * with_stratonovich, self.noise, 1)

        def move_to(x):
            new[free] = x[: len(free)]
            self.drift_at.dat.data_wo.flat = theta * new + (1 - theta) * u

        def momentum(x):
            move_to(x)
            drift, noise = sum(map(vector, self.drift)), N @ [*(u + new) / 2, 1] + load
            return self.M @ (new - u) + self.tau * drift - self.B.T @ x[len(free) :] - noise

        def residual(x):
            rows = momentum(x)[free]
            return np.concatenate([rows, -self.B @ self.drift_at.dat.data_ro.ravel() / theta])

        def jacobian(x):
            move_to(x)
            tangent = sum(map(dense, self.tangents))
            return self.saddle(self.M + theta * self.tau * tangent - N[:, :-1] / 2)

        x = newton(residual, jacobian, np.pad(u[free], (0, len(self.B))))
        reactions = momentum(x)
        return new, x[len(free) :], reactions

    def carry(self, u, dW):
        """The same, from the equations of u, the multiplier's integral, u's integral, and 1."""
        n, free, N = len(u), self.free, np.tensordot(dW[: len(self.noise)], self.noise, 1)
        rates = np.linalg.solve(self.saddle(self.M), np.pad(N[free], [(0, len(self.B)), (0, 0)]))
        generator = np.zeros((n + 2, n + 2))
        generator[free, : n + 1], generator[: n + 1, n + 1] = rates[: len(free)], [*u, 1]
        flow = linalg.expm(generator)
        new, mean = flow[:n, : n + 1] @ [*u, 1], flow[: n + 1, n + 1]
        multiplier = rates[len(free) :] @ mean
        return new, multiplier, self.M @ (new - u) - self.B.T @ multiplier - N @ mean

    def split_step(self, time, u, halves):
        before = self.carry(u, halves[0])
        between = self.step(time, before[0], halves.sum(axis=0), with_stratonovich=False)
        after = self.carry(between[0], halves[1])
        return after[0], *(before[k] + between[k] + after[k] for k in (1, 2))

    def assert_follows(self, case, increments, tolerance):
        """`case` holds one sample, with snapshots at the start and the end."""
        pair, advance = self.pair, self.split_step if increments.ndim == 3 else self.step
        velocities = case["fields/snapshots/velocity/mean"][:, pair.velocity.nodes]
        u, self.W = velocities[0].ravel(), 0 * self.W
        for n, dW in enumerate(increments):
            u, multiplier, residual = advance(n * self.tau, u, dW)
        constant = (
            0 if self.flow.boundary.open else pair.pressure_weights @ multiplier / pair.volume
        )
        pressure = case["fields/snapshots/pressure/mean"][-1, pair.pressure.nodes]
        pairs = [(velocities[-1].ravel(), u), (pressure, (multiplier - constant) / self.tau)]
        if "paths/boundary_force" in case:  # on the side x = 0
            residual += constant * (pair.gradient @ np.ones(len(pressure)))
            left = self.flow.grid.velocity_nodes.points[pair.velocity.nodes, 0] == 0
            force = -residual.reshape(-1, pair.dimension)[left].sum(axis=0) / self.tau
            pairs.append((case["paths/boundary_force"][0, -1, 0], force))
        for ours, plain in pairs:
            np.testing.assert_allclose(ours, plain, rtol=0, atol=tolerance * np.abs(plain).max())
        assert np.abs(u - velocities[0].ravel()).max() > 0.01 * np.abs(u).max()
