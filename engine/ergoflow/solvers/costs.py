"""How many samples a block takes, and what its steps cost. This needs no Firedrake."""

import math

from ergoflow.job.batched import FEW_LANES, MEMORY_BOUND
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.sampling.size import sample_bytes

PAPER = 1226  # the unknowns of the paper's mesh, on which the costs below were measured


def block_width(job: Job, case: Case) -> int:
    if job.settings.solver.stepper == "snes":
        return 1
    # On a larger mesh Python's share is small, and narrower blocks spread better over the ranks.
    # But the noise's series gains from the width: the samples share its factors.
    flow = job.flow(case)
    width = 32 if flow.unknowns < (30 if job.settings.time.substeps > 1 else 3) * PAPER else 16
    while width > 2 and width * sample_bytes(job, case) > MEMORY_BOUND:
        width //= 2
    return width


def step_seconds(job: Job, case: Case, samples: int) -> float:
    """A guess for one step of a block on one core."""
    flow, split = job.flow(case), job.settings.time.scheme == "split"
    size, dimension = flow.unknowns / PAPER, flow.grid.dimension
    solve, factorise = (
        size**power * (dimension - 1) ** 2 for power in (1.15, 0.3 + 0.6 * dimension)
    )
    linear, shared = job.settings.is_linear(case), split or not flow.modes
    # The terms of the noise's series, for noise as strong as the paper's.
    terms = (10 + 2000 * math.sqrt(case.step * size / 2)) * (split and bool(flow.modes))
    if job.settings.solver.stepper == "snes":
        implicit = (1 if shared else 3.5) if linear else 13
        return 1e-3 * (1 + (implicit + 0.5 * terms) * solve)
    dense = flow.modes == 1 and size < 2.3
    implicit = 0.08 * solve + (0.55 * factorise if not linear else 0.25 * factorise * (not shared))
    if dense:
        implicit = 0.06 * size + 0.12 * size**2 if linear and not shared else implicit
    noise = 0.25 * size**2 * split if dense else 0.018 * terms * solve
    # A few samples pay for lanes that they do not use, though for fewer on a large mesh.
    lanes = 8 if samples <= FEW_LANES and size > 3 else 16 * math.ceil(samples / 16)
    return 1e-3 * (0.3 + lanes * (implicit + noise))
