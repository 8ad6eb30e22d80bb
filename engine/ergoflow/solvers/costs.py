"""What each solver can solve and what its steps cost, and so which one a case gets.

`snes` solves every job, one sample at a time. `batched` solves many samples at once, each in one
SIMD lane, but only for the terms that its C kernels have, and only while its factors fit in memory.

All of this follows from the job alone. The file imports no Firedrake, so that `check` and the
planning of a run can use it on a login node.
"""

import math
from dataclasses import replace

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.flow import Flow
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.solvers.iteration import refresh_period

PAPER_UNKNOWNS = 1226  # of the paper's mesh, on which the costs were measured

MEMORY_BOUND = 2 * 2**30  # bytes, for the lanes that the batched solver takes at a time
LANES = (16, 8, 4, 2)  # the widths for which its kernels can be compiled
# For the noise-free run or a few samples, on a mesh whose factors outgrow the cache.
FEW_LANES = (4, 8)
# From this tolerance on, the noise's flow may use floats. The dense basis then errs by about 1e-6.
SINGLE_TOLERANCE = 5e-6
FLOAT_ERROR = 4e-8  # the usual error that each term adds in floats; series.py measures its own
# The set-up of batched/dense.py costs the cube of the free velocities, and a step their square.
# Beyond so many, the sparse factors are quicker.
DENSE_VELOCITIES = 2500
# The same bound in all unknowns of a square, which is what the prices below count.
DENSE_UNKNOWNS, DENSE_CUBIC_UNKNOWNS = 3100, 3400
# The keys of the model that the batched kernels implement. They decline any other.
BATCHED_KEYS = {
    "fluid": {"p", "kappa", "viscosity", "law", "convection", "drag"},
    "flow": {"initial", "force", "noise", "kraichnan", "additive_noise", "multiplicative_noise"}
    | {"random_force", "ito_noise", "leaky_corners"},
}


def chosen_stepper(job: Job, case: Case, ranks_per_trajectory: int = 1) -> str:
    """Return the job's stepper, or for "auto" the faster one of those that can solve the case."""
    solver = job.settings.solver
    if solver.stepper != "auto":
        return solver.stepper
    if ranks_per_trajectory > 1 or solver.petsc:  # PETSc's options are meant for SNES
        return "snes"
    try:
        check_batched(job.flow(case), job.settings)
    except InputError:
        return "snes"
    # The steppers round differently. So that a run keeps its bits as it grows, the choice must
    # not depend on the number of samples, and it is the same for every step size.
    samples, typical = 16 if job.settings.flow.noisy else 1, replace(case, step=2**-10)
    return min(("snes", "batched"), key=lambda name: step_seconds(job, typical, samples, name))


def block_width(job: Job, case: Case, stepper: str | None = None) -> int:
    """Return the most samples in a block, by default for the stepper that one rank would choose."""
    if (stepper or chosen_stepper(job, case)) == "snes":
        return 1
    # On a larger mesh Python's share is small, and narrower blocks spread better over the ranks.
    # But the split scheme gains from the width for longer, since the samples share its factors.
    largest_size = 30 if job.settings.scheme.splits else 3
    return 32 if job.flow(case).unknowns < largest_size * PAPER_UNKNOWNS else 16


