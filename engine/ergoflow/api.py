"""The public functions, which load and run a job, and read its results.

Each imports what it needs as it is called, since MPI, xarray and pandas are slow to load.
"""

import math
import os
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ergoflow.ensemble.block import Shard
from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.parallel.options import Options, Progress
from ergoflow.requirements import require_stack
from ergoflow.store.loading import continuing, load

if TYPE_CHECKING:
    from mpi4py import MPI
    from pandas import DataFrame
    from xarray import DataTree

    from ergoflow.analysis.answers import Statistic
    from ergoflow.ensemble.run_state import RunState
    from ergoflow.export.replay import Frame
    from ergoflow.store.results import Results

AnyPath = str | os.PathLike[str]


@dataclass(frozen=True)
class RunStatus:
    """What `run` returns."""

    complete: bool  # if not, the same call continues the run
    lost_samples: int
    accurate: bool | None = None  # whether accuracy.tolerance is reached; None without one


def load_job(
    path: AnyPath | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    output: AnyPath | None = None,
) -> Job:
    """Read and check a job file, or a dict of its tables.

    `overrides` is like {"ensemble.samples": 100}. Bad input raises a ValueError that names the
    file, the key and the cause. If `output` has a run, the keys that the job leaves out take that
    run's values before the job is checked.
    """
    stored = Options(Path(output)).stored_settings() if output else None
    job = load(path if isinstance(path, Mapping) else Path(path), overrides or {}, stored)
    for warning in job.warnings:
        warnings.warn(f"{job.path}: {warning}", stacklevel=2)
    return job


def run(
    job: Job,
    output: AnyPath,
    comm: "MPI.Intracomm | None" = None,
    *,
    ranks_per_trajectory: int = 1,
    shard: tuple[int, int] = (0, 1),
    checkpoint_every: float = Options.checkpoint_every,
    wall_time: float = math.inf,
    overwrite: bool = False,
) -> RunStatus:
    """Run, continue or extend a job. Every rank of `comm`, by default the world, must call this.

    The keywords are the options of `ergoflow run`, with durations in seconds. SIGUSR1, SIGINT and
    SIGTERM save the run and return early. In a notebook, progress is shown, and an interrupt saves
    the run and then raises KeyboardInterrupt.
    """
    if not isinstance(job, Job):
        raise TypeError(f"run takes what load_job returns, not {type(job).__name__}")
    options = Options(
        Path(output),
        ranks_per_trajectory,
        Shard.parse("/".join(map(str, shard)), "shard"),
        checkpoint_every,
        overwrite,
        on_warning=lambda text: warnings.warn(text, stacklevel=1),
    )
    options.stop.wall_time = wall_time
    job = continuing(job, options.stored_settings(), options.on_warning)
    watching = _for_a_notebook(options) if _in_a_notebook() else nullcontext(options)
    with options.stop.listening(), watching as options:
        require_stack()
        from ergoflow.parallel.run import run_ensemble
        from ergoflow.parallel.world import ranks_on_a_node, world
        from ergoflow.planning.rounds import Planner

        comm = world() if comm is None else comm
        planner = Planner(ranks_on_a_node(comm), ranks_per_trajectory)
        outcome = run_ensemble(job, replace(options, plan_round=planner), comm)
    return RunStatus(outcome.complete, outcome.lost_samples, outcome.accurate)


def open_results(path: AnyPath) -> "DataTree":
    """A results file as labelled arrays in memory, in the file's own groups.

    Like `estimates` and `limits`, it warns if the run is unfinished or has lost samples.
    """
    from ergoflow.export.arrays import labelled

    _read(path)  # for its checksum and its warnings
    return labelled(Path(path))


def estimates(results: "AnyPath | DataTree", burn_in: float | None = None) -> "DataFrame":
    """The stationary means with their standard errors, a row for each case and scalar quantity.

    `burn_in` is a later time than the run's own. It is rounded up to one that the file can give,
    which the column of that name shows.
    """
    from ergoflow.report.summary import estimates_frame

    return estimates_frame(_read(results)[0].after(burn_in))


def limits(
    results: "AnyPath | DataTree", burn_in: float | None = None, statistic: "Statistic" = "mean"
) -> "DataFrame":
    """The stationary means as the step and the mesh size vanish, each with a 95% bound.

    There is a row for each quantity and point of the sweep. What was not measured is NaN, and
    `remark` then says why, and what to add to the job. `burn_in` is as for `estimates`.
    `statistic` may also be "standard_deviation", or a quantile's level such as 0.95.
    """
    from ergoflow.report.summary import limits_frame

    is_level = isinstance(statistic, Real) and 0 < statistic < 1
    if not is_level and statistic not in ("mean", "standard_deviation"):
        choices = '"mean", "standard_deviation", or a quantile\'s level between 0 and 1'
        raise InputError("statistic", f"{statistic!r} is not {choices}")
    return limits_frame(_read(results)[0].after(burn_in), statistic)


def replay(results: "AnyPath | DataTree", case: str, sample: int) -> "Iterator[Frame]":
    """Compute one sample again, as (t, velocity, pressure) with new Firedrake functions each step.

    The first pressure is None. A RuntimeError says so if the sample departs from what is stored.
    """
    from ergoflow.export.replay import Replay

    read, run_state = _read(results)
    again = Replay(run_state, read.files[0], case, sample)
    require_stack()
    return iter(again)


def _read(results: "AnyPath | DataTree") -> "tuple[Results, RunState]":
    """Read a file, and warn the user's code if the run is unfinished or has lost samples."""
    from ergoflow.report.cautions import of_the_run
    from ergoflow.store.extracting import results_of
    from ergoflow.store.reading import open_file, read_run_state

    if isinstance(results, str | os.PathLike):
        path = Path(results)
    elif "source" in getattr(results, "encoding", ()):
        path = Path(results.encoding["source"])
        with open_file(path) as file:
            if file.attrs["checksum"] != results.attrs.get("checksum"):
                raise InputError(path, "the file has changed since it was opened; open it again")
    else:
        raise TypeError(f"give a path or what open_results returns, not {type(results).__name__}")
    run_state = read_run_state(path)[0]
    read = results_of(run_state, [path])
    for caution in of_the_run(read):
        warnings.warn(f"{path}: {caution}", stacklevel=3)
    return read, run_state


def _in_a_notebook() -> bool:
    """Whether this is a Jupyter kernel. IPython in a terminal has a shell, but no kernel."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


@contextmanager
def _for_a_notebook(options: Options) -> Iterator[Options]:
    """Show progress, and pass an interrupt on once the run is saved, so that it ends a loop too."""
    line, started, saved = "", time.monotonic(), "is saved; the same call continues it"

    def show(progress: Progress) -> None:
        nonlocal line
        line = f"{options.output}: {progress.text(time.monotonic() - started)}".ljust(len(line))
        print(f"\r{line}", end="", flush=True)  # every front end can write over a line

    try:
        yield replace(options, on_progress=show)
    except Exception:
        # The interrupt also reaches a compiler that Firedrake is waiting for.
        if not options.stop.signals or line:
            raise
        saved = "was stopped before its first step"
    finally:
        print(end="\n" if line else "")
    if options.stop.signals:
        raise KeyboardInterrupt(f"{options.output} {saved}")
