"""Estimate a job's time and memory before it runs, and how many ranks and shards suit it.

This is `ergoflow check --estimate`. The model in solvers/costs.py knows how the cost of a step
grows, but not the speed of this machine. So a few steps are timed to scale it, and the job's blocks
are then counted as a run would count them.
"""

import math
import resource
import tempfile
import time
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from ergoflow.ensemble.block import Block, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import results_bytes, width_that_fits
from ergoflow.ensemble.trajectory import Trajectory
from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.parallel.backlog import Backlog
from ergoflow.parallel.options import Options
from ergoflow.parallel.run import run_ensemble
from ergoflow.planning.moves import Moves
from ergoflow.planning.rounds import Planner
from ergoflow.solvers.costs import block_width, step_seconds
from ergoflow.store.resuming import begin

TIMED_SECONDS, FEWEST_STEPS = 2.0, 3  # each kind of case is timed for at least so long
FIRST_ROUNDS = 10.0  # core-seconds; of a job with [accuracy], rounds up to this size are run
BLOCKS_A_RANK = 3  # with fewer, the last blocks leave many ranks idle
# The root is rank 0, which adds up all results. Beyond what it can take, a job needs shards.
ROOT_SECONDS = 0.002  # for each block's result, with some to spare
ROOT_SAMPLES = 10**6  # over all cases; with more, a checkpoint takes seconds
ROOT_COPIES = 4  # of the results that are in its memory while it writes them


@dataclass(frozen=True)
class CostEstimate:
    """This is what a job should take on this machine, and how widely it can be spread."""

    core_seconds: float  # start-up aside
    rank_bytes: int  # the peak memory of a rank
    root_bytes: int  # that of rank 0, which also holds the results
    ranks: int  # the most that stay busy
    shards: int


@dataclass(frozen=True)
class _ScaledCosts:
    """This is the cost model, with a factor for each case that a timing has corrected.

    It has the methods of `Costs` in solvers/interfaces.py, by which a `Backlog` prices its blocks.
    """

    job: Job
    factors: dict[Case, float] = field(default_factory=dict)

    def width(self, case: Case) -> int:
        return block_width(self.job, case)

    def cost(self, case: Case, samples: int) -> float:
        return self.factors.get(case, 1) * step_seconds(self.job, case, samples)


def guessed_seconds(job: Job) -> float:
    """Return the core time of the whole job by the model alone. Nothing is solved."""
    return Backlog(RunState.blank(job, Shard()), _ScaledCosts(job)).cost_left


def likely_plan(job: Job) -> Job:
    """Return a job with [accuracy] under the plan that its rounds are likely to end with.

    The first rounds are run here, in a temporary folder, for as long as they are small. Their
    forecast gives the plan. Where they give none, it is the least that a limit takes.
    """
    planner = Planner(largest_round=FIRST_ROUNDS)
    with tempfile.TemporaryDirectory() as folder:
        options = Options(Path(folder, "first-rounds.h5"), plan_round=planner)
        run_state = run_ensemble(job, options, MPI.COMM_SELF).run_state
    assert run_state
    return job.with_plans(
        {
            point: Moves(job).with_a_limit(plan)
            for point, plan in (run_state.settings.plans | planner.goals).items()
        },
        run_state.settings.mesh.degree,
    )


def _timed_steps(trajectory: Trajectory) -> tuple[float, float]:
    """Return the seconds of the first step, which also sets things up, and of a later one."""
    start = time.process_time()
    trajectory.advance()
    first, steps, start = time.process_time() - start, 0, time.process_time()
    while trajectory.n < trajectory.case.steps and trajectory.live.any():
        if steps >= FEWEST_STEPS and time.process_time() - start > TIMED_SECONDS:
            break
        trajectory.advance()
        steps += 1
    return first, (time.process_time() - start) / steps if steps else first


def estimate(job: Job) -> CostEstimate:
    """Time a few steps of a job, and scale them to the whole of it.

    On each mesh, the dearest linear case and the dearest nonlinear one stand for all of their kind.
    """
    from ergoflow.solvers.simulation import open_simulation

    kinds = defaultdict(list)
    for case in job.settings.cases:
        kinds[case.refinements, job.settings.is_linear(case)].append(case)
    run_state, costs, set_up = begin(job, Shard()), _ScaledCosts(job), 0.0
    with open_simulation(job, MPI.COMM_SELF.Dup()) as simulation:
        for (_, linear), cases in kinds.items():
            case = max(cases, key=lambda c: c.length * c.samples * costs.cost(c, 1))
            width = width_that_fits(costs.width(case), job.settings, case, run_state.grid(case))
            samples = tuple(range(min(width, case.samples)))
            start = run_state.start(Block((case.name,), (case.name,), samples, run_state.time_unit))
            first, seconds = _timed_steps(Trajectory(job, simulation.stepper(case), case, start))
            # A linear case factorises its matrix once, and that can outweigh its steps.
            set_up += len(cases) * max(first - seconds, 0) if linear else 0
            costs.factors.update(dict.fromkeys(cases, seconds / costs.cost(case, len(samples))))
    backlog = Backlog(run_state, costs)
    total, blocks = backlog.cost_left, len(backlog)
    # More ranks would not help once the longest block takes all of the time.
    ranks = max(1, min(blocks // BLOCKS_A_RANK, int(total / max(backlog.costs.values()))))
    samples_in_all = sum(case.samples for case in job.settings.cases)
    shards = math.ceil(max(ranks * ROOT_SECONDS * blocks / total, samples_in_all / ROOT_SAMPLES))
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    root = peak + ROOT_COPIES * results_bytes(job) // shards
    return CostEstimate(total + set_up, peak, root, ranks, shards)
