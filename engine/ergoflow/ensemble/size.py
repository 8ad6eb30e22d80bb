"""Estimate the memory that a job's results and its blocks in progress will take.

The estimates refuse a job that could not fit before it starts, and limit the samples in a block
and those that keep their last states. They count the arrays of this package, at 8 bytes a number,
and not what a solver needs.
"""

import math
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

from ergoflow.ensemble.brownian import steps_per_draw
from ergoflow.ensemble.quantities import (
    Quantities,
    filled_lengths,
    recorder_shapes,
    stretch_edges,
    windows,
)
from ergoflow.ensemble.statistics import EFFORTS
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid

MAX_BLOCK_BYTES = 2 * 2**30
MAX_RESULTS_BYTES = 32 * 10**9
# Last states may take the first size, or as much as the other results do, up to the second.
STATES_BYTES, MAX_STATES_BYTES = 256 * 10**6, 8 * 10**9
COMPARED_STATES_BYTES = 10**9  # the room for states that give the errors against the finest mesh
NONLINEAR = 10  # roughly the cost of a nonlinear step over that of a linear one
# Paths of fewer linear steps are quick to compute again, so their states get only this much room.
QUICK_STEPS, QUICK_STATES_BYTES = 256, 16 * 10**6


def check_size(job: Job) -> None:
    """Refuse a job if the root lacks room for its results and one block in progress."""
    settings, numbers = job.settings, _numbers_by_key(job.settings, job.grids)
    # With `observe.convergence`, a block has all step sizes at once.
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
    """Return the size of the job's finished results, with the last states of its samples."""
    settings, grids, quotas = job.settings, job.grids, state_quotas(job)
    states = (
        quotas[c.name] * _state_bytes(settings, c, grids[c.refinements]) for c in settings.cases
    )
    return 8 * _numbers_by_key(settings, grids).total() + sum(states)


@lru_cache(maxsize=1)
def state_quotas(job: Job) -> dict[str, int]:
    """Return the job's `quotas_of_states`. Every block asks for them, so they are found once."""
    return quotas_of_states(job.settings, job.grids)


def quotas_of_states(settings: Settings, grids: Mapping[int, Grid]) -> dict[str, int]:
    """Return, by the name of each case, how many of its first samples keep their last states.

    The room goes first to the states that save the most work for their size. The noise-free runs
    always keep theirs, which are smaller than their cases' other results.
    """
    sizes = {c.name: _state_bytes(settings, c, grids[c.refinements]) for c in settings.cases}
    room, quick_room = MAX_STATES_BYTES, MAX_STATES_BYTES
    if not settings.ensemble.keep_states:
        room = min(room, max(STATES_BYTES, 8 * _numbers_by_key(settings, grids).total()))
        quick_room = QUICK_STATES_BYTES
    if settings.compares_meshes:  # a sample's error in h needs its states on all meshes
        most = max(room, COMPARED_STATES_BYTES) // sum(sizes.values())
        return {case.name: min(case.samples, most) for case in settings.cases}

    def linear_steps(cases: tuple[Case, ...]) -> int:
        return sum(case.length * (1 if settings.is_linear(case) else NONLINEAR) for case in cases)

    def work_for_a_byte(cases: tuple[Case, ...]) -> float:
        unknowns = grids[cases[0].refinements].velocity_nodes.points.size
        work = linear_steps(cases) * unknowns**1.5  # as a factorisation grows
        return work / sum(sizes[case.name] for case in cases)

    # With `observe.convergence`, the finest step's samples can go on only with their states at all
    # step sizes. So those come first, and then the samples that each case runs alone.
    ladders = settings.ladders if settings.observe.convergence else []
    groups = sorted(ladders, key=work_for_a_byte, reverse=True)
    groups += sorted([(case,) for case in settings.cases], key=work_for_a_byte, reverse=True)
    coupled = {case.name: ladder[-1].samples for ladder in ladders for case in ladder}
    quotas = dict.fromkeys(sizes, 0)
    for cases in groups:
        size, last = sum(sizes[case.name] for case in cases), cases[-1]
        if len(cases) == 1 and quotas[last.name] < coupled.get(last.name, 0):
            continue
        is_quick = linear_steps(cases) < QUICK_STEPS
        fitting = (min(room, quick_room) if is_quick else room) // size
        more = min(last.samples - quotas[last.name], fitting)
        room -= more * size
        quick_room -= more * size if is_quick else 0
        quotas |= {case.name: quotas[case.name] + more for case in cases}
    return quotas


def width_that_fits(width: int, settings: Settings, case: Case, grid: Grid) -> int:
    """Return the solver's preferred number of samples in a block, halved until they fit."""
    while width > 2 and width * _sample_bytes(settings, case, grid) > MAX_BLOCK_BYTES:
        width //= 2
    return width


def _observers_numbers(quantities: Quantities, grid: Grid) -> int:
    """Return how many numbers the observers remember of one sample."""
    velocity = grid.velocity_nodes.points.size
    unknowns = {"velocity": velocity, "pressure": len(grid.pressure_nodes), None: 1}
    return sum(math.prod(a.shape) * unknowns[a.field] for a in quantities.saved_arrays)


def _state_bytes(settings: Settings, case: Case, grid: Grid) -> int:
    """Return the size of one sample's last state, in one case."""
    quantities, filled = Quantities(settings, case, grid), filled_lengths(case, case.steps)
    numbers = _observers_numbers(quantities, grid) + 2 * grid.velocity_nodes.points.size
    for name, (length, *shape) in recorder_shapes(case, quantities).items():
        numbers += filled.get(name, length) * math.prod(shape)
    return 8 * (numbers + len(EFFORTS) + 1)


def _sample_bytes(settings: Settings, case: Case, grid: Grid) -> int:
    """Return the memory of one sample in progress, in one case."""
    modes, quantities = settings.flow.modes(grid.dimension), Quantities(settings, case, grid)
    numbers = _observers_numbers(quantities, grid)
    numbers += sum(map(math.prod, recorder_shapes(case, quantities).values()))
    numbers += 8 * grid.velocity_nodes.points.size  # for the fields that a step makes
    steps = steps_per_draw(case, modes) + (case.steps if settings.ensemble.wiener_increments else 0)
    return 8 * (numbers + steps * modes * settings.scheme.substeps)


def _numbers_by_key(settings: Settings, grids: Mapping[int, Grid]) -> Counter[str]:
    """Count the numbers in the results, each under the job's key that would make them fewer."""
    modes, numbers = settings.flow.modes(next(iter(grids.values())).dimension), Counter[str]()
    for case in settings.cases:
        grid = grids[case.refinements]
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
        if settings.flow.earlier:  # such a run keeps the two fields that each sample starts from
            numbers["ensemble.samples"] += 2 * grid.velocity_nodes.points.size * case.samples
    return numbers
