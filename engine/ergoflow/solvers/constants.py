"""The stability constants of a mesh and an element, for `ergoflow constants`.

They are the constants of the paper's stability assumption for p = 2. Each is the supremum of a
ratio of two L² norms, and so the root of the largest eigenvalue of a sparse generalised
eigenproblem. In `DEFINITIONS`, v runs over the discrete velocities that vanish on the boundary, and
q over the discrete pressures of mean zero.
"""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh
from ufl import div, grad, inner
from ufl.core.expr import Expr

from ergoflow.fem.compiler import compiling
from ergoflow.fem.pair import Pair
from ergoflow.fem.spaces import assemble_rows
from ergoflow.fem.unknowns import Unknowns
from ergoflow.job.formula import FREE
from ergoflow.job.job import Job
from ergoflow.model.equations import strain
from ergoflow.solvers.saddle import mumps_lu
from ergoflow.solvers.simulation import FlowSetup

DEFINITIONS = {
    "poincare": "sup ‖v‖ / ‖εv‖",
    "korn": "sup ‖∇v‖ / ‖εv‖",
    "divergence": "sup ‖div v‖ / ‖εv‖",
    "inf_sup": "inf_q sup_v (div v, q) / (‖εv‖ ‖q‖)",
    "inverse": "sup ‖εv‖ / ‖v‖",
    "projection": "sup ‖ε Kz‖ / (‖z‖² + ‖∇z‖²)^½, where K projects in L² onto the discretely "
    "solenoidal v; z is like v but of one degree more, so this is a lower bound",
}

LinearMap = Callable[[np.ndarray], np.ndarray]


@compiling()
def stability_constants(job: Job) -> dict[str, float]:
    """Compute the constants of `DEFINITIONS` for a job's first case, on one rank."""
    flow = job.flow(job.settings.cases[0])
    if flow.grid.mesh.wraps or any(FREE in field for field in flow.boundary.sides.values()):
        key = "mesh.periodic" if flow.grid.mesh.wraps else "boundary"
        raise job.error(key, "the constants are those of a velocity that is given on every side")
    pair = Pair(flow.grid, MPI.COMM_SELF.Dup())
    setup = FlowSetup(flow, pair, job.settings)  # refuses a mesh that is too coarse for its element
    unknowns, pressure_scale = setup.system.unknowns, setup.saddle.pressure_scale(0)
    u, v = fd.TrialFunction(pair.velocity.functions), fd.TestFunction(pair.velocity.functions)

    def gram(of: Callable[[Expr], Expr]) -> sparse.csr_array:
        return assemble_rows(inner(of(u), of(v)) * pair.dx)[unknowns.free][:, unknowns.free]

    mass, stiffness = gram(lambda field: field), gram(strain)
    gamma = flow.grid.element.penalty
    if gamma:  # ‖εv‖² gains the penalty of the jumps
        jumps = setup.system.jumps
        identity = np.broadcast_to(np.eye(pair.dimension), (*jumps.shape, pair.dimension))
        stiffness += jumps.bilinear(gamma * identity)[unknowns.free][:, unknowns.free]

    def ratio(of: Callable[[Expr], Expr], bound: float) -> float:
        if gamma:
            return math.sqrt(_largest_eigenvalue(gram(of).dot, stiffness))
        return math.sqrt(_largest_below(bound, gram(of), stiffness))

    # Without jumps, the bounds follow from 2‖εv‖² = ‖∇v‖² + ‖div v‖² and ‖div v‖ ≤ ‖∇v‖.
    return {
        "poincare": math.sqrt(_largest_eigenvalue(mass.dot, stiffness)),
        "korn": ratio(grad, 2),
        "divergence": ratio(div, 1),
        "inf_sup": _inf_sup(unknowns, stiffness),
        "inverse": math.sqrt(_largest_eigenvalue(stiffness.dot, mass)),
        "projection": _projection(unknowns, pressure_scale, mass, stiffness),
    }


