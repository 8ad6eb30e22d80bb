"""The C compiler that Firedrake calls."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyop2.exceptions import CompilationError

from ergoflow.errors import RunError


def _use_condas() -> None:
    """Whether or not the environment is activated."""
    tools = Path(sys.prefix, "bin")
    if not (Path(sys.prefix, "conda-meta").is_dir() and (tools / "mpicc").exists()):
        return
    if str(tools) not in os.get_exec_path():
        os.environ["PATH"] = os.pathsep.join([str(tools), *os.get_exec_path()])
    if (tools / "gcc").exists():
        # Firedrake picks its flags by the compiler's name, and does not know conda's long one.
        os.environ.setdefault("OMPI_CC", str(tools / "gcc"))


@contextmanager
def compiling() -> Iterator[None]:
    _use_condas()
    try:
        yield
    except CompilationError as error:
        log = re.search(r"Compile errors in (.+)", str(error))
        cause = f"the compiler's messages are in {log[1]}" if log else " ".join(str(error).split())
        raise RunError(f"Firedrake cannot compile its kernels; {cause}") from None
