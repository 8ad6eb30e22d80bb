"""`ergoflow submit`: queue a job as a SLURM array and its merge."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import warn
from ergoflow.errors import counted

# These options of the command are in the job's copy, or are given anew for each round.
NOT_REPEATED = ("job", "output", "overrides", "dry_run")


def submit(
    context: typer.Context,
    job: arguments.JobFile,
    output: arguments.ResultsFile = None,
    shards: Annotated[
        int,
        typer.Option(metavar="N", min=1, help="Elements of the array, which share the samples."),
    ] = 1,
    tasks: Annotated[int, typer.Option(metavar="N", min=1, help="Ranks of each element.")] = 1,
    ranks_per_trajectory: arguments.GroupSize = 1,
    time: Annotated[str, typer.Option(metavar="DURATION", help="SLURM's time limit.")] = "4h",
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
    least_work: Annotated[
        str,
        typer.Option(
            metavar="DURATION", help="A round of [accuracy] gets only ranks with so much work each."
        ),
    ] = "1m",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the scripts, and submit nothing.")
    ] = False,
) -> None:
    """Submit a job to SLURM, as an array and its merge.

    An element saves before its time limit and requeues itself. Submitting again finishes only what
    is left. With [accuracy], each merge submits the next round.

    \b
    Example:
      ergoflow submit cavity.toml --shards 4 --tasks 8 --time 2h --partition short
    """
    from ergoflow.cli.statement import print_statement
    from ergoflow.cluster import submission
    from ergoflow.cluster.scripts import Request, shard_file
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
        least_work=arguments.duration("--least-work", least_work),
        again=_options_again(context),
    )
    stored = stored_settings(request.output, Shard())
    stored = stored or stored_settings(request.shard_files[0], Shard(0, shards))
    loaded = arguments.load_job(job, overrides, stored)
    Options(request.output, ranks_per_trajectory).check(loaded, tasks)
    scripts, unfinished = submission.work_left(loaded, request, warn)
    print_statement(loaded, sys.stderr, ranks_per_trajectory)
    if not scripts:
        more = "a smaller tolerance" if loaded.settings.accuracy else "more samples or a later end"
        print(f"{request.output} is finished already; {more} would extend it")
        return
    if unfinished and request.output.exists() and not any(map(Path.exists, request.shard_files)):
        warn(f"{request.output} has no shards beside it, so its samples will be computed again")
    if dry_run:
        print("\n".join(script.text for script in scripts), end="")
        return
    jobs = submission.submit(loaded, request, scripts, unfinished)
    if unfinished:
        print(f"array job {jobs[0].number}: {len(unfinished)} of {counted(shards, 'shard')}")
    role = "job" if loaded.settings.accuracy else "merge job"
    then = ", and queues any larger round" if loaded.settings.accuracy else ""
    print(f"{role} {jobs[-1].number}: writes {request.output}{then}")
    print(f"logs: {request.folder}")
    files = shlex.quote(str(request.output)) if then else shard_file(request, "*")
    print(f"progress: ergoflow status {files}")


def _options_again(context: typer.Context) -> list[str]:
    """Return the options that this command was given, as it takes them."""
    given = {name: value for name, value in context.params.items() if name not in NOT_REPEATED}
    return [
        f"--{name.replace('_', '-')}={one}"
        for name, value in given.items()
        for one in (value if isinstance(value, list | tuple) else [value])
        if one is not None
    ]
