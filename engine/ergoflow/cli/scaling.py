"""`ergoflow scaling`: time a short cut of a job on several numbers of ranks."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import Status, print_table, say, warn
from ergoflow.cluster.local import most_ranks
from ergoflow.errors import InputError, RunError, counted, writing
from ergoflow.parallel.launcher import launched_tasks
from ergoflow.requirements import require_stack

if TYPE_CHECKING:
    from ergoflow.cluster.scaling.short_job import Layout
    from ergoflow.cluster.scaling.timing import Timing
    from ergoflow.job.job import Job

SECONDS_A_RANK = 10  # of stepping on the most ranks, unless --work is given
GROUPS = "--ranks-per-trajectory"


def scaling(
    context: typer.Context,
    job: arguments.JobFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="For the tables and plot. [default: JOB-scaling]",
        ),
    ] = None,
    ranks: Annotated[
        str | None,
        typer.Option(metavar="N,N,...", help="The ranks. [default: 1, 2, 4, ... up to all cores]"),
    ] = None,
    ranks_per_trajectory: Annotated[
        str | None,
        typer.Option(
            metavar="K,K,...", help="The group sizes. [default: 1, and one that might be faster]"
        ),
    ] = None,
    work: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help=f"A run's core time, roughly. [default: {SECONDS_A_RANK}s for each core in use]",
        ),
    ] = None,
    overrides: arguments.Overrides = None,
    mpi: arguments.Plugin = None,
) -> None:
    """Measure a job's speed-up, and recommend ranks and a group size.

    The job is cut to a short amount of work, which is the same in every run. Its own results are
    left alone. Inside a SLURM allocation, the runs use the allocation's tasks. Ctrl-C keeps the
    runs that are finished.

    \b
    Example:
      ergoflow scaling jobs/exp1-forced.toml --ranks 1,2,4 -o scaling
    """
    _, stop = context.obj
    folder = output or Path(f"{job.stem}-scaling")
    seconds = arguments.duration("--work", work) if work else None
    counts, sizes = _counts("--ranks", ranks), _counts(GROUPS, ranks_per_trajectory)
    if launched_tasks() > 1:
        raise InputError("scaling starts its own ranks; run it without srun or mpiexec")
    loaded = arguments.load_job(job, overrides)
    require_stack()
    from mpi4py import MPI

    from ergoflow.cluster.scaling import findings
    from ergoflow.cluster.scaling.short_job import short_job, warm_up_job
    from ergoflow.cluster.scaling.timing import Machine, timed_run

    if (folder / findings.SHORT_JOB).resolve() == job.resolve():
        raise InputError(folder, f"its {findings.SHORT_JOB} would be replaced; choose another")
    machine = Machine.here(MPI.Get_library_version(), mpi)  # this does not start MPI
    cores = sum(machine.cores)
    counts = counts or sorted({cores, *(2**k for k in range(cores.bit_length()))})
    in_use = min(counts[-1], cores)
    short = short_job(loaded, seconds or SECONDS_A_RANK * in_use, in_use, min(sizes, default=1))
    layouts = _layouts(short, counts, sizes)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    caption = (
        f"Strong scaling of {job.name} on {machine.name}, {counted(cores, 'core')}. {_size(short)}"
    )
    print(caption)
    _introduce(short, layouts, chose_groups=not sizes)

    stop.listen()
    timings: list[Timing] = []
    # Groups need other kernels than single ranks do. The first layout of each kind compiles them.
    warm, failed = set(), False
    for layout in layouts:
        try:
            if (grouped := layout.group > 1) not in warm:
                say(f"compiling kernels on {_words(layout)}, which is not timed")
                timed_run(warm_up_job(short, layout.group), layout, machine, folder, stop)
                warm.add(grouped)
            timing = None if stop.signals else timed_run(short, layout, machine, folder, stop)
        except RunError as error:
            say(f"the run on {_words(layout)} failed: {error}")
            failed = True
            if not timings:
                break
            continue  # it may have lacked memory, which another layout has
        if timing is None:
            break
        timings.append(timing)
        findings.write(folder, timings, short, caption)
        say(f"{_words(layout)}: {timing.stepping:.1f} s of stepping")

    if timings:
        _conclude(loaded, timings, cores)
        print(f"{folder} has scaling.csv, scaling.tex, scaling.pdf and scaling.png")
    if len(timings) < len(layouts) and stop.signals:
        say(f"stopped after {len(timings)} of {len(layouts)} runs")
        raise typer.Exit(Status.STOPPED)
    raise typer.Exit(Status.FAILED if failed else Status.DONE)


def _counts(option: str, text: str | None) -> list[int]:
    """Return the counts that an option lists, in ascending order."""
    parts = [] if text is None else [part.strip() for part in text.split(",")]
    most = most_ranks()
    if not all(part.isdecimal() and 1 <= int(part) <= most for part in parts):
        raise InputError(option, f"{text!r:.60} is no list of counts from 1 to {most}, like 1,2,4")
    return sorted(set(map(int, parts)))


def _layouts(short: "Job", counts: list[int], sizes: list[int]) -> "list[Layout]":
    """Return the layouts to time, and refuse a group size that cannot run."""
    from ergoflow.cluster.scaling.short_job import Layout, promising_layouts
    from ergoflow.parallel.options import Options

    if not sizes:
        return promising_layouts(short, counts)
    for size in sizes:
        if all(ranks % size for ranks in counts):
            raise InputError(GROUPS, f"{size} divides none of {counts}; give --ranks that it does")
        Options(Path(os.devnull), size).check(short, size)
    return [Layout(ranks, size) for ranks in counts for size in sizes if ranks % size == 0]


def _size(short: "Job") -> str:
    cases = short.settings.cases
    unknowns = short.flow(max(cases, key=lambda case: case.refinements)).unknowns
    samples, steps = sum(case.samples for case in cases), max(case.length for case in cases)
    return (
        f"Each run has {counted(samples, 'sample')} in {counted(len(cases), 'case')}, "
        f"with up to {steps:,} time steps and {unknowns:,} unknowns."
    )


def _introduce(short: "Job", layouts: "list[Layout]", chose_groups: bool) -> None:
    """Say what the runs will cost, what they leave out, and what may spoil them."""
    from ergoflow.cluster.scaling.short_job import Work
    from ergoflow.report.words import core_time

    cost = core_time(sum(Work.of(short, layout.group).total for layout in layouts))
    say(f"{counted(len(layouts), 'run')} should take roughly {cost} in all, start-up aside")
    if chose_groups and layouts[-1].ranks > 1 and all(layout.group == 1 for layout in layouts):
        say(f"groups of ranks are left out, as they would be slower; {GROUPS} asks for them")
    load = os.getloadavg()[0]
    if "SLURM_JOB_ID" not in os.environ and load > (os.cpu_count() or 1) / 2:
        warn(f"the machine's load average is {load:.1f}; other programs will spoil the timings")


def _words(layout: "Layout") -> str:
    ranks = counted(layout.ranks, "rank")
    return f"{ranks} in groups of {layout.group}" if layout.group > 1 else ranks


def _conclude(job: "Job", timings: "list[Timing]", cores: int) -> None:
    """Print the table, what a reader must know about it, and the recommendation."""
    from ergoflow.cluster.scaling import findings

    print()
    print_table(findings.rounded(timings))
    print(f"\n{findings.DEFINITION}")
    if any(timing.oversubscribed for timing in timings):
        print(f"An oversubscribed run has more ranks than cores ({cores}), so it cannot scale.")
    if job.settings.accuracy:
        print("With [accuracy], early rounds have less work than this, and keep fewer ranks busy.")
    if any(timing.lost_samples for timing in timings):
        warn("the solver lost samples, so the runs did less work than the job asks for")
    if (least := min(timing.stepping for timing in timings)) < 1:
        cure = "raise --work, or the job's own samples or end"
        warn(f"a run stepped for only {least:.2g} s, which is too short to time well; {cure}")
    if best := findings.recommended(timings):
        ranks, group = best.layout
        rule = f"the fastest with an efficiency of {findings.EFFICIENT:.0%} or more"
        print(f"Recommended: {_words(best.layout)} (-n {ranks} {GROUPS} {group}), {rule}.")
    else:
        print(f"Nothing is recommended, as each run had more ranks than cores ({cores}).")
