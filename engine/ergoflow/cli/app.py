"""The command line's application, which turns each way of ending into a message and a status."""

import os
import sys
import time
import traceback
from typing import Annotated

import typer

from ergoflow.cli import (
    check,
    constants,
    doctor,
    export,
    init,
    merge,
    report,
    run,
    scaling,
    status,
    submit,
)
from ergoflow.cli.messages import Status, say
from ergoflow.cluster.local import is_launched_by_us, tell_parent
from ergoflow.errors import InputError, describe
from ergoflow.parallel.launcher import Stop, launched_rank
from ergoflow.requirements import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(init.init)
app.command()(check.check)
app.command()(run.run)
app.command()(status.status)
app.command()(submit.submit)
app.command()(merge.merge)
app.command()(report.report)
app.command()(export.export)
app.command()(constants.constants)
app.command()(scaling.scaling)
app.command()(doctor.doctor)


def _version(asked: bool) -> None:
    if asked:
        print(f"ergoflow {__version__}")
        raise typer.Exit


@app.callback()
def ergoflow(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Ensembles of Stokes and Navier–Stokes flow of generalised Newtonian fluids under noise.

    A job file states a flow and a tolerance. A run gives its long-time averages, each with a 95%
    bound on all of its errors.

    \b
    Example:
      ergoflow init cavity.toml
      ergoflow run cavity.toml -n auto
      ergoflow report cavity.h5

    \b
    Exit status:
      0   done
      1   failed
      2   bad input
      3   finished, but samples were lost
      4   finished, but the tolerance was not reached
      75  stopped early; the same command continues
    """


def command_line(arguments: list[str], stop: Stop) -> int:
    """Run the command that the arguments name, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # Whole lines, under PYTHONUNBUFFERED too: mpiexec joins half a line to the next message.
        stream.reconfigure(  # type: ignore[union-attr]
            errors="replace", line_buffering=True, write_through=False
        )
    silent = arguments[:1] == ["run"] and launched_rank() > 0
    code: int = Status.DONE
    try:
        app(arguments, prog_name="ergoflow", obj=(arguments, stop))  # `run` needs these two
    except SystemExit as leaving:
        code = int(leaving.code or 0)
    except Exception as error:
        if os.environ.get("ERGOFLOW_TRACEBACK"):
            traceback.print_exc()
        code = Status.BAD_INPUT if isinstance(error, InputError) else Status.FAILED
        if not silent:
            say(describe(error))
        elif not getattr(error, "on_every_rank", False):
            time.sleep(2)  # the first rank to exit ends the others, and the root must speak first
    sys.stdout.flush()
    tell_parent(int(code))
    return 0 if is_launched_by_us() else code
