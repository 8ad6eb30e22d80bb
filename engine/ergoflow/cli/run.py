"""A run's progress: a bar on a terminal, and plain lines in a log.

`ergoflow run`
"""

import json
import math
import os
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self, TextIO

import rich.console
import rich.progress
import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import Status, clock, introduce, print_estimates, say, warn
from ergoflow.cluster import local
from ergoflow.errors import InputError, RunError
from ergoflow.parallel.options import Progress

# In seconds. The gaps between the lines of a log grow from one to the other.
FIRST_LINE, LONGEST_SILENCE = 5.0, 120.0


def _terminal(stack: ExitStack) -> TextIO | None:
    if os.environ.get("TERM") == "dumb":
        return None
    if sys.stderr.isatty():
        return sys.stderr
    # mpiexec passes on whole lines only, so the bar goes straight to mpiexec's own terminal.
    with suppress(OSError):
        target = Path(f"/proc/{os.getppid()}/fd/2").readlink()
        if "OMPI_COMM_WORLD_RANK" in os.environ and target.match("/dev/pts/*"):
            descriptor = os.open(target, os.O_WRONLY | os.O_NOCTTY)
            return stack.enter_context(os.fdopen(descriptor, "w", errors="replace"))
    return None


class Display:
    """Shows each `Progress`, and before the first of them the heading, if there is one."""

    def __init__(self, heading: str = "") -> None:
        self._heading = heading
        self._started: float | None = None
        self._next_line = FIRST_LINE
        self._bar: rich.progress.Progress | None = None
        self._stack = ExitStack()
        if terminal := _terminal(self._stack):
            width = os.get_terminal_size(terminal.fileno()).columns or 80
            self._bar = rich.progress.Progress(
                rich.progress.BarColumn(bar_width=None),
                rich.progress.TextColumn("{task.description}", markup=False),
                console=rich.console.Console(file=terminal, force_terminal=True, width=width),
                auto_refresh=False,
                transient=True,
                expand=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("", total=1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_bar()

    def _drop_bar(self) -> None:
        self._bar = None
        with suppress(OSError):
            self._stack.close()

    @property
    def started(self) -> bool:
        return self._started is not None

    def show(self, progress: Progress) -> None:
        try:
            self._show(progress)
        except OSError:  # a terminal that has gone away must not end the run
            self._drop_bar()

    def _show(self, progress: Progress) -> None:
        now = time.monotonic()
        if self._started is None:
            self._started = now
            if self._heading:
                say(self._heading)
            if self._bar:
                self._stack.enter_context(self._bar)
                self._bar.console.show_cursor()  # a killed run could not bring it back
        elapsed, seconds_left = now - self._started, progress.seconds_left
        left = "?" if seconds_left is None or elapsed < 1 else clock(seconds_left)
        steps = f"{progress.steps:,} of {progress.total_steps:,} steps"
        text = f"{int(100 * progress.share):3}%  {steps}  {clock(elapsed)} gone, {left} left"
        if self._bar:
            self._bar.update(self._task, completed=progress.share, description=text, refresh=True)
        elif elapsed >= self._next_line:
            print(text, file=sys.stderr, flush=True)
            self._next_line = elapsed + min(elapsed, LONGEST_SILENCE)


if TYPE_CHECKING:
    from ergoflow.parallel.options import Ending, Options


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
    """Run a job, continue it, or extend it to more samples.

    It also runs under mpiexec and srun --mpi=pmix. Ctrl-C or SIGUSR1 saves and stops. A duration
    is 90s, 20m, 2h or HH:MM:SS.

    \b
    Example:
      ergoflow run jobs/quickstart.toml -n auto --set ensemble.samples=200
    """
    from ergoflow.api import require_stack
    from ergoflow.ensemble.block import Shard
    from ergoflow.parallel.options import Options

    share = Shard.parse(shard or "0/1", "--shard")
    default = arguments.default_output(job)
    options = Options(
        output or (share.output(default) if shard else default),
        ranks_per_trajectory,
        share,
        arguments.duration("--checkpoint-every", checkpoint_every),
        overwrite,
        stop=context.obj.stop,
        on_warning=warn,
    )
    options.stop.wall_time = arguments.duration("--wall-time", wall_time) if wall_time else math.inf
    if timings and not (timings.suffix == ".json" and os.access(timings.parent, os.W_OK)):
        raise InputError("--timings", timings, "name a .json file in a folder that can be written")
    if ranks is None or local.is_launched_by_us():
        raise typer.Exit(_run_here(job, overrides, options, timings))

    count = local.rank_count(ranks, ranks_per_trajectory)
    options.check(arguments.load_job(job, overrides, options.stored_settings()), count)
    require_stack()
    raise typer.Exit(local.launch(count, context.obj.arguments, options.stop))


def _run_here(
    path: Path, overrides: list[str] | None, options: "Options", timings: Path | None
) -> Status:
    from ergoflow.api import execute, require_stack
    from ergoflow.cli.run import Display

    try:
        require_stack()
    except RunError:
        arguments.load_job(path, overrides)  # a fault of the job goes first
        raise
    from ergoflow.parallel.world import aborting, run_collectively, world

    comm = world()
    with aborting(comm):
        job = run_collectively(
            comm, lambda: arguments.load_job(path, overrides, options.stored_settings())
        )
    local.tell_parent("under way")
    if comm.rank == 0:
        introduce(job, options.ranks_per_trajectory)
    # A run that is killed can say nothing, so it says this as it takes its first step.
    every = f"{options.output} is saved every {clock(options.checkpoint_every)}"
    try:
        with Display(f"{every}; if the run is killed, {_how_to_continue(options)}") as display:
            ending = execute(job, replace(options, on_progress=display.show), comm)
    except Exception:
        # Ctrl-C also reaches a compiler that Firedrake is waiting for.
        if not options.stop.signals or display.started:
            raise
        say("stopped before the first step; run the same command to start again")
        return Status.STOPPED
    if comm.rank == 0:
        _conclude(ending, options, comm.size)
        if timings:
            timings.write_text(json.dumps(ending.seconds))
    if not ending.complete:
        return Status.STOPPED
    return Status.LOST_SAMPLES if ending.lost_samples else Status.DONE


def _conclude(ending: "Ending", options: "Options", ranks: int) -> None:
    assert ending.run_state
    print_estimates(ending.run_state)
    took = f"{clock(time.monotonic() - options.stop.started)} on {ranks} rank(s)"
    if ending.untouched:
        print(f"{options.output} is finished already; more samples would extend it")
    elif ending.complete:
        print(f"{options.output} is finished, after {took}")
    else:
        print(f"{options.output} is saved, after {took}; {_how_to_continue(options)}")


def _how_to_continue(options: "Options") -> str:
    without = ", without --overwrite," if options.overwrite else ""
    return f"run the same command{without} to continue"