def _inverse(matrix: sparse.sparray) -> LinearMap:
    """Return the map that solves with a matrix. It pads a short right-hand side with zeros."""
    rows = sparse.csr_array(matrix)
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    operator = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=PETSc.COMM_SELF)
    lu = mumps_lu(operator)
    x, rhs = operator.createVecs()

    def solve(values: np.ndarray) -> np.ndarray:
        rhs.array[:] = np.pad(values, (0, rows.shape[0] - len(values)))
        lu.apply(rhs, x)
        return x.array_r.copy()

    return solve


def _largest_eigenvalue(numerator: LinearMap, denominator: sparse.sparray) -> float:
    """Return the largest xᵀNx / xᵀDx, by Lanczos' method."""
    shape = denominator.shape
    if shape[0] == 1:
        return float(numerator(np.ones(1))[0] / denominator.sum())
    values = eigsh(
        LinearOperator(shape, numerator, dtype=float),
        k=1,
        M=denominator,
        Minv=LinearOperator(shape, _inverse(denominator), dtype=float),
        which="LA",
        v0=np.random.default_rng(0).standard_normal(shape[0]),
        ncv=min(shape[0], 40),
        tol=1e-8,
        return_eigenvectors=False,
    )
    return float(values[0])


def _largest_below(bound: float, numerator: sparse.sparray, denominator: sparse.sparray) -> float:
    """Return the largest xᵀNx / xᵀDx where the eigenvalues crowd towards a known bound.

    Lanczos' method would converge slowly there. Shifting to the bound and inverting spreads them
    out.
    """
    shift = bound + 1e-7
    return shift - 1 / _largest_eigenvalue(denominator.dot, shift * denominator - numerator)


def _inf_sup(unknowns: Unknowns, stiffness: sparse.sparray) -> float:
    """Return the inf-sup constant β.

    β⁻² is the largest eigenvalue of the inverse Schur complement, which a Stokes solve applies.
    """
    pair, divergence = unknowns.pair, unknowns.divergence()
    stokes = _inverse(sparse.block_array([[stiffness, divergence.T], [divergence, None]]))
    q, r = fd.TrialFunction(pair.pressure.functions), fd.TestFunction(pair.pressure.functions)
    mass, weights = assemble_rows(q * r * pair.dx), pair.pressure_weights

    def mean_free_mass(pressure: np.ndarray) -> np.ndarray:
        return mass @ pressure - weights * (weights @ pressure) / pair.volume

    def inverse_schur(pressure: np.ndarray) -> np.ndarray:
        rhs = np.pad(mean_free_mass(pressure)[unknowns.unpinned], (unknowns.velocities, 0))
        solution = np.zeros_like(pressure)
        solution[unknowns.unpinned] = -stokes(rhs)[unknowns.velocities :]
        return mean_free_mass(solution)

    return _largest_eigenvalue(inverse_schur, mass) ** -0.5


def _projection(
    unknowns: Unknowns, pressure_scale: float, mass: sparse.sparray, stiffness: sparse.sparray
) -> float:
    """Return the constant that bounds the strain of the projection onto the solenoidal fields."""
    pair = unknowns.pair
    finer = fd.VectorFunctionSpace(pair.cells.mesh, "CG", pair.velocity.degree + 1)
    inside = np.ones((finer.node_count, pair.dimension), dtype=bool)
    inside[fd.DirichletBC(finer, 0, "on_boundary").nodes] = False
    free = np.flatnonzero(inside)
    z, w = fd.TrialFunction(finer), fd.TestFunction(finer)
    v = fd.TestFunction(pair.velocity.functions)
    h1 = assemble_rows((inner(z, w) + inner(grad(z), grad(w))) * pair.dx)[free][:, free]
    moments = assemble_rows(inner(z, v) * pair.dx)[unknowns.free][:, free]
    divergence = pressure_scale * unknowns.divergence()
    helmholtz = _inverse(sparse.block_array([[mass, divergence.T], [divergence, None]]))

    def squared_strain(field: np.ndarray) -> np.ndarray:
        projected = helmholtz(moments @ field)[: unknowns.velocities]
        return moments.T @ helmholtz(stiffness @ projected)[: unknowns.velocities]

    return math.sqrt(_largest_eigenvalue(squared_strain, h1))
