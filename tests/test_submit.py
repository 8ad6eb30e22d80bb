"""`submit` against stand-ins for what the tests' SLURM cannot be: busy, or one cluster of many."""

import os
from pathlib import Path

import pytest

from ergoflow.cluster import slurm
from support import quick, write_job

TIMEOUT = "{ echo 'error: Socket timed out on send/recv operation' >&2; exit 1; }"


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    """Makes commands from lines of shell. Each call is noted in the file `calls`."""
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path}/bin{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "PAUSES", (0, 0))

    def make(**commands):
        for name, line in (dict.fromkeys(["squeue", "scontrol", "scancel"], "") | commands).items():
            Path("bin", name).write_text(f'#!/bin/bash\necho {name} "$@" >> calls\n{line}\n')
            Path("bin", name).chmod(0o755)

    return make


def calls(name):
    return [line for line in Path("calls").read_text().splitlines() if line.startswith(name)]


def test_a_dry_run_prints_the_scripts_and_writes_nothing():
    options = ["--partition", "p", "--account", "a b", "--memory", "4G", "--sbatch=--qos=long"]
    said = quick("submit", write_job(), "--shards", 5, "--time", "2h", *options, "--dry-run")
    for line in ("--array=0-4", "--time=120", "'--account=a b'", "--mem=4G", "--qos=long"):
        assert f"#SBATCH {line}\n" in said
    assert [path.name for path in Path().iterdir()] == ["job.toml"]


def test_every_command_goes_to_the_cluster_that_took_the_array(stand_ins):
    queue = "[[ $* = *--clusters=south* ]] && echo 'CLUSTER: south' && echo 7"
    stand_ins(sbatch="echo '7;south'", squeue=queue)
    submit = ["submit", write_job(), "--sbatch=--clusters=north,south"]
    assert "array job 7:" in quick(*submit)
    assert calls("sbatch")[1].split()[-2] == "--clusters=south"
    assert "scancel --clusters=south 7" in quick(*submit, status=2)


def test_a_merge_that_is_refused_takes_its_array_back(stand_ins):
    stand_ins(sbatch="[[ $* = *--array* ]] && echo '7;south'")
    quick("submit", write_job(), "--sbatch=-Msouth", status=1)
    assert calls("scancel") == ["scancel --clusters=south 7"]


@pytest.mark.parametrize("accepted", [False, True])
def test_a_script_is_queued_once_although_answers_time_out(stand_ins, accepted):
    enqueue = 'echo "$(($(wc -l < queue) + 1)) ${@: -1}" >> queue'
    first = f"mkdir sbatch 2> /dev/null && {{ {enqueue if accepted else ':'}; {TIMEOUT}; }}"
    stand_ins(
        sbatch=f"{first}; {enqueue}; wc -l < queue",
        squeue=f"mkdir squeue 2> /dev/null && {TIMEOUT}; cat queue",
    )
    Path("queue").touch()
    said = quick("submit", write_job())
    assert "array job 1:" in said and "merge job 2:" in said
    assert len(Path("queue").read_text().splitlines()) == 2


def test_a_controller_that_never_answers_is_named(stand_ins):
    stand_ins(sbatch="", scontrol=TIMEOUT)
    assert "timed out" in quick("submit", write_job(), status=1)
    assert len(calls("scontrol")) == 3
    assert not calls("sbatch")


@pytest.mark.parametrize(
    ("library", "default", "offered", "expected"),
    [
        ("Open MPI v5.0.1", "pmix_v4", "pmi2 pmix pmix_v4", "pmix_v4"),
        ("Open MPI v5.0.1", "cray_shasta", "cray_shasta pmix", "pmix"),
        ("Open MPI v5.0.1", "pmi2", "cray_shasta pmi2", "mpiexec"),
        ("Open MPI v4.1.6", "pmi2", "pmi2 pmix", "pmi2"),
        ("MPICH Version: 4.2", "none", "pmi2 pmix", "pmi2"),
        ("MPI VERSION : CRAY MPICH version 8.1", "cray_shasta", "cray_shasta pmi2", "cray_shasta"),
    ],
)
def test_the_sites_plugin_is_used_where_it_suits(stand_ins, library, default, offered, expected):
    stand_ins(scontrol=f"echo 'MpiDefault   = {default}'", srun=f"echo none {offered} >&2")
    assert slurm.launcher(library) == expected
