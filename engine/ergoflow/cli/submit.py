"""`ergoflow submit`: queue a job as a SLURM array and its merge."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import warn


def submit(
    job: arguments.JobFile,
    output: arguments.ResultsFile = None,
    shards: Annotated[int, typer.Option(metavar="N", min=1, help="Elements of the array.")] = 1,
    tasks: Annotated[int, typer.Option(metavar="N", min=1, help="Ranks of each element.")] = 1,
    ranks_per_trajectory: arguments.GroupSize = 1,
    time: Annotated[str, typer.Option(metavar="DURATION", help="An attempt's time limit.")] = "4h",
    partition: Annotated[str | None, typer.Option(metavar="NAME", help="As for sbatch.")] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="As for sbatch.")] = None,
    memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="For each node, such as 16G.")
    ] = None,
    sbatch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OPTION", help="A further option, as --sbatch=--qos=long; repeatable."
        ),
    ] = None,
    preamble: Annotated[
        list[str] | None,
        typer.Option(metavar="LINE", help="Shell code to run first, for modules; repeatable."),
    ] = None,
    mpi: arguments.Plugin = None,
    overrides: arguments.Overrides = None,
    checkpoint_every: arguments.CheckpointEvery = "5m",
    margin: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="Save this long before the limit. [default: a tenth of it, from 20s to 5m]",
        ),
    ] = None,
    max_requeues: Annotated[
        int, typer.Option(metavar="N", min=0, help="How often an element may requeue itself.")
    ] = 100,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the scripts, and submit nothing.")
    ] = False,
) -> None:
    """Submit a job to SLURM, as an array and its merge.

    An element saves before its time limit and requeues itself. Submitting again finishes only what
    is left.

    \b
    Example:
      ergoflow submit jobs/exp1-forced.toml --shards 4 --tasks 8 --time 2h --partition short
    """
    from ergoflow.cli.statement import print_statement
    from ergoflow.cluster import submission
    from ergoflow.cluster.scripts import Request, batch_scripts, shard_file
    from ergoflow.ensemble.block import Shard
    from ergoflow.parallel.options import Options
    from ergoflow.store.resuming import stored_settings

    limit = arguments.duration("--time", time)
    site = {"partition": partition, "account": account, "mem": memory}
    request = Request(
        output=(output or arguments.default_output(job)).absolute(),
        shards=shards,
        tasks=tasks,
        ranks_per_trajectory=ranks_per_trajectory,
        time=limit,
        margin=arguments.duration("--margin", margin) if margin else min(max(limit / 10, 20), 300),
        checkpoint_every=arguments.duration("--checkpoint-every", checkpoint_every),
        max_requeues=max_requeues,
        site_options=[f"--{name}={value}" for name, value in site.items() if value],
        mpi=mpi,
        sbatch=sbatch or [],
        preamble=preamble or [],
    )
    stored = stored_settings(request.output, Shard())
    stored = stored or stored_settings(request.shard_files[0], Shard(0, shards))
    loaded = arguments.load_job(job, overrides, stored)
    Options(request.output, ranks_per_trajectory).check(loaded, tasks)
    unfinished = submission.unfinished_shards(loaded, request, warn)
    print_statement(loaded, sys.stderr, ranks_per_trajectory)
    if unfinished is None:
        print(f"{request.output} is finished already; more samples or a later end would extend it")
        return
    if request.output.exists() and not any(map(Path.exists, request.shard_files)):
        warn(f"{request.output} has no shards beside it, so its samples will be computed again")
    if dry_run:
        print("\n".join(script.text for script in batch_scripts(request, unfinished)), end="")
        return
    jobs = submission.submit(loaded, request, unfinished)
    if unfinished:
        print(f"array job {jobs[0].number}: {len(unfinished)} of {shards} shard(s)")
    print(f"merge job {jobs[-1].number}: writes {request.output}")
    print(f"logs: {request.folder}")
    print(f"progress: ergoflow status {shard_file(request, '*')}")