def step_seconds(job: Job, case: Case, samples: int, stepper: str | None = None) -> float:
    """Guess the seconds for one step of a block on one core, by a fit to measured times."""
    flow, split = job.flow(case), job.settings.scheme.splits
    size, dimension = flow.unknowns / PAPER_UNKNOWNS, flow.grid.dimension
    # The work of a solve and of a factorisation, as multiples of that on the paper's mesh.
    solve = size**1.15 * (dimension - 1) ** 2
    factorise = size ** (0.3 + 0.6 * dimension) * (dimension - 1) ** 2
    # Where the noise is not in the matrix, a linear case is factorised once for all its steps.
    table = job.settings.flow
    stratonovich = flow.modes - len(table.ito_noise)
    acting = table.transported or table.multiplicative_noise
    linear, constant_matrix = job.settings.is_linear(case), split or not acting
    # The terms of the noise's series, for noise as strong as the paper's.
    strength = 2000 * math.sqrt(case.step * size / 2) if acting else 0
    terms = 10 + strength if split and stratonovich else 0

    # `implicit` and `noise` are a sample's milliseconds for the two parts of a step.
    if (stepper or chosen_stepper(job, case)) == "snes":
        implicit = (1 if constant_matrix else 3.5) if linear else 13
        return 1e-3 * samples * (1 + (implicit + 0.5 * terms) * solve)
    tolerance = job.settings.solver.tolerance
    loose, is_cubic = tolerance >= SINGLE_TOLERANCE, flow.grid.velocity_nodes.degree > 2
    is_small = flow.unknowns < (DENSE_CUBIC_UNKNOWNS if is_cubic else DENSE_UNKNOWNS)
    dense = table.noise and stratonovich == 1 and is_small
    # A few samples pay for lanes that they do not use, though for fewer on a large mesh.
    lanes = 8 if samples <= FEW_LANES[-1] and size > 3 else 16 * math.ceil(samples / 16)
    implicit = 0.08 * solve
    # See batched/krylov.h. A flow without noise often has steps that are too long for it.
    shares_factors = case.values.get("p") == 2 and constant_matrix and table.noisy
    if not linear and shares_factors:
        implicit = 0.25 * solve
    elif not linear:
        implicit += 0.25 * factorise + 0.17 * size if split and loose else 0.55 * factorise
        if split and stratonovich and 1.5 <= case.values.get("p", 0) < 2:
            diffusion = case.step * case.values.get("viscosity", 1)
            implicit *= 0.55 if suits_uniform_viscosity(flow, tolerance, diffusion) else 1
    elif not constant_matrix:
        implicit = 0.06 * size + 0.12 * size**2 if dense else implicit + 0.25 * factorise
    # The lanes of a block share the noise's matrices, so a wider block costs less for each.
    width = min(max(lanes, 1), 32)
    if dense and split:
        noise = (2.7 if loose else 4.5) * size**2 / width * (0.65 if is_cubic else 1)
    else:
        # A series that is too long for the tolerance is summed in doubles; see series.py.
        single = loose and FLOAT_ERROR * terms < tolerance
        single &= not (table.multiplicative_noise or table.additive_noise)
        terms += 15 if terms else 0  # what the start and the end of the two sums cost
        noise = (0.005 if single else 0.01) * terms * solve * (16 / width) ** 0.4
    noise += size * (0.06 * bool(table.ito_noise) + 2e-4 * flow.modes * (not acting))
    # Cubic elements fill the factors more, which shows once those have outgrown the cache.
    fill = 1.3 if is_cubic and size > 3 else 1
    return 1e-3 * ((0.5 if split else 0.3) + lanes * fill * (implicit + noise))


def suits_uniform_viscosity(flow: Flow, tolerance: float, diffusion: float) -> bool:
    """Return whether batched/uniform.h pays in a split step of a mildly thinning fluid.

    `diffusion` is the step times the viscosity. That iteration is cheaper than one with a lane's
    own factors, but slower to converge, and the more so the stiffer the step. So it loses with a
    long step, at a tight tolerance, and on a mesh so small that a factorisation costs little.
    """
    size, area = flow.unknowns, np.ptp(flow.grid.mesh.points, axis=0).prod()
    if flow.convection or flow.grid.dimension != 2 or tolerance < SINGLE_TOLERANCE:
        return False
    return size > PAPER_UNKNOWNS / 2 and diffusion * size / area <= 2 * refresh_period(size)


def check_batched(flow: Flow, settings: Settings) -> None:
    """Raise an InputError if the batched stepper lacks a kernel or the memory for this flow."""
    if flow.grid.element.penalty:
        raise no_kernel(flow, "mesh.element")
    for key in settings.wiener_sides:
        cause = "the batched solver has the same boundary data in all samples, and no W in them"
        raise InputError(flow.source, key, f'{cause}; use stepper = "snes"')
    for name, known in BATCHED_KEYS.items():
        table = getattr(settings, name)
        for key in sorted(table.model_fields_set - known):
            if getattr(table, key):
                raise no_kernel(flow, f"{name}.{key}")
    # Nested dissection fills the factors as on a square or cube that is as wide as the domain.
    extent = np.ptp(flow.grid.mesh.points, axis=0)
    in_cube = flow.unknowns * np.prod(extent.min() / extent)
    fill = 8 * np.log2(in_cube + 2) if flow.grid.dimension == 2 else 25 * np.cbrt(in_cube)
    if (needed := LANES[-1] * _lane_bytes(flow, flow.unknowns * fill)) > 2 * MEMORY_BOUND:
        cause = f"the batched factors would take over {needed / 2**30:.0f} GiB"
        cure = 'use stepper = "snes" for a mesh this large'
        raise InputError(flow.source, "solver.stepper", f"{cause}; {cure}")


def no_kernel(flow: Flow, key: str) -> InputError:
    """Return the error by which the batched stepper declines a key of the job."""
    cause = 'the batched solver has no kernel for it; use stepper = "snes"'
    return InputError(flow.source, key, cause)


def lanes_that_fit(flow: Flow, factor_entries: int) -> int:
    """Return how many lanes the batched solver can take at a time within `MEMORY_BOUND`."""
    lane = _lane_bytes(flow, factor_entries)
    return next((lanes for lanes in LANES if lanes * lane <= MEMORY_BOUND), LANES[-1])


def _lane_bytes(flow: Flow, factor_entries: float) -> float:
    """Return the bytes of one lane: its factors in 16 bits, its open fronts and its cells' data."""
    cells, nodes = flow.grid.velocity_nodes.cells.shape
    return 3 * factor_entries + 6 * cells * nodes**2
