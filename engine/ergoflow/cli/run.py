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
from ergoflow.cli.messages import Status, print_estimates, say, warn
from ergoflow.cluster import local
from ergoflow.errors import InputError, RunError
from ergoflow.requirements import require_stack

if TYPE_CHECKING:
    from ergoflow.parallel.options import Options


def run(
    context: typer.Context,
    job: arguments.JobFile,
    output: arguments.ResultsFile = None,
    ranks: Annotated[
        str | None,
        typer.Option("-n", metavar="N|auto", help="Start N ranks here, or one for each core."),
    ] = None,
    ranks_per_trajectory: arguments.GroupSize = 1,
    overrides: arguments.Overrides = None,
    shard: Annotated[
        str | None, typer.Option(metavar="I/N", help="Run share I of N, counted from 0.")
    ] = None,
    checkpoint_every: arguments.CheckpointEvery = "5m",
    wall_time: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Save and stop after this long.")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Start afresh, whatever the output holds.")
    ] = False,
    timings: Annotated[
        Path | None,
        typer.Option(metavar="FILE.json", help="Write each group's seconds in each phase."),
    ] = None,
) -> None:
    """Run a job, continue it, or extend it to more samples or a later end.

    It also runs under mpiexec and srun --mpi=pmix. Ctrl-C or SIGUSR1 saves and stops. A duration
    is 90s, 20m, 2h or HH:MM:SS.

    \b
    Example:
      ergoflow run jobs/quickstart.toml -n auto --set ensemble.samples=200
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
        raise typer.Exit(_run_here(job, overrides, options, timings))

    count = local.rank_count(ranks, ranks_per_trajectory)
    options.check(arguments.load_job(job, overrides, options.stored_settings()), count)
    require_stack()
    raise typer.Exit(local.launch(count, command, stop))


def _run_here(
    path: Path, overrides: list[str] | None, options: "Options", timings: Path | None
) -> Status:
    """Run the job as one of the ranks of this process's world, which may be the only one."""
    from ergoflow.cli.progress import Display
    from ergoflow.cli.statement import print_statement
    from ergoflow.parallel.options import clock

    try:
        require_stack()
    except RunError:
        arguments.load_job(path, overrides)  # a fault of the job goes first
        raise
    from ergoflow.parallel.run import run_ensemble
    from ergoflow.parallel.world import aborting, run_collectively, world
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
    try:
        with closing(display):
            outcome = run_ensemble(job, replace(options, on_progress=display.show), comm)
    except Exception:
        # Ctrl-C also reaches a compiler that Firedrake is waiting for.
        if not options.stop.signals or display.started_at:
            raise
        say("stopped before the first step; run the same command to start again")
        return Status.STOPPED
    if outcome.run_state:
        print_estimates(results_of(outcome.run_state, [options.output]))
        took = f"{clock(time.monotonic() - options.stop.started)} on {comm.size} rank(s)"
        if outcome.already_finished:
            print(
                f"{options.output} is finished already; more samples or a later end would extend it"
            )
        elif outcome.complete:
            print(f"{options.output} is finished, after {took}")
        else:
            print(f"{options.output} is saved, after {took}; {how_to_continue}")
        if timings:
            timings.write_text(json.dumps(outcome.seconds))
    if not outcome.complete:
        return Status.STOPPED
    return Status.LOST_SAMPLES if outcome.lost_samples else Status.DONE
