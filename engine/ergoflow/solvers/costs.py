"""What the batched stepper declines, known before anything is solved.

Which stepper solves a case, how many samples it takes at once, and what its steps cost.
"""

import math
from dataclasses import replace

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.case import Case
from ergoflow.job.flow import Flow
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings

MEMORY_BOUND = 2 * 2**30  # bytes, for the lanes that are solved at a time
LANES = (16, 8, 4, 2)
FEW_LANES = 4  # for a twin or a few samples, on a mesh whose factors outgrow the cache
# The keys of the model that the kernels have. Any other is declined.
KNOWN = {
    "fluid": {"p", "kappa", "viscosity", "law", "convection"},
    "flow": {"initial", "force", "noise", "kraichnan", "additive_noise", "multiplicative_noise"}
    | {"leaky_corners"},
}


def _lane_bytes(flow: Flow, factor_entries: float) -> float:
    """A lane's factors in 16 bits, its open fronts, and its share of the cells' matrices."""
    cells, nodes = flow.grid.velocity_nodes.cells.shape
    return 3 * factor_entries + 6 * cells * nodes**2


def lanes_that_fit(flow: Flow, factor_entries: int) -> int:
    lane = _lane_bytes(flow, factor_entries)
    return next((lanes for lanes in LANES if lanes * lane <= MEMORY_BOUND), LANES[-1])


def check_batched(flow: Flow, settings: Settings) -> None:
    """Raise an InputError if the batched stepper cannot solve this flow."""
    way_out = 'use stepper = "snes"'
    if flow.grid.element.penalty:
        cause = f"the batched stepper has no kernel for its jumps; {way_out}"
        raise InputError(flow.source, "mesh.element", cause)
    for name, known in KNOWN.items():
        table = getattr(settings, name)
        for key in sorted(table.model_fields_set - known):
            if getattr(table, key):
                cause = f"the batched stepper has no kernel for it; {way_out}"
                raise InputError(flow.source, f"{name}.{key}", cause)
    # The fill of nested dissection is that of a square or cube as wide as the domain.
    extent = np.ptp(flow.grid.mesh.points, axis=0)
    in_cube = flow.unknowns * np.prod(extent.min() / extent)
    fill = 8 * np.log2(in_cube + 2) if flow.grid.dimension == 2 else 25 * np.cbrt(in_cube)
    if (needed := LANES[-1] * _lane_bytes(flow, flow.unknowns * fill)) > 2 * MEMORY_BOUND:
        cause = f"the batched factors would take over {needed / 2**30:.0f} GiB; {way_out}"
        raise InputError(flow.source, "solver.stepper", f"{cause} for a mesh this large")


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
    return 32 if flow.unknowns < (30 if job.settings.scheme.substeps > 1 else 3) * PAPER else 16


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
