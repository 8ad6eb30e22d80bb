"""`ergoflow check`, `status` and `constants`"""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import advise, clock, print_estimates, print_table, warn
from ergoflow.errors import InputError, RunError

if TYPE_CHECKING:
    from ergoflow.job.job import Job


def check(
    job: arguments.JobFile,
    overrides: arguments.Overrides = None,
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Time a few steps, and say what the job will cost.")
    ] = False,
) -> None:
    """Check a job and its files, and show its size. Only --estimate needs Firedrake.

    \b
    Example:
      ergoflow check jobs/exp2-cavity.toml --set "mesh.cells=[24, 24]"
    """
    loaded = arguments.load_job(job, overrides)
    settings, cases = loaded.resolved, loaded.settings.cases
    shape = "triangles" if loaded.dimension == 2 else "tetrahedra"
    element = f"{settings.mesh.element} of degree {settings.mesh.degree}"
    for flow in {c.refinements: loaded.flow(c) for c in cases}.values():
        size = f"{len(flow.grid.mesh.cells):,} {shape}, {element}, {flow.unknowns:,} unknowns"
        print(f"{job}: {size}")
    if settings.mesh.file:
        print("sides:", ", ".join(loaded.domain.sides) or "none")
    names = list(dict.fromkeys([*settings.fluid.numbers[:1], *settings.swept]))
    rows = [["case", *names, "step", "steps", "samples"]]
    for case in cases:
        values = (f"{value:.6g}" for value in (*map(case.values.get, names), case.step))
        rows.append([case.name, *values, f"{case.length:,}", f"{case.samples:,}"])
    print_table(rows)
    steps = sum(case.length * (case.samples + 1) for case in cases)
    modes, stepper = settings.flow.modes(loaded.dimension), settings.solver.stepper
    print(f"{steps:,} steps with the twins; {modes} noise mode(s); stepper {stepper}", flush=True)
    advise(loaded)
    if estimate:
        _show_estimate(loaded, overrides or [])


def _show_estimate(job: "Job", overrides: list[str]) -> None:
    from ergoflow.analysis.words import core_time
    from ergoflow.api import require_stack

    require_stack()
    from ergoflow.estimating import estimate, guessed_seconds
    from ergoflow.parallel.world import world

    if world().size > 1:
        raise InputError("--estimate", "it times one rank; run it without mpiexec or srun")
    found, stepper = estimate(job), job.settings.solver.stepper
    other = "batched" if stepper == "snes" else "snes"
    try:
        switched = arguments.load_job(job.path, [*overrides, f"solver.stepper={other}"])
        gain = guessed_seconds(job) / guessed_seconds(switched)
    except InputError:  # it declines the job
        gain = 0
    better = f"take {other}, which should be about {gain:.0f} times as fast"
    memory = (
        f"{found.rank_bytes / 1e9:.1f} GB a rank, and {found.root_bytes / 1e9:.1f} GB on rank 0"
    )
    busy = f"up to {found.ranks:,} stay busy, for about {clock(found.core_seconds / found.ranks)}"
    several = f"{found.shards} for so many ranks and samples"
    rows = [
        ["time", f"about {core_time(found.core_seconds)} on this machine, start-up aside"],
        ["memory", memory],
        ["stepper", better if gain > 1.5 else f"keep {stepper}"],
        ["ranks", busy],
        ["shards", several if found.shards > 1 else "one is enough"],
    ]
    print_table([["estimate", ""], *rows])


def status(
    files: Annotated[
        list[Path], typer.Argument(metavar="RESULTS.h5...", help="Results, checkpoints or shards.")
    ],
    steps: Annotated[
        bool, typer.Option("--steps", help="Print only the number of steps that are saved.")
    ] = False,
) -> None:
    """Show each case's progress, lost samples and estimates.

    They are those of the last checkpoint, and no run is disturbed. Shards are shown together. For
    a submitted run, the state and log of each element come first.

    \b
    Example:
      ergoflow status exp1-forced.shard-*.h5
    """
    from ergoflow.analysis.runs import read_runs

    if not steps:
        files = _show_submitted(files)
    runs = read_runs(files) if files else []
    if steps:
        print(sum(run.ledger.total_steps()[0] for run in runs))
        return
    for run in runs:
        age = time.time() - max(path.stat().st_mtime for path in run.paths)
        spent = f"{run.ledger.core_seconds / 3600:.3g} core-hours"
        print(f"{run.name}: {run.state}; {spent}; written {clock(max(age, 0))} ago")
        print_estimates(run.ledger)


def _show_submitted(files: list[Path]) -> list[Path]:
    """Show the elements of submitted runs, and give the files that there are to read."""
    from ergoflow.cluster.elements import Record, whole_output

    for output in dict.fromkeys(map(whole_output, files)):
        if record := Record.unmerged(output):
            print(f"{output} is submitted, as job {' and '.join(j.number for j in record.jobs)}")
            try:
                print_table([["element", "state", "log"], *record.table()])
            except RunError as error:
                warn(f"the states of its elements are not known: {error}")
            # The whole run's name, or a pattern that matches nothing yet, stands for its shards.
            ours = (path for path in files if whole_output(path) == output)
            if whole := {path for path in ours if path == output or not path.exists()}:
                others = [path for path in files if path not in whole]
                files = list(dict.fromkeys(others + record.shard_files))
    return files


def constants(
    job: arguments.JobFile,
    overrides: arguments.Overrides = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, name to value.")] = False,
) -> None:
    """Compute the stability constants of a mesh and element.

    They are those of the norms of p = 2.

    \b
    Example:
      ergoflow constants jobs/quickstart.toml --set mesh.element=mini --json
    """
    from ergoflow.api import require_stack

    loaded = arguments.load_job(job, overrides)
    require_stack()
    from ergoflow.parallel.world import world

    ranks = world()
    # On every rank, because starting PETSc is collective.
    from ergoflow.constants import DEFINITIONS, stability_constants

    if ranks.rank:
        return
    if ranks.size > 1:
        warn("constants uses one rank only")

    values = stability_constants(loaded)
    if as_json:
        print(json.dumps(values, indent=2))
        return
    rows = [[name, f"{value:.6g}", DEFINITIONS[name]] for name, value in values.items()]
    print_table([["constant", "value", "definition"], *rows])
    print("v: discrete velocities that vanish on the boundary; q: mean-free pressures; L² norms")
