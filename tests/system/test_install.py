"""Installing from a wheel or a git URL, and the script that builds the environment."""

import json
import platform
import re
import shutil
import sys
import tarfile
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

import pandas
import pytest

import accurate
import ergoflow
from support import CHECKOUT, needs, shell

WITHOUT_STACK = """
import sys
sys.modules.update(dict.fromkeys(["firedrake", "petsc4py"]))
from ergoflow.__main__ import main
main()
"""
PIP = [sys.executable, "-m", "pip"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def copy_source():
    Path("source").mkdir()
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, "source")
    for name in ("engine", "jobs"):
        shutil.copytree(CHECKOUT / name, f"source/{name}", symlinks=True)


def installed(*command, status=0):
    return shell(*command, status=status, timeout=400, PYTHONPATH=str(Path.cwd() / "site"))


def install(what):
    """Install into the folder "site", and check that a job reaches its tolerance from there."""
    shell(*PIP, "install", *OFFLINE, "--target", "site", what)
    shutil.rmtree("source")
    where = installed(sys.executable, "-c", "import ergoflow; print(ergoflow.__file__)")
    assert where.startswith(str(Path.cwd()))
    installed("site/bin/ergoflow", "run", accurate.write(accuracy__tolerance=0.1))
    limit = ergoflow.limits("shear.h5").set_index("quantity").loc["kinetic_energy"]
    assert abs(limit.limit - accurate.ENERGY) < limit.bound


@pytest.mark.slow
@needs("git")
def test_pip_installs_from_a_git_url(tmp_path):
    copy_source()
    git = ["git", "-C", "source", "-c", "user.name=A", "-c", "user.email=a@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
        shell(*git, *step)
    install(f"git+file://{tmp_path}/source")
    installed("site/bin/ergoflow", "init", "--example", "obstacle")
    assert Path("obstacle.msh").exists()


@pytest.mark.slow
def test_a_wheel_is_enough_to_run_and_report(tmp_path):
    copy_source()
    shell(*PIP, "wheel", *OFFLINE, "./source")
    install(*Path().glob("*.whl"))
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
    layouts = ["--ranks=1,2", "--ranks-per-trajectory=1", "--work=0.01s"]
    installed("site/bin/ergoflow", "scaling", *run[1:], *layouts, "-o", "scaling")
    assert pandas.read_csv("scaling/scaling.csv").ranks.tolist() == [1, 2]


def without_conda(tmp_path):
    """The variables of a machine with the usual tools, but with no conda tool and no Python."""
    Path("bin").mkdir()
    tools = "bash dirname readlink tr grep uname sha256sum cut mkdir flock rm awk tail env timeout"
    for tool in tools.split():
        Path("bin", tool).symlink_to(shutil.which(tool))
    return {"PATH": f"{tmp_path}/bin", "ERGOFLOW_CACHE": f"{tmp_path}/cache"}


def test_with_env_says_what_it_needs(tmp_path):
    said = shell(CHECKOUT / "with-env", "true", status=1, **without_conda(tmp_path))
    assert "Python 3.8 or later" in said and "micromamba" in said


@pytest.mark.slow
def test_without_conda_the_packages_come_from_the_users_mirror_through_their_proxy(tmp_path):
    """This fetches py-rattler with pip. The mirror has one package, so the build ends after it."""
    packages = {}
    for folder in ("noarch", f"linux-{platform.machine().removeprefix('x86_')}"):
        (channel := Path("mirror/conda-forge", folder)).mkdir(parents=True)
        for build in ("real", "complex") if folder == "noarch" else ():
            index = {"name": "petsc", "version": "3.1", "build": build, "subdir": folder}
            index |= {"build_number": len(build), "depends": []}
            paths = {"paths": [{"_path": build, "path_type": "hardlink"}], "paths_version": 1}
            with tarfile.open(channel / f"petsc-3.1-{build}.tar.bz2", "w:bz2") as archive:
                for name, data in {
                    "info/index.json": index,
                    "info/paths.json": paths,
                    build: 0,
                }.items():
                    Path("entry").write_text(json.dumps(data))
                    archive.add("entry", name)
            packages[f"petsc-3.1-{build}.tar.bz2"] = index
        listed = packages if folder == "noarch" else {}
        (channel / "repodata.json").write_text(json.dumps({"packages": listed}))
    for name in ("with-env", "with-env.py"):
        shutil.copy(CHECKOUT / name, name)
    Path("environment.txt").write_text("[conda]\npetsc=3.*=real*\n")
    variables, asked = without_conda(tmp_path), []
    Path("bin/python3.9").symlink_to(sys.executable)

    class Proxy(SimpleHTTPRequestHandler):
        def translate_path(self, path):
            asked.append(path)
            return super().translate_path(urlsplit(path).path)

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        here = f"http://127.0.0.1:{server.server_port}"
        Path("rc").write_text(f"channel_alias: {here}/mirror\nproxy_servers: {{http: '{here}'}}")
        said = shell("./with-env", "true", status=1, CONDARC="rc", **variables)
        server.shutdown()

    assert "[2/5]" in said
    assert list(Path("cache").glob("*/real")) and not list(Path("cache").glob("*/complex"))
    assert all(path.startswith(here) for path in asked)  # only a proxy is sent the whole address


def test_a_failed_build_shows_its_stages_and_the_end_of_its_log(tmp_path):
    Path("bin").mkdir()
    # As micromamba, this puts itself into the new environment. As its Python, it fails at h5py.
    Path("bin/micromamba").write_text(
        "#!/bin/bash\n"
        "seq -f 'line %g' 1000\n"
        '[ "$1" != create ] || install -D "$0" "$4/bin/python"\n'
        "[[ $* != *--no-binary* ]] || { echo 'no hdf5.h'; false; }\n"
    )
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
