"""`ergoflow init`: write an example job to start from."""

import shlex
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from ergoflow.errors import InputError, suggestion, writing

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def init(
    job: Annotated[
        Path | None,
        typer.Argument(metavar="[JOB]", help="The file to write. [default: the example's name]"),
    ] = None,
    example: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(NAMES)}.")
    ] = "quickstart",
) -> None:
    """Write a commented job to start from.

    Its mesh comes with it, if it has one. No file is replaced.

    \b
    Example:
      ergoflow init channel.toml --example obstacle
    """
    if example not in NAMES:
        raise InputError("--example", f"{example!r} is not known; {suggestion(example, NAMES)}")
    source = EXAMPLES / f"{example}.toml"
    job = job or Path(source.name)
    job = job / source.name if job.is_dir() else job
    copies = {job: source.read_bytes()}
    if mesh := tomllib.loads(copies[job].decode())["mesh"].get("file"):
        for name in (Path(mesh), Path(mesh).with_suffix(".geo")):
            copies[job.parent / name] = (EXAMPLES / name).read_bytes()
    for path, content in copies.items():
        if path.exists() and (path == job or path.read_bytes() != content):
            raise InputError(path, "it exists already; choose another name or folder")
    with writing(job):
        job.parent.mkdir(parents=True, exist_ok=True)
        for path, content in copies.items():
            path.write_bytes(content)
    print(f"wrote {', '.join(map(str, copies))}")
    print(f"next: ergoflow run {shlex.quote(str(job))} -n auto")
