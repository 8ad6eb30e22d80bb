"""`ergoflow doctor`: check whether ergoflow will work at this site."""

from pathlib import Path
from typing import Annotated

import typer

from ergoflow.cli import arguments
from ergoflow.cli.messages import Status
from ergoflow.errors import ForeseenError, InputError
from ergoflow.parallel.launcher import launched_tasks
from ergoflow.requirements import require_stack


def doctor(
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="Where the results are to go."),
    ] = Path(),
    mpi: arguments.Plugin = None,
    launcher: Annotated[
        bool, typer.Option("--launcher", help="Print only the plugin that suits, or mpiexec.")
    ] = False,
) -> None:
    """Check whether ergoflow will work at this site.

    It tries the libraries, the compiler, the output's folder, MPI and SLURM. Inside an allocation
    it starts a rank on each task.

    \b
    Example:
      salloc --nodes 2 ergoflow doctor -o /scratch/study
    """
    require_stack()
    from mpi4py import MPI

    from ergoflow.cluster import doctor as check
    from ergoflow.cluster import slurm

    library = MPI.Get_library_version()  # this does not start MPI
    if launcher:
        print(slurm.launcher(library))
        return
    if launched_tasks() > 1:
        raise InputError("doctor starts its own ranks; run it under salloc or sbatch, without srun")
    folder = output.parent if output.suffix == ".h5" else output
    checks = {
        "versions": lambda: check.versions(library),
        "files": lambda: check.files(folder),
        "SLURM": lambda: check.scheduler(library),
        "ranks": lambda: check.ranks(folder, library, mpi),
        "compiler": check.solving,
    }
    status = Status.DONE
    for name, run in checks.items():
        try:
            finding = run()
            verdict, text = "note" if finding.caution else "ok", "; ".join(filter(None, finding))
        except ForeseenError as error:
            verdict, text, status = "FAILED", str(error), Status.FAILED
        print(f"{verdict:6}  {name:8}  {text}", flush=True)
    raise typer.Exit(status)
