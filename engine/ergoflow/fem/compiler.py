"""The cache of compiled kernels, and the C compiler that Firedrake calls.

Kernels are shared between runs, but no two ranks may use one folder during a run. Each rank of a
group looks in PyOP2's cache by itself. If anyone else writes there between two of those looks, the
group hangs, or files one kernel under another's key. So `private_cache` gives each rank a private
copy of the shared cache, and new kernels go back to it by atomic renames.
"""

import fcntl
import hashlib
import os
import platform
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from subprocess import DEVNULL, PIPE

import petsc4py
from firedrake import parameters
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.exceptions import CompilationError

from ergoflow.errors import RunError, writing
from ergoflow.requirements import STACK, installed, programs_folder

# Changing PyOP2's own configuration would not last: Firedrake's first mesh replaces it by this.
configuration = parameters["pyop2_options"]


@contextmanager
def private_cache(comm: MPI.Comm) -> Iterator[None]:
    """Give each rank its own copy of the cache, and share its new kernels at the end.

    All ranks of the communicator must call this, before they compile anything on it.
    """
    same_platform = len(set(comm.allgather(_platform_key()))) == 1
    # `ergoflow doctor` sets ERGOFLOW_RECOMPILE, to try the compiler out.
    reads_cache = same_platform and comm.rank == 0 and "ERGOFLOW_RECOMPILE" not in os.environ
    libraries = comm.bcast(_shared_libraries() if reads_cache else {})
    previous = configuration["cache_dir"]
    with _scratch_folder() as folder:
        for name, content in libraries.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        configuration["cache_dir"] = folder
        try:
            yield
            share_kernels()
        finally:
            configuration["cache_dir"] = previous


@cache
def _platform_key() -> str:
    """Return a digest of the CPU and of the libraries that kernels are compiled for.

    Nodes of different kinds may share a home folder, and a site may upgrade its libraries in place.
    """
    description = [platform.machine(), platform.processor(), sys.prefix]
    description += [f"{name} {installed(name)}" for name in STACK]
    description += [str(PETSc.Sys.getVersion()), str(petsc4py.get_config()), str(MPI.get_vendor())]
    with suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = ("model", "flags", "Features", "CPU part", "cpu family", "vendor_id")
        description += [line for line in first_core if line.startswith(wanted)]
    return hashlib.sha256("\n".join(description).encode()).hexdigest()[:16]


def shared_folder() -> Path:
    """Return the folder in which runs on this platform share their kernels."""
    # Firedrake points XDG_CACHE_HOME into its own prefix when the user has not set it.
    home = os.environ.get("XDG_CACHE_HOME", sys.prefix)
    base = Path.home() / ".cache" if home.startswith(sys.prefix) else Path(home)
    return Path(os.environ.get("ERGOFLOW_CACHE") or base / "ergoflow") / "kernels" / _platform_key()


def private_folder() -> Path:
    """Return this rank's own cache."""
    return Path(configuration["cache_dir"])


def _shared_libraries() -> dict[Path, bytes]:
    """Return the content of each compiled library in the shared cache, by its relative path."""
    folder = shared_folder()
    with suppress(OSError):
        return {path.relative_to(folder): path.read_bytes() for path in folder.glob("*/*.so")}
    return {}


def share_kernels() -> None:
    """Copy this rank's new kernels into the shared cache, each by an atomic rename."""
    private, shared = private_folder(), shared_folder()
    for library in private.glob("*/*.so"):
        # A cache that cannot be written only makes the next start slower.
        with suppress(OSError):
            if not (target := shared / library.parent.name / library.name).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                with tempfile.NamedTemporaryFile(dir=shared, suffix=".tmp", delete=False) as file:
                    file.write(library.read_bytes())
                    file.flush()
                    os.fsync(file.fileno())
                Path(file.name).replace(target)


def _remove_abandoned(folders: Iterable[Path]) -> None:
    """Remove the private caches whose owners have ended.

    A live owner holds a lock on the file `owner`. If that file is empty, it is about to be locked.
    """
    for folder in folders:
        with suppress(OSError), (folder / "owner").open("r+") as owner:
            fcntl.flock(owner, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if owner.read():
                shutil.rmtree(folder)


@contextmanager
def _scratch_folder() -> Iterator[str]:
    """Make a folder from which libraries can be loaded. Not even SIGKILL leaves it behind."""
    base = Path(tempfile.gettempdir())
    if os.statvfs(base).f_flag & getattr(os, "ST_NOEXEC", 0):
        base = shared_folder().with_name("private")
        with writing(base):
            base.mkdir(parents=True, exist_ok=True)
    prefix = f"ergoflow-{socket.gethostname()}-"  # locks may not reach other hosts
    _remove_abandoned(base.glob(f"{prefix}*"))  # of runs that were killed with their sweepers
    folder = tempfile.mkdtemp(prefix=prefix, dir=base)
    # The sweeper removes the folder once its input closes, which happens however this process ends.
    sweeper = ["/bin/sh", "-c", 'read -r _; exec rm -rf "$0"', folder]
    with (
        subprocess.Popen(
            sweeper, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, cwd="/", start_new_session=True
        ) as process,
        Path(folder, "owner").open("w") as owner,
    ):
        with suppress(OSError):
            fcntl.flock(owner, fcntl.LOCK_EX)
            print(os.getpid(), file=owner, flush=True)
        try:
            yield folder
        finally:
            process.communicate(b"\n")  # a forked child may hold the input open


def _find_conda_compiler() -> None:
    """Put a conda stack's compiler on PATH, even if the stack is not activated."""
    tools = programs_folder()
    if not (tools.with_name("conda-meta").is_dir() and (tools / "mpicc").exists()):
        return
    if str(tools) not in os.get_exec_path():
        os.environ["PATH"] = os.pathsep.join([str(tools), *os.get_exec_path()])
    if (tools / "gcc").exists():
        # Firedrake picks its flags by the compiler's name, and does not know conda's long one.
        os.environ.setdefault("OMPI_CC", str(tools / "gcc"))


def _compiler_messages(error: CompilationError) -> str:
    """Return the end of the compiler's messages, whose file is removed with the run."""
    log = re.search(r"Compile errors in (.+)", str(error))
    said = Path(log[1]).read_text(errors="replace") if log and Path(log[1]).exists() else str(error)
    return " ".join(said.split())[-600:] or "nothing"


@contextmanager
def compiling() -> Iterator[None]:
    """Enclose code that may compile kernels, so that a failure becomes a one-line error."""
    _find_conda_compiler()
    try:
        yield
    except CompilationError as error:
        cause = f"the compiler says: {_compiler_messages(error)}"
        raise RunError(f"Firedrake cannot compile its kernels; {cause}") from None
