"""`ergoflow report`: write the page of figures and tables."""

from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli.arguments import BurnIn, ResultsFiles
from ergoflow.cli.messages import warn


def report(
    files: ResultsFiles,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="For index.html and its files.")
    ] = Path("report"),
    tolerance: Annotated[
        float,
        typer.Option(
            metavar="SHARE",
            min=1e-6,
            max=1,
            help="The relative standard error that multilevel sample counts are planned for.",
        ),
    ] = 0.01,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME...", help="Only these quantities; velocity selects the maps."),
    ] = None,
    burn_in: BurnIn = None,
) -> None:
    """Write an HTML page of figures, tables and warnings.

    Each figure is also written as PDF and PNG, each table and series as CSV, and each table as
    LaTeX.

    \b
    Example:
      ergoflow report exp1-forced.h5 exp2-cavity.h5 -o report
    """
    from ergoflow.report.page import write_report
    from ergoflow.store.extracting import read_results

    # An option takes one value, so further names after --only arrive among the files.
    further = [file for file in files if only and file.name.isidentifier() and not file.is_file()]
    names = [name for text in [*(only or []), *map(str, further)] for name in text.split(",")]
    runs = read_results([file for file in files if file not in further] or files)
    runs = [run.after(burn_in) for run in runs]
    for warning in write_report(runs, output, tolerance, names):
        warn(warning)
    print(output / "index.html")
