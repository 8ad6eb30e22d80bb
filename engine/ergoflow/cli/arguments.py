"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.errors import InputError

if TYPE_CHECKING:
    from ergoflow.job.job import Job
    from ergoflow.job.schema import Settings

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job's TOML file.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a key of the job; repeatable."),
]
ResultsFile = Annotated[
    Path | None,
    typer.Option(
        "--output", "-o", metavar="RESULTS.h5", help="The results. [default: the job's name, here]"
    ),
]
ResultsFiles = Annotated[
    list[Path], typer.Argument(metavar="RESULTS.h5...", help="Results, checkpoints or shards.")
]
BurnIn = Annotated[
    float | None,
    typer.Option(metavar="TIME", help="Start the time averages later, at about this time."),
]
GroupSize = Annotated[
    int, typer.Option(metavar="K", min=1, help="Ranks that solve one trajectory together.")
]
CheckpointEvery = Annotated[
    str, typer.Option(metavar="DURATION", help="The time between checkpoints.")
]
Plugin = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="srun's MPI plugin, or mpiexec. [default: one that suits our MPI]"
    ),
]


def duration(option: str, text: str) -> float:
    """The seconds that an option's text stands for."""
    from ergoflow.job.plan import seconds_of

    try:
        return seconds_of(text)
    except ValueError as error:
        raise InputError(option, error) from None


def load_job(path: Path, overrides: list[str] | None, stored: "Settings | None" = None) -> "Job":
    """Load a job with its --set options. `stored` is the run that it is to continue, if any."""
    from ergoflow.job.reading import parse_override
    from ergoflow.store.loading import load

    return load(path, dict(map(parse_override, overrides or [])), stored)


def default_output(job: Path) -> Path:
    return Path(f"{job.stem}.h5")
