"""Check that the libraries which ergoflow needs are installed and new enough.

A site often supplies them itself, so pip's checks may never have run. The least versions are read
from setup.cfg. This module imports nothing slow, and so also holds ergoflow's own version.
"""

import configparser
import importlib.util
import re
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

from ergoflow.errors import RunError

__version__ = "2.0.0"
STACK = ("firedrake", "petsc4py", "mpi4py")  # only solving needs these


def programs_folder() -> Path:
    """The folder of mpiexec and the compilers, even if the environment is not activated.

    For a venv on top of conda it is conda's, since the venv has no MPI of its own.
    """
    conda = Path(sys.base_prefix, "conda-meta").is_dir()
    return Path(sys.base_prefix if conda else sys.prefix, "bin")


def installed(name: str) -> str | None:
    """The version of a library, or None if it is missing."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def _oldest_versions(extra: str) -> dict[str, str]:
    """The versions that setup.cfg asks for, in a checkout or as pip has installed them."""
    setup = configparser.ConfigParser()
    if setup.read(Path(__file__).parents[2] / "setup.cfg", encoding="utf-8"):
        section = "options.extras_require" if extra else "options"
        lines = setup[section][extra or "install_requires"].split()
    else:
        marked = (line.partition(";") for line in metadata.requires("ergoflow") or [])
        lines = [line for line, _, marker in marked if bool(marker) == bool(extra)]
    return dict(line.strip().split(">=") for line in lines)


@cache
def check_libraries(extra: str = "") -> None:
    """Refuse libraries that are too old, as a site's stack may have them whatever pip was told.

    With the `extra` "solve", check those that solving needs. A missing one fails as it is imported.
    """
    oldest = _oldest_versions(extra)
    found = {name: version for name in oldest if (version := installed(name))}
    if old := [name for name in found if _numbers(found[name]) < _numbers(oldest[name])]:
        faults = (f"{name} {found[name]} is too old, and {oldest[name]} is needed" for name in old)
        way_out = "upgrade, or use ./with-env in a clone of ergoflow, which builds what works"
        raise RunError(f"{'; '.join(faults)}: {way_out}")


def require_stack() -> None:
    """Refuse to go on if a library that solving needs is missing or too old."""
    if missing := [name for name in STACK if not importlib.util.find_spec(name)]:
        raise RunError(
            f"solving needs {', '.join(missing)}, which this Python lacks. In a clone of ergoflow, "
            "./with-env ergoflow ... builds all that is needed. Or install Firedrake with MUMPS "
            "(www.firedrakeproject.org/install.html), and ergoflow into its environment"
        )
    check_libraries("solve")
