"""Cut a job to a short one that costs the same for each step, and choose the layouts to time.

The short job keeps the meshes, time steps, solver and observers. It ends earlier, and may have
fewer samples and fewer points of a sweep. Its size comes from the cost model and never from a
clock, so the same command measures the same work on any machine with as many cores.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ergoflow.job.job import Job
from ergoflow.job.plan import Plan
from ergoflow.job.reading import settings_from
from ergoflow.job.schema import Case
from ergoflow.parallel.options import CELLS_PER_RANK
from ergoflow.planning.moves import Moves
from ergoflow.planning.prices import PACE
from ergoflow.solvers.costs import block_width, chosen_stepper, step_seconds

LEAST_STEPS = 4  # of the shortest time step, which gets past the damped start
BLOCKS_A_RANK = 4  # with fewer, the last blocks would leave ranks idle that the whole job would not
HOPELESS = 3  # groups are not timed if even a perfect speed-up would leave them so much slower


class Layout(NamedTuple):
    """A layout is a number of ranks, and the size of the groups that they form."""

    ranks: int
    group: int


class Work(NamedTuple):
    """The cost model's core-seconds for all blocks of a job, and for the longest of them."""

    total: float
    longest: float

    @classmethod
    def of(cls, job: Job, group: int = 1, samples: Mapping[Case, int] | None = None) -> "Work":
        """Price a job on groups of this size. `samples` stands in for the job's own counts."""
        total = longest = 0.0
        for case in job.settings.cases:
            count = samples[case] if samples else case.samples
            solver = chosen_stepper(job, case, group)
            width = min(block_width(job, case, solver), count)
            block = step_seconds(job, case, width, solver)
            noise_free = (
                0 if job.settings.flow.deterministic else step_seconds(job, case, 1, solver)
            )
            total += case.length * (math.ceil(count / width) * block + noise_free)
            longest = max(longest, case.length * block)
        return cls(PACE * total, PACE * longest)

    def seconds(self, layout: Layout) -> float:
        """The least time that this work can take on a layout."""
        return max(self.total / layout.ranks, self.longest / layout.group)


def short_job(job: Job, seconds: float, ranks: int, group: int = 1) -> Job:
    """Return a job of about so many core-seconds, which keeps the ranks busy if the whole one does.

    `group` is the smallest group size that will be timed, since groups need the slower solver.

    The cost of a job with [accuracy] lies in its last rounds. So its first plan is given the three
    time steps and three meshes that a limit takes, and as many samples as the ranks need.
    """
    whole = _standing_alone(job, most_points=BLOCKS_A_RANK * ranks)
    plans = {point: job.settings.plans[point] for point in whole.settings.plans}
    if job.settings.accuracy:
        plans = {point: Moves(job).with_a_limit(plan) for point, plan in plans.items()}
    whole = whole.with_plans(plans)
    may_grow = bool(job.settings.accuracy and job.settings.flow.noisy and not job.given.samples)

    # Every case keeps the same share of its samples, in whole blocks.
    widths = _block_widths(whole, group)
    most_blocks = max(case.samples / width for case, width in widths.items())
    share = ranks / 2 ** ranks.bit_length() / most_blocks  # doubled, it gives each rank as many
    while True:
        samples = {c: w * math.ceil(share * c.samples / w - 1e-9) for c, w in widths.items()}
        if not may_grow:
            samples = {case: min(count, case.samples) for case, count in samples.items()}
        work = Work.of(whole, group, samples)
        is_enough = work.total >= max(seconds, BLOCKS_A_RANK * ranks / group * work.longest)
        if is_enough or (share >= 1 and not may_grow):
            return _cut(whole, samples, seconds / work.total)
        share *= 2


def warm_up_job(short: Job, group: int) -> Job:
    """Return the least job that needs all kernels of a short one. They depend on block widths."""
    widths = _block_widths(short, group)
    samples = {c: min(c.samples, width + c.samples % width) for c, width in widths.items()}
    return _cut(short, samples, 0)


def _block_widths(job: Job, group: int) -> dict[Case, int]:
    """Return the most samples in a block of each case, on groups of this size."""
    return {c: block_width(job, c, chosen_stepper(job, c, group)) for c in job.settings.cases}


def _standing_alone(job: Job, most_points: int) -> Job:
    """Return a job that can be moved to another folder and cut anywhere, with a thinned sweep."""
    tables = job.anchored.to_tables()
    for name in ("accuracy", "plan"):
        tables.pop(name, None)
    tables["observe"]["snapshots"] = []
    # Given increments fit one end alone, and drawn ones cost the same.
    tables["ensemble"].pop("wiener_increments", None)
    if job.settings.flow.earlier:
        tables["flow"]["initial"]["time"] = job.settings.flow.start
    swept = [key.split(".") for key, entries in job.settings.lists.items() if len(entries) > 1]
    lists = [tables[table][name] for table, name in swept if table in ("fluid", "parameters")]
    while math.prod(map(len, lists)) > most_points:
        del max(lists, key=len)[1::2]
    return Job(job.path, settings_from(tables, job.path), tables)


def _cut(job: Job, samples: Mapping[Case, int], share: float) -> Job:
    """Return the job with these samples, and with this share of its length."""
    plans, start = {}, job.settings.flow.start
    for point, plan in job.settings.plans.items():
        step = max(plan.steps())
        steps = round((plan.end - start) / step)
        least = max(2, round(LEAST_STEPS * min(plan.steps()) / step))
        steps = min(steps, max(least, round(share * steps)))
        counts = {case.level: count for case, count in samples.items() if case.point == point}
        plans[point] = Plan(start + steps * step, start + steps // 2 * step, counts)
    return job.with_plans(plans)


def promising_layouts(short: Job, counts: Sequence[int]) -> list[Layout]:
    """Return each count of ranks without groups, and with one group size if that may be faster.

    That size is the smallest at which every group has work.
    """
    alone, layouts = Work.of(short), [Layout(ranks, 1) for ranks in counts]
    if short.settings.solver.stepper == "batched":
        return layouts
    grouped, cells = Work.of(short, 2), len(short.grid(short.settings.meshes[0]).mesh.cells)
    for ranks in counts:
        sizes = [n for n in range(2, min(ranks, cells // CELLS_PER_RANK) + 1) if ranks % n == 0]
        if sizes:
            busy = (n for n in sizes if ranks / n <= grouped.total / grouped.longest)
            layout = Layout(ranks, next(busy, sizes[-1]))
            if grouped.seconds(layout) < HOPELESS * alone.seconds(Layout(ranks, 1)):
                layouts.append(layout)
    return sorted(layouts)
