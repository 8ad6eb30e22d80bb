"""`ergoflow status`: show how far a run has come, and its results so far."""

import time
from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli.arguments import BurnIn, ResultsFiles
from ergoflow.cli.messages import print_summary, print_table, warn
from ergoflow.errors import RunError


def status(
    files: ResultsFiles,
    steps: Annotated[
        bool, typer.Option("--steps", help="Print only the number of time steps that are saved.")
    ] = False,
    burn_in: BurnIn = None,
) -> None:
    """Show a run's answers so far, and each case's progress.

    They are those of the last checkpoint, and no run is disturbed. Shards are shown together. For
    a submitted run, the state and log of each element of its SLURM array come first.

    \b
    Example:
      ergoflow status quickstart.h5
    """
    from ergoflow.parallel.options import clock
    from ergoflow.report.terminal import full_summary
    from ergoflow.report.words import core_time, state_of
    from ergoflow.store.extracting import read_results

    if not steps:
        files = _show_submitted(files)
    runs = [run.after(burn_in) for run in read_results(files)]
    if steps:
        print(sum(case.work.steps_done for run in runs for case in run.cases))
        return
    for run in runs:
        age = time.time() - max(path.stat().st_mtime for path in run.files)
        spent = f"{core_time(run.core_seconds)} used"
        print(f"{run.name}: {state_of(run)}; {spent}; written {clock(max(age, 0))} ago")
        print_summary(full_summary(run))


def _show_submitted(files: list[Path]) -> list[Path]:
    """Show the elements of submitted runs, and return the files that there are to read."""
    from ergoflow.cluster.submission import Submission
    from ergoflow.ensemble.block import whole_output
    from ergoflow.store.reading import read_header

    for output in dict.fromkeys(map(whole_output, files)):
        if record := Submission.unmerged(output):
            print(f"{output} is submitted, as job {' and '.join(j.number for j in record.jobs)}")
            try:
                print_table([["element", "state", "log"], *record.table()])
            except RunError as error:
                warn(f"the states of its elements are not known: {error}")
            if output in files and output.exists() and read_header(output).rounds:
                continue  # Between its rounds, the whole run's file is the one to read.
            # The whole run's name, or a pattern that matches nothing yet, stands for its shards.
            ours = (path for path in files if whole_output(path) == output)
            if whole := {path for path in ours if path == output or not path.exists()}:
                others = [path for path in files if path not in whole]
                files = list(dict.fromkeys(others + record.shard_files))
    return files
