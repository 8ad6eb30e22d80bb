"""The stack around us: where its programs lie, and the oldest versions that work.

setup.cfg states the same versions, but a site's stack may ignore that.
"""

import re
import sys
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path

from ergoflow.errors import RunError

LIBRARIES = {
    "h5py": "3.11",
    "jinja2": "3.1",
    "matplotlib": "3.8.4",
    "meshio": "5.3.5",
    "netCDF4": "1.7.1",
    "numpy": "2",
    "pandas": "2.2.2",
    "pydantic": "2.7",
    "rich": "13",
    "scipy": "1.13",
    "tomli-w": "1",
    "typer": "0.16",
    "xarray": "2025.1.2",
}
# Only solving needs these. petsc4py has the version of its PETSc.
STACK = {"firedrake": "2026.4", "mpi4py": "4", "petsc4py": "3.25"}


def programs_folder() -> Path:
    """The stack's, though it may not be activated. A venv on top of conda has no MPI of its own."""
    conda = Path(sys.base_prefix, "conda-meta").is_dir()
    return Path(sys.base_prefix if conda else sys.prefix, "bin")


def installed(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def check_versions(oldest: Mapping[str, str]) -> None:
    """Refuse those that are too old. One that is missing is named when it is imported."""
    found = {name: version for name in oldest if (version := installed(name))}
    if old := [name for name in found if _numbers(found[name]) < _numbers(oldest[name])]:
        faults = (f"{name} {found[name]} is too old, and {oldest[name]} is needed" for name in old)
        way_out = "upgrade, or use ./with-env in a clone of ergoflow, which builds what works"
        raise RunError(f"{'; '.join(faults)}: {way_out}")


@cache
def check_libraries() -> None:
    check_versions(LIBRARIES)
