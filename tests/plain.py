"""The judge of both solvers: the model's own form, solved in the plainest way.

A step is Firedrake's `NonlinearVariationalSolver`, and the noise's flow a dense matrix exponential.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import linalg

from ergoflow.fem.pair import Pair
from ergoflow.model import equations
from ergoflow.model.fluid import Fluid
from ergoflow.solvers import simulation
from ergoflow.solvers.system import System

OPTIONS = {
    "snes_linesearch_type": "nleqerr",
    "snes_rtol": 1e-13,
    "snes_atol": 1e-13,
    "snes_stol": 1e-13,
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_24": 1,
    "mat_mumps_icntl_14": 300,
}


def dense(form):
    return fd.assemble(form, mat_type="aij").petscmat[:, :]


def noise(data, m, xi):
    """The forms that ΔW multiplies, one for each mode."""
    for k, skew in enumerate(data.flow.skew_modes):
        yield equations.transport(data, k, m, xi, skew)
    yield from equations.additive_noise(data, xi)
    yield from equations.multiplicative_noise(data, m, xi)


def whole_step(data, fluid, trial, test, old, tau, dW, theta):
    """A step as one form in uⁿ⁺¹ and πⁿ⁺¹ − πⁿ. θ is ½ for Crank–Nicolson, and 1 for Euler."""
    (new, d_pi), (xi, q) = trial, test
    m, drift_at = (new + old) / 2, theta * new + (1 - theta) * old
    return (
        fd.inner(new - old, xi) * data.dx
        + sum(tau * term for _, term in equations.drift(data, fluid, drift_at, xi))
        - d_pi * fd.div(xi) * data.dx
        - sum(h * term for h, term in zip(dW, noise(data, m, xi), strict=True))
        - fd.div(drift_at) * q * data.dx
    )


class OnNodes(fd.DirichletBC):
    def __init__(self, space, g, nodes):
        super().__init__(space, g, "on_boundary")
        self.nodes = nodes.astype(np.int32)


class Plain:
    """Fields are flat, and in Firedrake's order."""

    def __init__(self, job, case):
        self.flow, self.tau = job.flow(case), case.step
        self.pair = pair = Pair(self.flow.grid, MPI.COMM_SELF.Dup())
        self.system = System(self.flow, pair)
        space = pair.velocity.functions * pair.pressure.functions
        self.new, self.old = fd.Function(space), fd.Function(pair.velocity.functions)
        self.dW = [fd.Constant(0) for _ in range(self.flow.modes)]
        self.g = fd.Function(self.old.function_space())
        self.fixed = self.flow.boundary.fixed[pair.velocity.nodes]
        bcs = [
            OnNodes(space.sub(0).sub(i), self.g[i], np.flatnonzero(fixed))
            for i, fixed in enumerate(self.fixed.T)
        ]
        trial, test = fd.split(self.new), fd.TestFunctions(space)
        fluid, tau = Fluid(*simulation.law_of(job.settings, case)), fd.Constant(self.tau)
        self.theta, time = fd.Constant(0.5), job.settings.time
        self.euler_steps = case.steps if time.scheme == "implicit-euler" else 2 * time.damped_start
        data = self.system.data
        self.form = whole_step(data, fluid, trial, test, self.old, tau, self.dW, self.theta)
        problem = fd.NonlinearVariationalProblem(self.form, self.new, bcs)
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=OPTIONS)

    def step(self, time, u, dW):
        """Gives uⁿ⁺¹, the multiplier, and the momentum's residual in all rows."""
        self.old.dat.data[:] = self.new.dat.data[0][:] = u.reshape(self.old.dat.data.shape)
        self.g.dat.data[:] = self.flow.boundary.at(time + self.tau)[self.pair.velocity.nodes]
        theta = 1 if round(time / self.tau) < self.euler_steps else 0.5
        self.theta.assign(theta)
        self.system.sample_at(time + theta * self.tau)
        for constant, value in zip(self.dW, dW, strict=True):
            constant.assign(value)
        self.solver.solve()
        residual = fd.assemble(self.form).dat.data[0].flatten()
        return self.new.dat.data[0].flatten(), self.new.dat.data[1].copy(), residual

    def carry(self, u, dW):
        """The same, from the equations of u, the multiplier's integral, u's integral, and 1."""
        pair, n, free = self.pair, len(u), np.flatnonzero(~self.fixed)
        w, xi = fd.TrialFunction(pair.velocity.functions), fd.TestFunction(pair.velocity.functions)
        M = dense(fd.inner(w, xi) * pair.dx)
        B = dense(fd.div(w) * fd.TestFunction(pair.pressure.functions) * pair.dx)
        N = np.zeros((n, n + 1))
        for h, G in zip(dW, noise(self.system.data, w, xi), strict=True):
            if len(G.arguments()) == 2:
                N[:, :n] += h * dense(G)
            else:
                N[:, n] += h * fd.assemble(G).dat.data.ravel()
        saddle = np.block([[M[free][:, free], -B[:, free].T], [-B[:, free], 0 * B @ B.T]])
        rates = linalg.pinv(saddle)[:, : len(free)] @ N[free]
        generator = np.zeros((n + 2, n + 2))
        generator[free, : n + 1], generator[: n + 1, n + 1] = rates[: len(free)], [*u, 1]
        flow = linalg.expm(generator)
        new, mean = flow[:n, : n + 1] @ [*u, 1], flow[: n + 1, n + 1]
        multiplier = rates[len(free) :] @ mean
        return new, multiplier, M @ (new - u) - B.T @ multiplier - N @ mean

    def split_step(self, time, u, halves):
        before = self.carry(u, halves[0])
        between = self.step(time, before[0], 0 * halves[0])
        after = self.carry(between[0], halves[1])
        return after[0], *(before[k] + between[k] + after[k] for k in (1, 2))

    def assert_follows(self, case, increments, tolerance):
        """`case` holds one sample, with snapshots at the start and the end."""
        pair, advance = self.pair, self.split_step if increments.ndim == 3 else self.step
        velocities = case["fields/snapshots/velocity/mean"][:, pair.velocity.nodes]
        u = velocities[0].ravel()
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
