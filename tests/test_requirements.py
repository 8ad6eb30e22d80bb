"""Libraries that are too old are refused by name, and slow ones load only when needed."""

import sys
from pathlib import Path

import pytest

from support import ERGOFLOW, environment, shell, write_job


def with_old(name, version):
    """A path on which a library claims to have another version."""
    folder = Path("site", f"{name}-{version}.dist-info")
    folder.mkdir(parents=True)
    (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    return {"PYTHONPATH": f"{folder.parent.resolve()}:{environment().get('PYTHONPATH', '')}"}


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("xarray", "2025.9.0"),
        ("netCDF4", "1.7.2"),
        ("meshio", "5.3.4"),
        ("typer", "0.15.0"),
        ("firedrake", "2025.4.2"),
        ("petsc4py", "3.24.5"),
    ],
)
def test_an_old_library_is_named_before_any_work(name, version):
    said = shell(*ERGOFLOW, "run", write_job(), status=1, **with_old(name, version))
    assert f"{name} {version} is too old" in said
    assert not Path("job.h5").exists()


def test_the_help_loads_none_of_the_slow_libraries():
    said = shell(*ERGOFLOW, "--help", PYTHONPROFILEIMPORTTIME="1")
    loaded = {line.split()[-1] for line in said.splitlines() if line.startswith("import time")}
    assert "typer" in loaded and not loaded & {"numpy", "pydantic", "h5py"}


def test_a_script_hears_of_it_too():
    script = "import ergoflow\ntry: ergoflow.open_results\nexcept RuntimeError as e: print(e)"
    assert "is too old" in shell(sys.executable, "-c", script, **with_old("xarray", "2024.10.0"))
