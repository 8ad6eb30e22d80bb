"""`ergoflow export`: write results in the formats of other programs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.cli.messages import warn
from ergoflow.errors import InputError
from ergoflow.requirements import require_stack

if TYPE_CHECKING:
    from ergoflow.ensemble.run_state import RunState


def export(
    file: Annotated[Path, typer.Argument(metavar="RESULTS.h5", help="Results or a checkpoint.")],
    netcdf: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="All results, as netCDF4.")
    ] = None,
    vtk: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The fields, for ParaView.")
    ] = None,
    sample: Annotated[
        int | None,
        typer.Option(metavar="K", min=0, help="With --vtk: compute this sample's fields again."),
    ] = None,
    cases: Annotated[
        list[str] | None,
        typer.Option("--case", metavar="NAME", help="With --sample: only this case; repeatable."),
    ] = None,
) -> None:
    """Export results as netCDF4, or their fields as VTK time series.

    \b
    Example:
      ergoflow export quickstart.h5 --netcdf quickstart.nc --vtk fields
    """
    from ergoflow.report.words import state_of
    from ergoflow.store.extracting import results_of
    from ergoflow.store.reading import read_run_state

    if sample is not None and vtk is None:
        raise InputError("--sample", "it needs --vtk FOLDER")
    if cases and sample is None:
        raise InputError("--case", "it needs --sample K")
    if netcdf is None and vtk is None:
        raise InputError(file, "give --netcdf FILE.nc, --vtk FOLDER or both")
    run_state = read_run_state(file)[0]
    results = results_of(run_state, [file])
    if not results.finished:
        warn(f"{file}: {state_of(results)}")
    if netcdf:
        from ergoflow.export.arrays import write_netcdf

        write_netcdf(file, netcdf)
        print(netcdf)
    if vtk and sample is not None:
        _export_sample(run_state, file, cases, sample, vtk)
    elif vtk:
        from ergoflow.export.vtk import write_vtk

        print(*write_vtk(results, vtk), sep="\n")


def _export_sample(
    run_state: "RunState", file: Path, names: list[str] | None, sample: int, folder: Path
) -> None:
    """Compute one sample again in the named cases, or in all that have it, and write its fields."""
    from ergoflow.export.replay import Replay
    from ergoflow.export.vtk import write_sample

    cases = run_state.settings.cases
    # If no case has the sample, the one with the most says so.
    most = max(cases, key=lambda case: case.samples)
    names = names or [case.name for case in cases if sample < case.samples] or [most.name]
    replays = [Replay(run_state, file, name, sample) for name in names]
    require_stack()
    for replay in replays:
        name, grid = f"{replay.case.name}-sample-{sample}", run_state.grid(replay.case)
        print(write_sample(replay.nodal_values(), grid, folder, name), flush=True)
