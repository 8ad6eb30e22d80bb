"""`ergoflow run`: run a job in this process, or on ranks that it starts.

With `-n`, this process only checks the job, and has mpiexec run the same command on each rank.
"""

import json
import math
import os
import sys
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import Status, print_next_commands, print_summary, say, status_of, warn
from ergoflow.cluster import local
from ergoflow.errors import InputError, RunError, counted
from ergoflow.requirements import require_stack

if TYPE_CHECKING:
    from ergoflow.ensemble.run_state import RunState
    from ergoflow.job.job import Job
    from ergoflow.parallel.options import Options


def run(
    context: typer.Context,
    job: arguments.JobFile,
    output: arguments.ResultsFile = None,
    ranks: Annotated[
        str | None,
        typer.Option(
            "-n", metavar="N|auto", help="Start N MPI ranks here; auto is one for each core."
        ),
    ] = None,
    ranks_per_trajectory: arguments.GroupSize = 1,
    overrides: arguments.Overrides = None,
    shard: Annotated[
        str | None,
        typer.Option(metavar="I/N", help="Run only share I of N of the samples; I counts from 0."),
    ] = None,
    checkpoint_every: arguments.CheckpointEvery = "5m",
    wall_time: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Save and stop after this long.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start afresh, and replace the output.")
    ] = False,
    timings: Annotated[
        Path | None,
        typer.Option(metavar="FILE.json", help="Write where the ranks' time went."),
    ] = None,
    # For the batch scripts: leave a round of [accuracy] of more core-seconds to a larger job.
    largest_round: Annotated[float, typer.Option(hidden=True)] = math.inf,
) -> None:
    """Run a job, or continue or extend its run.

    Ctrl-C or SIGUSR1 saves and stops, and the same command continues. A smaller tolerance, more
    samples or a later end keeps what is computed. It also runs under mpiexec and srun --mpi=pmix.
    A duration is 90s, 20m, 2h or HH:MM:SS.

    \b
    Example:
      ergoflow run quickstart.toml -n auto --set accuracy.tolerance=0.01
    """
    from ergoflow.ensemble.block import Shard
    from ergoflow.parallel.options import Options

    command, stop = context.obj  # the process's arguments, and the signals that it has had
    share = Shard.parse(shard or "0/1", "--shard")
    default = arguments.default_output(job)
    options = Options(
        output or (share.output(default) if shard else default),
        ranks_per_trajectory,
        share,
        arguments.duration("--checkpoint-every", checkpoint_every),
        overwrite,
        stop=stop,
        on_warning=warn,
        on_note=say,
    )
    stop.wall_time = arguments.duration("--wall-time", wall_time) if wall_time else math.inf
    if timings and not (timings.suffix == ".json" and os.access(timings.parent, os.W_OK)):
        raise InputError("--timings", timings, "name a .json file in a folder that can be written")
    if ranks is None or local.is_launched_by_us():
        raise typer.Exit(_run_here(job, overrides, options, timings, largest_round))

    count = local.rank_count(ranks, ranks_per_trajectory)
    options.check(arguments.load_job(job, overrides, options.stored_settings()), count)
    require_stack()
    raise typer.Exit(local.launch(count, command, stop))


def _run_here(
    path: Path,
    overrides: list[str] | None,
    options: "Options",
    timings: Path | None,
    largest_round: float,
) -> int:
    """Run the job as one of the ranks of this process's world, which may be the only one."""
    from ergoflow.cli.progress import Display
    from ergoflow.cli.statement import print_statement
    from ergoflow.cluster.scripts import LARGER_ROUND
    from ergoflow.parallel.options import clock

    try:
        require_stack()
    except RunError:
        arguments.load_job(path, overrides)  # a fault of the job goes first
        raise
    from ergoflow.parallel.run import run_ensemble
    from ergoflow.parallel.world import aborting, ranks_on_a_node, run_collectively, world
    from ergoflow.planning.rounds import Planner
    from ergoflow.report.accuracy import under_way
    from ergoflow.report.terminal import short_summary
    from ergoflow.store.extracting import results_of

    comm = world()
    with aborting(comm):
        job = run_collectively(
            comm, lambda: arguments.load_job(path, overrides, options.stored_settings())
        )
    local.tell_parent("under way")
    if comm.rank == 0:
        print_statement(job, sys.stderr, options.ranks_per_trajectory)
    # A run that is killed can say nothing, so it says this as it takes its first step.
    every = f"{options.output} is saved every {clock(options.checkpoint_every)}"
    how_to_continue = f"run {options.same_command} to continue"
    display = Display(f"{every}; if the run is killed, {how_to_continue}")
    planner = Planner(ranks_on_a_node(comm), options.ranks_per_trajectory, largest_round)

    def plan_round(job: "Job", run_state: "RunState") -> "Job | None":
        if (due := planner(job, run_state)) and run_state.rounds and run_state.rounds.rounds:
            display.announce(under_way(run_state.rounds))
        return due

    options = replace(options, on_progress=display.show, plan_round=plan_round)
    try:
        with closing(display):
            outcome = run_ensemble(job, options, comm)
    except Exception:
        # Ctrl-C also reaches a compiler that Firedrake is waiting for.
        if not options.stop.signals or display.started_at:
            raise
        say("stopped before the first step; run the same command to start again")
        return Status.STOPPED
    if outcome.run_state:
        results = results_of(outcome.run_state, [options.output])
        print_summary(short_summary(results))
        took = f"{clock(time.monotonic() - options.stop.started)} on {counted(comm.size, 'rank')}"
        if outcome.already_finished:
            more = "a smaller tolerance" if job.settings.accuracy else "more samples or a later end"
            print(f"{options.output} is finished already; {more} would extend it")
        elif outcome.complete:
            state = "finished" if outcome.run_state.finished else "saved"  # before a refused round
            print(f"{options.output} is {state}, after {took}")
        else:
            print(f"{options.output} is saved, after {took}; {how_to_continue}")
        print_next_commands(results)
        if timings:
            timings.write_text(json.dumps(outcome.seconds))
    if outcome.complete:
        return status_of(outcome)
    is_stopped = comm.allreduce(options.stop.requested) or largest_round == math.inf
    return Status.STOPPED if is_stopped else LARGER_ROUND
