"""`ergoflow merge`: join the shards of a run into one results file."""

from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli.messages import Status, print_next_commands, print_summary, status_of


def merge(
    shards: Annotated[list[Path], typer.Argument(metavar="SHARD.h5...", help="A run's shards.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="RESULTS.h5", help="The merged results.")
    ],
    partial: Annotated[
        bool, typer.Option("--partial", help="Allow missing and unfinished shards.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an output that contains other work.")
    ] = False,
) -> None:
    """Merge shards into what one run would have given.

    A shard is the share of the samples that `run --shard` or `submit` has computed. `run` can
    continue or extend the merged file.

    \b
    Example:
      ergoflow merge exp1-forced.shard-*.h5 -o exp1-forced.h5
    """
    from ergoflow.ensemble.block import whole_output
    from ergoflow.parallel.options import RunOutcome
    from ergoflow.planning.rounds import Planner
    from ergoflow.report.terminal import short_summary
    from ergoflow.store import merging
    from ergoflow.store.extracting import results_of

    run_state = merging.merge(shards, output, partial, overwrite, Planner())
    results = results_of(run_state, [output])
    print_summary(short_summary(results))
    if run_state.rounds and not (run_state.rounds.ending or run_state.partial_merge):
        whole = whole_output(shards[0])
        where = "" if whole.resolve() == output.resolve() else f", once it is named {whole}"
        print(f"{output} has the next round's plan; run each shard again{where}, and merge again")
        raise typer.Exit(Status.STOPPED)
    print(f"{output} is {'a PARTIAL merge' if run_state.partial_merge else 'finished'}")
    print_next_commands(results)
    raise typer.Exit(status_of(RunOutcome.of(run_state)))
