"""The C compiler that Firedrake calls."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyop2.exceptions import CompilationError

from ergoflow.errors import RunError
from ergoflow.requirements import programs_folder


def _use_condas() -> None:
    """Find a conda stack's compiler, though it is not activated or lies under a venv."""
    tools = programs_folder()
    if not (tools.with_name("conda-meta").is_dir() and (tools / "mpicc").exists()):
        return
    if str(tools) not in os.get_exec_path():
        os.environ["PATH"] = os.pathsep.join([str(tools), *os.get_exec_path()])
    if (tools / "gcc").exists():
        # Firedrake picks its flags by the compiler's name, and does not know conda's long one.
        os.environ.setdefault("OMPI_CC", str(tools / "gcc"))


def _quote(error: CompilationError) -> str:
    """The end of the compiler's messages. Their file goes when the run ends."""
    log = re.search(r"Compile errors in (.+)", str(error))
    said = Path(log[1]).read_text(errors="replace") if log and Path(log[1]).exists() else str(error)
    return " ".join(said.split())[-600:] or "nothing"


@contextmanager
def compiling() -> Iterator[None]:
    _use_condas()
    try:
        yield
    except CompilationError as error:
        cause = f"the compiler says: {_quote(error)}"
        raise RunError(f"Firedrake cannot compile its kernels; {cause}") from None
