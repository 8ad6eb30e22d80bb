"""Against a real slurmctld and slurmd, in namespaces of their own."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from support import (
    CHECKOUT,
    ERGOFLOW,
    assert_same,
    environment,
    needs,
    quick,
    read,
    shell,
    solve,
    steps_saved,
    wait_until,
    write_job,
)

ODD = 'it\'s a "50%j" $(touch hacked) `run`'


class Cluster:
    def __init__(self, pid, folder):
        spaces = {"net": "net", "mount": "mnt", "pid": "pid_for_children"}
        self.enter = ["nsenter", *(f"--{k}=/proc/{pid}/ns/{name}" for k, name in spaces.items())]
        self.variables = {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "TMPDIR": f"{folder}/tmp",
            "ERGOFLOW_CHECKOUT": str(CHECKOUT),
        }

    def __call__(self, *command, status=0):
        return shell(*self.enter, f"--wd={Path.cwd()}", *command, status=status, **self.variables)

    def submit(self, *arguments):
        return re.search(r"array job (\d+)", self(*ERGOFLOW, "submit", *arguments))[1]

    def drain(self):
        """Waits for the queue to empty, and gives each job's last state."""
        wait_until(lambda: not self("squeue", "-h").strip(), timeout=400, every=0.5)
        lines = self("squeue", "-h", "-r", "-t", "all", "-o", "%i %T").splitlines()
        return dict(line.split() for line in lines)


@pytest.fixture
def slurm():
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("needs root, to run slurmd in namespaces")
    # The name is short, because sockets live below it.
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:
        unshare = ["unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc"]
        with subprocess.Popen(
            [*unshare, "bash", CHECKOUT / "tests" / "cluster.sh", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment(),
        ) as daemons:
            assert daemons.stdout.readline() == b"ready\n"
            yield Cluster(daemons.pid, folder)


with_slurm = needs("sbatch", "unshare", "nsenter", "ip")


@with_slurm
def test_an_array_with_a_requeue_ends_in_a_plain_runs_file(slurm):
    solve(time__end=5, ensemble__samples=4, fluid__p=2)
    folder = Path(ODD)
    folder.mkdir()
    job, output = shutil.copy("job.toml", folder / "a job.toml"), folder / f"{ODD}.h5"
    options = ["--shards", 3, "--tasks", 2, "--checkpoint-every", "0.5s"]
    array = slurm.submit(job, "-o", output, *options, "--preamble", "echo modules are loaded")
    wait_until(lambda: steps_saved(folder / f"{ODD}.shard-0-of-3.h5"))
    slurm("scancel", "--signal=USR1", f"{array}_0")

    assert set(slurm.drain().values()) == {"COMPLETED"}
    logs = [(folder / f"{ODD}.slurm" / f"shard-{k}.log").read_text() for k in range(3)]
    assert [log.count("modules are loaded") for log in logs] == [2, 1, 1]
    assert_same(output, "results.h5")
    assert not list(Path().rglob("hacked"))

    output.unlink()
    (folder / f"{ODD}.shard-1-of-3.h5").unlink()
    assert "--array=1\n" in slurm(*ERGOFLOW, "submit", job, "-o", output, *options, "--dry-run")


@with_slurm
def test_a_cancelled_job_stays_cancelled(slurm):
    job = write_job(time__end=64, ensemble__samples=1000)
    options = ["--shards", 1, "--tasks", 1, "--checkpoint-every", "0.2s"]
    array = slurm.submit(job, *options)
    wait_until(lambda: any(map(steps_saved, Path().glob("job*.h5"))))
    assert array in slurm(*ERGOFLOW, "submit", job, *options, status=2)
    slurm("scancel", array)
    assert set(slurm.drain().values()) == {"CANCELLED"}


@with_slurm
def test_an_attempt_without_progress_is_not_requeued(slurm):
    stopped_at_once = "srun() { return 75; }"
    array = slurm.submit(write_job(), "--shards", 2, "--preamble", stopped_at_once)
    assert slurm.drain()[f"{array}_0"] == "FAILED"
    assert Path("job.slurm/shard-0.log").read_text().count("no progress") == 1


@with_slurm
def test_separate_worlds_of_one_rank_are_refused(slurm):
    assert "pmix" in slurm("srun", "--mpi=none", "-n", 2, *ERGOFLOW, "run", write_job(), status=2)
    assert not Path("job.h5").exists()


@with_slurm
def test_the_scripts_to_copy(slurm):
    scripts = CHECKOUT / "slurm"
    small = ["mesh.cells=[4, 4]", "fluid.p=3", "time.step=2**-5", "ensemble.samples=2"]
    slurm(scripts / "study.sh", "--shards", 1, "--tasks", 1, *(f"--set={key}" for key in small))
    sbatch = ["sbatch", "--nodes=1", "--ntasks-per-node=2"]
    slurm(*sbatch, scripts / "large-run.sbatch", write_job(), "--ranks-per-trajectory", 2)
    slurm(
        *sbatch,
        scripts / "scaling.sbatch",
        "--samples",
        2,
        "--end",
        2**-6,
        "--cells",
        4,
        "--steps",
        2,
    )

    assert set(slurm.drain().values()) == {"COMPLETED"}
    for name in ("exp1-forced", "exp2-cavity", "job"):
        assert read(f"{name}.h5")["@complete"]
    (table,) = Path().glob("scaling-*/scaling.json")
    assert [row["ranks"] for row in json.loads(table.read_text())["rows"]] == [1, 2, 1, 2]


def test_a_dry_run_prints_the_scripts_and_writes_nothing():
    options = ["--partition", "p", "--account", "a b", "--memory", "4G", "--sbatch=--qos=long"]
    said = quick("submit", write_job(), "--shards", 5, "--time", "2h", *options, "--dry-run")
    for line in ("--array=0-4", "--time=120", "'--account=a b'", "--mem=4G", "--qos=long"):
        assert f"#SBATCH {line}\n" in said
    assert [path.name for path in Path().iterdir()] == ["job.toml"]
