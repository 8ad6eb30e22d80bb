"""Price a plan in core time and in memory, without building its meshes.

The prices come from the model in solvers/costs.py and never from a clock, so that a run plans alike
on any machine. `slowdown` compares the model with the times that a run has recorded.
"""

import functools
import math
import os
import resource
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ergoflow.job.plan import Level, Plan
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.solvers.costs import MEMORY_BOUND, PAPER_UNKNOWNS, chosen_stepper, step_seconds
from ergoflow.store.results import CaseResults

BLOCK = 32  # samples, whose price stands for that of any large number
GROUP_GAIN = 0.8  # a rank's share of the memory falls with this power of the ranks in its group
PACE = 0.5  # the model is a fit to first steps, and those of a settled flow take about this share


class Prices:
    """These are the prices of all levels at one case's point of the sweep.

    `grids` has the meshes that are built, by their refinements. Others are scaled from the nearest.
    """

    def __init__(self, settings: Settings, case: Case, grids: Mapping[int, Grid]) -> None:
        self._settings, self._case, self._grids = settings, case, grids
        self._dimension = grids[case.refinements].dimension
        self.step = functools.cache(self._step)

    def _nearest(self, refinements: int) -> int:
        return min(self._grids, key=lambda built: abs(built - refinements))

    def unknowns(self, refinements: int) -> float:
        grid, finer = self._grids[near := self._nearest(refinements)], refinements - near
        count = grid.velocity_nodes.points.size + len(grid.pressure_nodes)
        return count * 2.0 ** (self._dimension * finer)

    def _stand_in(self, refinements: int) -> Any:
        """Return a job for the model, which reads only sizes. A real mesh could take minutes."""
        flow = SimpleNamespace(
            source="",
            grid=self._grids[self._nearest(refinements)],
            unknowns=self.unknowns(refinements),
            convection=self._settings.fluid.convection,
            modes=self._settings.flow.modes(self._dimension),
        )
        return SimpleNamespace(settings=self._settings, flow=lambda case: flow)

    def _step(self, level: Level, samples: int) -> float:
        """Return the seconds for one step of so many samples."""
        case = replace(self._case, step=level[1])
        return PACE * step_seconds(self._stand_in(level[0]), case, samples) if samples > 0 else 0.0

    def per_sample(self, level: Level, end: float) -> float:
        """Return the seconds for the whole path of one more sample, among many."""
        return self.step(level, BLOCK) / BLOCK * (end - self._start) / level[1]

    @property
    def _start(self) -> float:
        return self._case.first * self._case.step

    def steps(self, plan: Plan, done: Plan | None = None) -> float:
        """Return the seconds for the steps that a plan has beyond those that are `done`."""
        total = 0.0
        for level, samples in plan.samples.items():
            had = done.samples.get(level, 0) if done else 0
            since = done.end if done and had else self._start
            # The noise-free run is a block of its own, unless a sample gives it.
            noise_free = 0.0 if self._settings.flow.deterministic else self.step(level, 1)
            old = (self.step(level, had) + noise_free) * (plan.end - since)
            total += (old + self.step(level, samples - had) * (plan.end - self._start)) / level[1]
        return total

    def seconds(self, plan: Plan, done: Plan | None = None) -> float:
        """Return the same together with the time to set up each mesh that has work."""
        same_end = done is not None and done.end == plan.end
        had = done.samples if done and same_end else {}
        meshes = {level[0] for level, count in plan.samples.items() if count > had.get(level, 0)}
        sizes = (self.unknowns(r) / PAPER_UNKNOWNS for r in meshes)
        return self.steps(plan, done) + sum(0.5 + 0.15 * size for size in sizes)

    def memory(self, refinements: int, group_size: int = 1) -> float:
        """Return the peak bytes of one rank that solves on a mesh, by a fit to measured peaks."""
        unknowns = self.unknowns(refinements)
        # The factors of a sparse matrix fill in more as the mesh grows, and much more in space.
        each = 570 * math.log2(unknowns) if self._dimension == 2 else 540 * unknowns ** (1 / 3)
        batched = chosen_stepper(self._stand_in(refinements), self._case, group_size) == "batched"
        lanes = min(unknowns * each, MEMORY_BOUND) if batched else 0
        return 3e8 + unknowns * each / group_size**GROUP_GAIN + lanes


def slowdown(settings: Settings, cases: list[CaseResults]) -> float:
    """Return the time that these cases' steps took over the model's, or 1 if that is not known."""
    modelled = sum(
        Prices(settings, r.case, {r.case.refinements: r.grid}).step(r.case.level, len(r.samples))
        * r.case.length
        for r in cases
    )
    return (sum(r.work.seconds for r in cases) / modelled if modelled else 0.0) or 1.0


def _of_the_slurm_job(part: str) -> float:
    """Return the bytes for each "NODE" or "CPU". cluster/batch.sh renames SLURM's variables."""
    texts = (os.environ.get(f"{owner}_MEM_PER_{part}") for owner in ("ERGOFLOW", "SLURM"))
    return 2**20 * float(next(filter(None, texts), 0)) or math.inf


def memory_of_a_rank(ranks_on_the_node: int) -> float:
    """Return the bytes that each of so many ranks may take on this machine, or in its SLURM job."""
    # The job that plans a round on a cluster has one task, and is told how many the round has.
    ranks_on_the_node = int(os.environ.get("ERGOFLOW_RANKS_ON_A_NODE") or ranks_on_the_node)
    shared = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))]
    with suppress(OSError, ValueError):  # a container's limit, which is "max" if there is none
        shared.append(float(Path("/sys/fs/cgroup/memory.max").read_text()))
    shared.append(_of_the_slurm_job("NODE"))
    own = [_of_the_slurm_job("CPU") * float(os.environ.get("SLURM_CPUS_PER_TASK") or 1)]
    own += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(min(shared) / ranks_on_the_node, *own)
