"""`ergoflow merge`: join the shards of a run into one results file."""

from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli.messages import Status, print_estimates


def merge(
    shards: Annotated[list[Path], typer.Argument(metavar="SHARD.h5...", help="A run's shards.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="RESULTS.h5", help="The merged results.")
    ],
    partial: Annotated[
        bool, typer.Option("--partial", help="Allow missing and unfinished shards.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace an output that holds other work.")
    ] = False,
) -> None:
    """Merge shards into what one run would have given. `run` can continue or extend the result.

    \b
    Example:
      ergoflow merge exp1-forced.shard-*.h5 -o exp1-forced.h5
    """
    from ergoflow.store import merging
    from ergoflow.store.extracting import results_of

    run_state = merging.merge(shards, output, partial, overwrite)
    print_estimates(results_of(run_state, [output]))
    print(f"{output} is {'a PARTIAL merge' if run_state.partial_merge else 'finished'}")
    raise typer.Exit(Status.LOST_SAMPLES if run_state.lost_samples else Status.DONE)
