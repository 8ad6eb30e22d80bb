"""The scheme as a Firedrake user would write it, to measure ergoflow's steppers against.

One `NonlinearVariationalSolver` takes every step, and no observable is recorded.
"""

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

from ergoflow.job.formula import field_at

OPTIONS = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "nleqerr",
    "snes_rtol": 1e-8,
    "snes_atol": 1e-8,
    "snes_max_it": 100,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_24": 1,
}


class Baseline:
    """For the paper's jobs: the unit square, P2/P1, one noise mode, and a lid or none."""

    def __init__(self, job, case):
        settings = job.settings
        mesh = fd.UnitSquareMesh(*settings.mesh.cells)
        velocities = fd.VectorFunctionSpace(mesh, "CG", 2)
        space = velocities * fd.FunctionSpace(mesh, "CG", 1)
        points = fd.Function(velocities).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro

        def interpolant(field):
            return fd.Function(velocities, val=field_at(field, points))

        sigma, force = interpolant(settings.flow.noise[0]), interpolant(settings.flow.force)
        lid = interpolant(settings.boundary.get("top", []))
        self.bcs = [
            fd.DirichletBC(space.sub(0), 0, (1, 2, 3)),
            fd.DirichletBC(space.sub(0), lid, 4),
        ]
        self.new, self.old, self.dW = fd.Function(space), fd.Function(velocities), fd.Constant(0)
        u, pressure = fd.split(self.new)
        xi, q = fd.TestFunctions(space)

        start = inner(u - interpolant(settings.flow.initial), xi) - pressure * div(xi) - div(u) * q
        fd.solve(start * dx == 0, self.new, self.bcs, solver_parameters=OPTIONS)

        m, tau = (u + self.old) / 2, fd.Constant(case.step)
        strain = sym(grad(m))
        p, kappa = case.values["p"], case.values["kappa"]
        stress = (kappa + inner(strain, strain)) ** ((p - 2) / 2) * strain
        residual = (
            inner(u - self.old, xi) * dx
            + tau * inner(stress, sym(grad(xi))) * dx(degree=4)
            - pressure * div(xi) * dx
            - tau * inner(force, xi) * dx
            - self.dW * (inner(grad(m) * sigma, xi) - inner(m, grad(xi) * sigma)) / 2 * dx
            - div(m) * q * dx
        )
        if settings.fluid.convection:
            residual += tau * inner(grad(m) * m + div(m) * m / 2, xi) * dx
        problem = fd.NonlinearVariationalProblem(residual, self.new, self.bcs)
        self.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=OPTIONS)

    def advance(self, dW):
        self.old.assign(self.new.subfunctions[0])
        self.dW.assign(dW)
        self.solver.solve()

    def kinetic_energy(self) -> float:
        u = self.new.subfunctions[0]
        return fd.assemble(inner(u, u) / 2 * dx)
