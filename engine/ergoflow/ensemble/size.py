"""Estimate the memory that a job's results and its blocks in progress will take.

The estimates refuse a job that could not fit before it starts, and limit the samples in a block.
They count the arrays of this package, at 8 bytes a number, and not what a solver holds.
"""

import math
from collections import Counter

from ergoflow.ensemble.brownian import steps_per_draw
from ergoflow.ensemble.quantities import Quantities, recorder_shapes, stretch_edges, windows
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid

MAX_BLOCK_BYTES = 2 * 2**30
MAX_RESULTS_BYTES = 32 * 10**9


def check_size(job: Job) -> None:
    """Refuse a job if the root could not hold its results together with one block in progress."""
    settings, numbers = job.settings, _numbers_by_key(job)
    # With `observe.convergence`, a block holds all step sizes at once.
    together = sum if settings.observe.convergence else max
    # One ladder of steps on each mesh is enough, since the other lists do not change the size.
    ladders = {ladder[0].refinements: ladder for ladder in settings.ladders}.values()
    sample = max(
        together(_sample_bytes(settings, case, job.grid(case.refinements)) for case in ladder)
        for ladder in ladders
    )
    fewest_lanes = 8 if settings.solver.stepper == "batched" else 1
    size = 8 * numbers.total() + fewest_lanes * sample
    if size > MAX_RESULTS_BYTES:
        key = max(numbers, key=numbers.__getitem__)
        cause = f"the results would take {size / 1e9:,.0f} GB, with the samples in progress"
        cause += f"; the limit is {MAX_RESULTS_BYTES / 1e9:g} GB"
        if key in ("time.step", "observe.keep_paths"):
            cause += "; observe.every thins the series"
        raise job.error(key, cause)


def results_bytes(job: Job) -> int:
    """Return the size of the job's finished results."""
    return 8 * _numbers_by_key(job).total()


def width_that_fits(width: int, settings: Settings, case: Case, grid: Grid) -> int:
    """Return the solver's preferred number of samples in a block, halved until they fit."""
    while width > 2 and width * _sample_bytes(settings, case, grid) > MAX_BLOCK_BYTES:
        width //= 2
    return width


def _sample_bytes(settings: Settings, case: Case, grid: Grid) -> int:
    """Return the memory of one sample in progress, in one case."""
    modes, quantities = settings.flow.modes(grid.dimension), Quantities(settings, case, grid)
    velocity = grid.velocity_nodes.points.size
    unknowns = {"velocity": velocity, "pressure": len(grid.pressure_nodes), None: 1}
    numbers = sum(math.prod(a.shape) * unknowns[a.field] for a in quantities.saved_arrays)
    numbers += sum(map(math.prod, recorder_shapes(case, quantities).values()))
    numbers += 8 * velocity  # for the fields that a step makes
    steps = steps_per_draw(case, modes) + (case.steps if settings.ensemble.wiener_increments else 0)
    return 8 * (numbers + steps * modes * settings.scheme.substeps)


def _numbers_by_key(job: Job) -> Counter[str]:
    """Count the numbers in the results, each under the job's key that would make them fewer."""
    settings, modes, numbers = job.settings, job.settings.flow.modes(job.dimension), Counter[str]()
    for case in settings.cases:
        grid = job.grid(case.refinements)
        quantities = Quantities(settings, case, grid)
        rows, columns = case.length // case.every + 2, quantities.stored_width
        paths = min(settings.observe.keep_paths, case.samples)
        # Each entry has six sums, the six statistics that follow, and the noise-free run twice.
        numbers["time.step"] += 14 * columns * rows
        averages = len(windows(case)) + 2 * (len(stretch_edges(case)) - 1)
        numbers["ensemble.samples"] += averages * columns * case.samples
        numbers["observe.keep_paths"] += paths * (columns + modes) * rows
        numbers["observe.probes"] += sum(quantities.packed_sizes.values())
        for output in quantities.outputs.values():
            key, copies = {
                "samples": ("ensemble.samples", case.samples),
                "paths": ("observe.keep_paths", paths),
                "moments": ("observe.snapshots", 6),
            }[output.kept]
            numbers[key] += copies * math.prod(output.shape)
        if settings.flow.earlier:  # a later leg keeps the two fields that each sample starts from
            numbers["ensemble.samples"] += 2 * grid.velocity_nodes.points.size * case.samples
    return numbers
