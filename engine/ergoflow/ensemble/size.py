"""How much memory a job's results and its work in flight take."""

import math
from collections import Counter

from ergoflow.ensemble import brownian
from ergoflow.ensemble.histogram import packed_size
from ergoflow.ensemble.quantities import Quantities, shapes, windows
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid

MAX_BLOCK_BYTES = 2 * 2**30
MAX_RESULTS_BYTES = 32 * 10**9


def sample_bytes(settings: Settings, case: Case, grid: Grid) -> int:
    """Of one sample in flight in one case, without what its solver holds."""
    modes, quantities = settings.flow.modes(grid.dimension), Quantities(settings, case, grid)
    unknowns = {"velocity": grid.velocity_nodes.points.size, "pressure": len(grid.pressure_nodes)}
    numbers = sum(math.prod(s.shape) * unknowns.get(s.field or "", 1) for s in quantities.states)
    numbers += 8 * unknowns["velocity"] + sum(map(math.prod, shapes(case, quantities).values()))
    steps = brownian.window(case, modes) + (
        case.steps if settings.ensemble.wiener_increments else 0
    )
    return 8 * (numbers + steps * modes * settings.scheme.substeps)


def width_that_fits(width: int, settings: Settings, case: Case, grid: Grid) -> int:
    """The solver's preferred number of samples in a block, halved until they fit into memory."""
    while width > 2 and width * sample_bytes(settings, case, grid) > MAX_BLOCK_BYTES:
        width //= 2
    return width


def _numbers(job: Job, case: Case) -> Counter[str]:
    """How many a case's results hold, by the key that they grow with."""
    settings, grid = job.settings, job.grid(case.refinements)
    quantities = Quantities(settings, case, grid)
    rows, columns = case.length // case.every + 2, quantities.published
    paths = min(settings.observe.keep_paths, case.samples)
    numbers = Counter(
        {
            # Six sums, the six statistics that follow from them, and the twin twice.
            "time.step": 14 * columns * rows,
            "ensemble.samples": len(windows(case)) * columns * case.samples,
            "observe.keep_paths": paths * (columns + settings.flow.modes(job.dimension)) * rows,
            "observe.probes": sum(packed_size(len(c)) for c, _ in quantities.pools.values()),
        }
    )
    for output in quantities.outputs.values():
        key, copies = {
            "samples": ("ensemble.samples", case.samples),
            "paths": ("observe.keep_paths", paths),
            "moments": ("observe.snapshots", 6),
        }[output.kept]
        numbers[key] += copies * math.prod(output.shape)
    if settings.flow.earlier:
        numbers["ensemble.samples"] += 2 * grid.velocity_nodes.points.size * case.samples
    return numbers


def results_bytes(job: Job) -> int:
    return 8 * sum(_numbers(job, case).total() for case in job.settings.cases)


def check_size(job: Job) -> None:
    """The root holds the results, and at least one block in flight."""
    settings, numbers = job.settings, Counter[str]()
    for case in settings.cases:
        numbers += _numbers(job, case)
    together = sum if settings.observe.convergence else max
    # The lists of the fluid and of the parameters make no difference to it.
    ladders = {ladder[0].refinements: ladder for ladder in settings.ladders}.values()
    sample = max(
        together(sample_bytes(settings, case, job.grid(case.refinements)) for case in ladder)
        for ladder in ladders
    )
    fewest_lanes = 8 if settings.solver.stepper == "batched" else 1
    size = 8 * numbers.total() + fewest_lanes * sample
    if size > MAX_RESULTS_BYTES:
        ((key, _),) = numbers.most_common(1)
        hint = (
            "; observe.every thins the series" if key in ("time.step", "observe.keep_paths") else ""
        )
        cause = f"the results would take {size / 1e9:,.0f} GB, with the work in flight"
        raise job.error(key, f"{cause}; the limit is {MAX_RESULTS_BYTES / 1e9:g} GB{hint}")
