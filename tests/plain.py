"""The judge of both solvers: the model's own form, solved in the plainest way.

A step is Firedrake's `NonlinearVariationalSolver`, and the noise's flow a dense matrix exponential.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy import linalg

from ergoflow.model import equations
from ergoflow.model.fluid import Fluid
from ergoflow.simulation import law_of
from ergoflow.solvers.system import System
from ergoflow.spaces.pair import Pair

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


class Plain:
    """Fields are flat, and in Firedrake's order."""

    def __init__(self, job, case):
        self.flow, self.tau = job.flow(case), case.step
        self.pair = pair = Pair(self.flow.grid, MPI.COMM_SELF.Dup())
        self.data = System(self.flow, pair).data
        space = pair.velocity.functions * pair.pressure.functions
        self.new, self.old = fd.Function(space), fd.Function(pair.velocity.functions)
        self.dW = [fd.Constant(0) for _ in self.flow.noise]
        self.g = fd.Function(self.old.function_space())
        self.g.dat.data[:] = self.flow.boundary.values[pair.velocity.nodes]
        self.bc = fd.DirichletBC(space.sub(0), self.g, "on_boundary")
        trial, test, fluid = fd.split(self.new), fd.TestFunctions(space), Fluid(*law_of(case))
        form = equations.crank_nicolson(
            self.data, fluid, trial, test, self.old, fd.Constant(self.tau), self.dW
        )
        problem = fd.NonlinearVariationalProblem(form, self.new, self.bc)
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=OPTIONS)

    def step(self, u, dW):
        self.old.dat.data[:] = self.new.dat.data[0][:] = u.reshape(self.old.dat.data.shape)
        for constant, value in zip(self.dW, dW, strict=True):
            constant.assign(value)
        self.solver.solve()
        return self.new.dat.data[0].flatten(), self.new.dat.data[1].copy()

    def carry(self, u, dW):
        """Exponentiates the equations of the velocity, the multiplier's integral and the number 1."""
        pair, n = self.pair, len(u)
        w, xi = fd.TrialFunction(pair.velocity.functions), fd.TestFunction(pair.velocity.functions)
        M = dense(fd.inner(w, xi) * pair.dx)
        B = dense(fd.div(w) * fd.TestFunction(pair.pressure.functions) * pair.dx)
        N = sum(h * dense(G) for h, G in zip(dW, equations.noise(self.data, w, xi), strict=True))
        free = np.flatnonzero(~np.isin(np.arange(n) // pair.dimension, self.bc.nodes))
        saddle = np.block([[M[free][:, free], -B[:, free].T], [-B[:, free], 0 * B @ B.T]])
        generator = np.zeros((n + len(B),) * 2)
        rows = np.concatenate([free, n + np.arange(len(B))])
        generator[rows, :n] = linalg.pinv(saddle)[:, : len(free)] @ N[free]
        return np.split(linalg.expm(generator)[:, :n] @ u, [n])

    def split_step(self, u, halves):
        u, before = self.carry(u, halves[0])
        u, between = self.step(u, 0 * halves[0])
        u, after = self.carry(u, halves[1])
        return u, before + between + after

    def assert_follows(self, case, increments, tolerance):
        """`case` holds one sample, with snapshots at the start and the end."""
        pair, advance = self.pair, self.split_step if increments.ndim == 3 else self.step
        velocities = case["fields/snapshots/velocity/mean"][:, pair.velocity.nodes]
        u = velocities[0].ravel()
        for dW in increments:
            u, multiplier = advance(u, dW)
        multiplier -= pair.pressure_weights @ multiplier / pair.volume
        pressure = case["fields/snapshots/pressure/mean"][-1, pair.pressure.nodes]
        for ours, plain in ((velocities[-1].ravel(), u), (pressure, multiplier / self.tau)):
            np.testing.assert_allclose(ours, plain, rtol=0, atol=tolerance * np.abs(plain).max())
        assert np.abs(u - velocities[0].ravel()).max() > 0.01 * np.abs(u).max()
