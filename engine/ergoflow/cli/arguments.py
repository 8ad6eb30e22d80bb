"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ergoflow.errors import InputError

if TYPE_CHECKING:
    from ergoflow.job.job import Job
    from ergoflow.job.schema import Settings

SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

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
    typer.Option(metavar="TIME", help="Take the means from this later time on, rounded up."),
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
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text.strip()):
        parts = zip(clock.groups(default="0"), "dhms", strict=True)
    elif re.fullmatch(r"(\d*\.?\d+[smhd])+", text.strip()):
        parts = zip(re.findall(r"[\d.]+", text), re.findall("[smhd]", text), strict=True)
    else:
        bare = "has no unit, and SLURM would read it as minutes"
        cause = bare if re.fullmatch(r"[\d.]+", text) else "is not a duration"
        raise InputError(option, f"{text!r} {cause}; write 90s, 20m, 2h or HH:MM:SS")
    seconds = sum(float(number) * SECONDS[unit] for number, unit in parts)
    if not seconds:
        raise InputError(option, "the duration must be above zero")
    return seconds


def load_job(path: Path, overrides: list[str] | None, stored: "Settings | None" = None) -> "Job":
    """Load a job with its --set options. `stored` is the run that it is to continue, if any."""
    from ergoflow.job.reading import parse_override
    from ergoflow.store.loading import load

    return load(path, dict(map(parse_override, overrides or [])), stored)


def default_output(job: Path) -> Path:
    return Path(f"{job.stem}.h5")
