"""`submit` against stand-ins for what the tests' SLURM cannot be: busy, or one cluster of many."""

import os
from pathlib import Path

import pytest

from ergoflow.cluster import slurm
from support import quick, shell, write_job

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


@pytest.mark.parametrize(
    ("listed", "shown"),
    [
        ("REQUEUE_HOLD 1 None", "held; run: scontrol release 7"),
        ("RESV_DEL_HOLD 0 ReservationDeleted", "held; run: scontrol release 7"),
        ("SPECIAL_EXIT 1 JobHeldUser", "held; run: scontrol release 7"),
        ("PENDING 1 launch failed requeued held", "held; run: scontrol release 7"),
        ("PENDING 0 Priority", "queued"),
        ("STOPPED 0 None", "stopped"),
        ("STAGE_OUT 1 None", "stage out"),
        ("EXPEDITING 0 None", "expediting"),
        ("OUT_OF_MEMORY 0 OutOfMemory", "failed (OUT_OF_MEMORY)"),
    ],
)
def test_status_calls_no_live_job_failed(stand_ins, listed, shown):
    stand_ins(sbatch="echo 7", squeue=f"echo 7 0 {listed}")
    quick("submit", write_job(), "--shards", 1)
    assert f"shard 0  {shown}  " in quick("status", "job.h5")


def test_submitting_a_held_run_again_says_how_to_release_it(stand_ins):
    stand_ins(sbatch="echo 7", squeue="echo 7 0 REQUEUE_HOLD 1 None")
    quick("submit", write_job())
    assert "held; run: scontrol release 7, or else: scancel" in quick(
        "submit", "job.toml", status=2
    )


def test_sbatch_gets_the_variables_of_the_site_but_not_those_of_a_job(stand_ins, monkeypatch):
    of_the_job = ["SLURM_JOB_ID", "SLURM_CPU_BIND", "SLURM_MEM_BIND", "SLURM_NTASKS_PER_NODE"]
    for name in [*of_the_job, "PMIX_RANK", "SLURM_MPI_TYPE"]:
        monkeypatch.setenv(name, "1")
    stand_ins(sbatch="echo ${!SLURM_@} ${!PMIX_RANK@} > passed; echo 7")
    quick("submit", write_job())
    assert Path("passed").read_text().split() == ["SLURM_CONF", "SLURM_MPI_TYPE"]


def test_a_batch_script_counts_its_own_tasks_and_drops_the_masks_of_another_job():
    script = Path(slurm.__file__).with_name("batch.sh")
    inherited = {"SLURM_CPU_BIND": "mask_cpu:0x4", "SLURM_CPU_BIND_LIST": "0x4"}
    inherited |= {"SLURM_MEM_PER_NODE": "100", "SLURM_TASKS_PER_NODE": "32(x4),8"}
    launch = 'source "$0"; srun() { echo "$2" ${!SLURM_CPU@} ${!SLURM_MEM@}; }; mpi=pmix launch'
    assert shell("bash", "-c", launch, script, **inherited) == "--ntasks=136\n"
