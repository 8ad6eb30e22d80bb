"""Which stepper solves a case, how many samples it takes at once, and what its steps cost."""

import math
from dataclasses import replace

from ergoflow.errors import InputError
from ergoflow.job.batched import FEW_LANES, MEMORY_BOUND, check_batched
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.sampling.size import sample_bytes

PAPER = 1226  # the unknowns of the paper's mesh, on which the costs below were measured


def chosen_stepper(job: Job, case: Case, ranks_per_trajectory: int = 1) -> str:
    """The job's stepper, or for "auto" the faster one of those that can solve the case."""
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
    batched = step_seconds(job, typical, samples, "batched")
    return "batched" if batched < step_seconds(job, typical, samples, "snes") else "snes"


def block_width(job: Job, case: Case, stepper: str | None = None) -> int:
    """The most samples in a block, by default for the stepper that one rank would choose."""
    if (stepper or chosen_stepper(job, case)) == "snes":
        return 1
    # On a larger mesh Python's share is small, and narrower blocks spread better over the ranks.
    # But the noise's series gains from the width: the samples share its factors.
    flow = job.flow(case)
    width = 32 if flow.unknowns < (30 if job.settings.scheme.substeps > 1 else 3) * PAPER else 16
    while width > 2 and width * sample_bytes(job, case) > MEMORY_BOUND:
        width //= 2
    return width


def step_seconds(job: Job, case: Case, samples: int, stepper: str | None = None) -> float:
    """A guess at the seconds for one step of a block on one core."""
    flow, split = job.flow(case), job.settings.scheme.splits
    size, dimension = flow.unknowns / PAPER, flow.grid.dimension
    solve, factorise = (
        size**power * (dimension - 1) ** 2 for power in (1.15, 0.3 + 0.6 * dimension)
    )
    linear, shared = job.settings.is_linear(case), split or not flow.modes
    # The terms of the noise's series, for noise as strong as the paper's.
    terms = (10 + 2000 * math.sqrt(case.step * size / 2)) * (split and bool(flow.modes))
    if (stepper or chosen_stepper(job, case)) == "snes":
        implicit = (1 if shared else 3.5) if linear else 13
        return 1e-3 * samples * (1 + (implicit + 0.5 * terms) * solve)
    dense = flow.modes == 1 and size < 2.3
    implicit = 0.08 * solve + (0.55 * factorise if not linear else 0.25 * factorise * (not shared))
    if dense:
        implicit = 0.06 * size + 0.12 * size**2 if linear and not shared else implicit
    noise = 0.25 * size**2 * split if dense else 0.018 * terms * solve
    # A few samples pay for lanes that they do not use, though for fewer on a large mesh.
    lanes = 8 if samples <= FEW_LANES and size > 3 else 16 * math.ceil(samples / 16)
    return 1e-3 * (0.3 + lanes * (implicit + noise))
