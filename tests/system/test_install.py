"""A wheel outside the checkout, and the script that builds the environment."""

import re
import shutil
import sys
from pathlib import Path

import pytest

from support import CHECKOUT, shell

WITHOUT_STACK = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "petsc4py"]))
from ergoflow.__main__ import main
main()
"""


@pytest.mark.slow
def test_a_wheel_is_enough_to_run_and_report(tmp_path):
    Path("source").mkdir()
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, "source")
    for name in ("engine", "jobs"):
        shutil.copytree(CHECKOUT / name, f"source/{name}", symlinks=True)
    pip, offline = [sys.executable, "-m", "pip"], ["--no-deps", "--no-index"]
    shell(*pip, "wheel", *offline, "--no-build-isolation", "./source")
    shutil.rmtree("source")
    shell(*pip, "install", *offline, "--target", "site", *Path().glob("*.whl"))

    def installed(*command, status=0):
        return shell(*command, status=status, PYTHONPATH=str(tmp_path / "site"))

    where = installed(sys.executable, "-c", "import ergoflow; print(ergoflow.__file__)")
    assert where.startswith(str(tmp_path))
    bare = [sys.executable, "-c", WITHOUT_STACK]
    installed(*bare, "init", "--example", "obstacle")
    small = ["fluid.p=3", "time.end=2**-6", "time.burn_in=0", "ensemble.samples=2"]
    run = ["run", "obstacle.toml", *(f"--set={key}" for key in small)]
    assert "install Firedrake" in installed(*bare, *run, status=1)
    # Without what with-env sets, and with no compiled kernel to fall back on.
    unset = ["env", "-u", "OMPI_CC", "-u", "OMPI_CXX", "PATH=/usr/bin:/bin", "ERGOFLOW_CACHE=cold"]
    Path("broken").write_text("#!/bin/sh\necho the licence has expired >&2; exit 1\n")
    Path("broken").chmod(0o755)
    said = installed(*unset, f"OMPI_CC={tmp_path}/broken", "site/bin/ergoflow", *run, status=1)
    assert "cannot compile" in said
    assert "the licence has expired" in said
    # A venv has a prefix of its own, which holds no compiler and no mpiexec.
    shell(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", "venv")
    installed(*unset, "venv/bin/python", "-m", "ergoflow", *run, "-n", 2)
    installed(*bare, "report", "obstacle.h5")
    assert "enstrophy" in Path("report/index.html").read_text()


def test_with_env_says_how_to_get_conda(tmp_path):
    Path("bin").mkdir()
    for tool in ("bash", "dirname", "readlink", "tr", "grep", "uname", "sha256sum", "cut"):
        Path("bin", tool).symlink_to(shutil.which(tool))
    variables = [f"PATH={tmp_path}/bin", f"ERGOFLOW_CACHE={tmp_path}/cache"]
    assert "micromamba" in shell("env", *variables, CHECKOUT / "with-env", "true", status=1)


def test_a_failed_build_shows_its_stages_and_the_end_of_its_log(tmp_path):
    Path("bin").mkdir()
    fails_at_h5py = (
        "seq -f 'line %g' 1000; [[ $* != *--no-binary* ]] || { echo 'no hdf5.h'; false; }"
    )
    Path("bin/micromamba").write_text(f"#!/bin/bash\n{fails_at_h5py}\n")
    Path("bin/micromamba").chmod(0o755)
    variables = {"PATH": f"{tmp_path}/bin:/usr/bin:/bin", "ERGOFLOW_CACHE": f"{tmp_path}/cache"}
    said = shell(CHECKOUT / "with-env", "true", status=1, **variables)
    assert re.findall(r"\[(\d)/5\]", said) == ["1", "2", "3"]
    assert "no hdf5.h" in said and said.count("\n") < 40
    (log,) = Path("cache").glob("*.log")
    assert str(log) in said and log.read_text().count("line 1\n") == 3
    assert not list(Path("cache").glob("*/ready"))


@pytest.mark.slow
def test_with_env_finds_its_environment_from_within_firedrake():
    script = "import firedrake, os, sys; os.execv(sys.argv[1], [sys.argv[1], 'which', 'python'])"
    with_env = CHECKOUT / "with-env"
    said = shell(with_env, "python", "-c", script, with_env, timeout=60)
    assert said == shell(with_env, "which", "python")
