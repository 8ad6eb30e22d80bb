"""`ergoflow check`: find a job's faults, and show what it would solve."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import print_table
from ergoflow.errors import InputError
from ergoflow.requirements import require_stack

if TYPE_CHECKING:
    from ergoflow.job.job import Job


def check(
    job: arguments.JobFile,
    overrides: arguments.Overrides = None,
    estimate: Annotated[
        bool, typer.Option("--estimate", help="Time a few steps, and say what the job will cost.")
    ] = False,
) -> None:
    """Check a job, and show its equation and its size.

    Only --estimate needs Firedrake.

    \b
    Example:
      ergoflow check quickstart.toml --set "mesh.cells=[24, 24]"
    """
    from ergoflow.cli.statement import print_statement

    loaded = arguments.load_job(job, overrides)
    settings, cases = loaded.resolved, loaded.settings.cases
    flows = {case.refinements: loaded.flow(case) for case in cases}
    print(f"{job} is valid. It states:")
    print_statement(loaded, sys.stdout)
    print()
    shape = "triangles" if loaded.dimension == 2 else "tetrahedra"
    for level, flow in flows.items():
        size = f"{len(flow.grid.mesh.cells):,} {shape}, {flow.unknowns:,} unknowns"
        print(f"{f'refinement {level}' if level else 'mesh'}: {size}")
    if settings.mesh.file:
        print("sides:", ", ".join(loaded.domain.sides) or "none")
    names = list(dict.fromkeys([*settings.fluid.numbers[:1], *settings.swept]))
    rows = [["case", *names, "time step", "steps", "samples"]]
    for case in cases:
        values = (f"{value:.6g}" for value in (*map(case.values.get, names), case.step))
        rows.append([case.name, *values, f"{case.length:,}", f"{case.samples:,}"])
    print_table(rows)
    noise_free = 0 if settings.flow.deterministic else 1
    steps = sum(case.length * (case.samples + noise_free) for case in cases)
    whole = "The first round" if settings.accuracy else "The job"
    also = ", with one noise-free run for each case" if noise_free else ""
    print(f"{whole} takes {steps:,} time steps{also}.")
    if estimate:
        _show_estimate(loaded)


def _show_estimate(job: "Job") -> None:
    from ergoflow.parallel.options import clock
    from ergoflow.report.words import core_time

    require_stack()
    from ergoflow.parallel.world import world
    from ergoflow.planning.estimate import estimate, guessed_seconds, likely_plan

    if world().size > 1:
        raise InputError("--estimate", "it times one rank; run it without mpiexec or srun")
    time = "about {} on this machine, start-up aside"
    if job.settings.accuracy:
        job = likely_plan(job)
        time = "roughly {} on this machine, by a first guess at the plan; each round improves on it"
    found, stepper = estimate(job), job.settings.solver.stepper
    gain = guessed_seconds(job) / guessed_seconds(job.with_values({"solver.stepper": "auto"}))
    better = f'take solver.stepper = "auto", which should be about {gain:.0f} times as fast'
    memory = (
        f"{found.rank_bytes / 1e9:.1f} GB a rank, and {found.root_bytes / 1e9:.1f} GB on rank 0"
    )
    busy = f"up to {found.ranks:,} stay busy, for about {clock(found.core_seconds / found.ranks)}"
    several = f"{found.shards} for so many ranks and samples"
    rows = [
        ["time", time.format(core_time(found.core_seconds))],
        ["memory", memory],
        ["solver", better if gain > 1.5 else f'keep solver.stepper = "{stepper}"'],
        ["ranks", busy],
        ["shards", several if found.shards > 1 else "one is enough"],
    ]
    print("\nEstimate:")
    print_table(rows)
