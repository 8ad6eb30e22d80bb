"""Against a real SLURM of two nodes, in namespaces of their own. cluster.sh describes the site."""

import contextlib
import os
import pty
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas
import pytest

import accurate
import ergoflow
from launching import ENDLESS, with_patch
from support import (
    CHECKOUT,
    ERGOFLOW,
    assert_same,
    environment,
    needs,
    read,
    shell,
    solve,
    steps_saved,
    wait_until,
    write_job,
)

pytestmark = [pytest.mark.slow, needs("sbatch", "unshare", "nsenter", "ip")]

ODD = 'it\'s a "50%j" $(touch hacked) `run`'
SCRIPTS = CHECKOUT / "slurm"
# While the file "hold" exists, a run stands at its third step until a signal comes. So a test can
# disturb it midway, however fast or slow the machine is.
HOLD = """
import signal, socket
from ergoflow.ensemble.trajectory import RunningBlock
advance = RunningBlock.advance
def held(self):
    stop = signal.getsignal(signal.SIGUSR1).__self__
    open(f'ran on {socket.gethostname()}', 'w')
    while self.step == 3 and os.path.exists('hold') and not stop.signals:
        open(f'held on {socket.gethostname()}', 'w')
        time.sleep(0.05)
    return advance(self)
RunningBlock.advance = held
"""


class Cluster:
    """Runs commands on the login node."""

    def __init__(self, daemons, folder):
        self.daemons, self.folder = daemons, folder
        spaces = {"net": "net", "mount": "mnt", "uts": "uts", "pid": "pid_for_children"}
        self.spaces = [f"--{k}=/proc/{daemons.pid}/ns/{name}" for k, name in spaces.items()]
        self.variables = {
            "SLURM_CONF": f"{folder}/slurm.conf",
            "TMPDIR": f"{folder}/tmp",
            "ERGOFLOW_CHECKOUT": str(CHECKOUT),
            "OMPI_MCA_btl": "self,sm,tcp",
        }

    @property
    def enter(self):
        as_a_user = ["env", "-u", "PRTE_MCA_rmaps_default_mapping_policy"]
        return ["nsenter", *self.spaces, f"--wd={Path.cwd()}", *as_a_user]

    def __call__(self, *command, status=0, **variables):
        return shell(
            *self.enter, *command, status=status, timeout=400, **self.variables | variables
        )

    def start(self, *command, **streams):
        command = map(str, [*self.enter, *command])
        return subprocess.Popen(command, env=environment(**self.variables), **streams)

    def node(self, order):
        print(order, file=self.daemons.stdin, flush=True)
        assert self.daemons.stdout.readline() == "ready\n"

    def submit(self, *arguments, **variables):
        said = self(*ERGOFLOW, "submit", *arguments, **variables)
        return re.search(r"array job (\d+)", said)[1]

    def states(self):
        lines = self("squeue", "-h", "-r", "-t", "all", "-o", "%i %T %Z").splitlines()
        jobs = (line.split(maxsplit=2) for line in lines)
        return {job: state for job, state, folder in jobs if Path(folder) == Path.cwd()}

    def drain(self):
        """Waits for the queue to empty, and gives the last state of each of this test's jobs."""
        wait_until(lambda: not self("squeue", "-h").strip(), timeout=600, every=0.3)
        return self.states()

    @contextlib.contextmanager
    def without_pmix(self):
        plugins = {link: link.readlink() for link in self.folder.glob("plugins/mpi_pmix*")}
        try:
            for link in plugins:
                link.unlink()
            yield
        finally:
            for link, target in plugins.items():
                link.symlink_to(target)


@pytest.fixture(scope="session")
def cluster():
    if os.geteuid() and not os.environ.get("CI"):
        pytest.skip("needs root, to run slurmd in namespaces")
    # The name is short, because sockets live below it.
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:
        unshare = ["unshare", "--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc"]
        with subprocess.Popen(
            [*unshare, "bash", CHECKOUT / "tests" / "system" / "cluster.sh", folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment(),
            text=True,
        ) as daemons:
            assert daemons.stdout.readline() == "ready\n"
            yield Cluster(daemons, Path(folder))


@pytest.fixture
def slurm(cluster):
    yield cluster
    for log in [*Path().rglob("*.log"), *Path().glob("*.out")]:
        print(f"{log}:\n{log.read_text()}")  # shown if the test has failed
    cluster("scancel", "--me")
    cluster.drain()


def patch_every_python(patch):
    """A PYTHONPATH under which the patch also reaches the ranks that `run -n` starts."""
    Path("sitecustomize.py").write_text(f"import os, time\n{patch}")
    return os.pathsep.join([str(Path.cwd()), str(CHECKOUT / "engine")])


def wait_until_both_nodes_hold():
    wait_until(lambda: len(list(Path().glob("held on *"))) == 2)


def warn_of_the_limit(slurm, job):
    """Signal a job as --signal=B:USR1 does, and wait for its requeue."""
    slurm("scancel", "--batch", "--signal=USR1", job)
    restarts = ["squeue", "-h", "-t", "all", "-j", job, "-O", "RestartCnt"]
    wait_until(lambda: slurm(*restarts).split() == ["1"], every=0.3)


def test_an_array_over_both_nodes_is_requeued_and_merged_whatever_the_site_sets(slurm):
    solve(ensemble__samples=4)
    folder = Path(ODD)
    folder.mkdir()
    job, output = shutil.copy("job.toml", folder / "a job.toml"), folder / f"{ODD}.h5"
    preamble = [
        "export MODULE=loaded",
        '[ -z "$SLURM_RESTART_COUNT" ] || until [ -e "go on" ]; do sleep 0.1; done',
        # Only the first attempt of the first element holds, and its first squeue times out.
        '[ "$SLURM_ARRAY_TASK_ID$SLURM_RESTART_COUNT" = 0 ] || cd elsewhere',
        'squeue() { mkdir timed-out 2> /dev/null && return 1; command squeue "$@"; }',
        f'ergoflow=("${{ergoflow[0]}}" python {Path.cwd()}/patched.py)',
    ]
    # The site drops our variables, and another choice of BLAS kernels would round differently.
    blas = [name for name in os.environ if "BLAS" in name]
    preamble += [f"export {name}={shlex.quote(os.environ[name])}" for name in blas]
    with_patch(HOLD + "assert os.environ['MODULE'] and os.environ['HOME']")
    Path("elsewhere").mkdir()
    Path("hold").touch()
    options = ["--shards", 2, "--tasks", 2, "--sbatch=--nodes=2", "--partition", "main"]
    options += ["--time", "1h", "--account", "ours", *(f"--preamble={line}" for line in preamble)]
    defaults = {"PARTITION": "closed", "TIMELIMIT": "1", "ACCOUNT": "theirs", "EXPORT": "NONE"}
    defaults = {f"SBATCH_{name}": value for name, value in defaults.items()}
    array = slurm.submit(job, "-o", output, *options, **defaults)
    assert set(slurm("squeue", "-h", "-o", "%P %l %a").splitlines()) == {"main 1:00:00 ours"}

    wait_until_both_nodes_hold()
    said = slurm(*ERGOFLOW, "status", output)
    assert re.search(r"shard 0\S* +running .*shard-0\.log\n", said)
    assert re.search(r"merge +queued .*merge\.log\n", said)
    warn_of_the_limit(slurm, f"{array}_0")
    assert re.search(r"shard 0 +.*requeue", slurm(*ERGOFLOW, "status", output))
    Path("go on").touch()

    assert set(slurm.drain().values()) == {"COMPLETED"}
    logs = [(folder / f"{ODD}.slurm" / f"shard-{k}.log").read_text() for k in range(2)]
    assert [log.count("is saved, after") for log in logs] == [1, 0]
    assert Path("timed-out").exists()
    assert_same(output, "results.h5")
    assert not list(Path().rglob("hacked"))
    assert "submitted" not in slurm(*ERGOFLOW, "status", output)

    output.unlink()
    (folder / f"{ODD}.shard-1-of-2.h5").unlink()
    assert "--array=1\n" in slurm(*ERGOFLOW, "submit", job, "-o", output, *options, "--dry-run")


def test_a_group_spans_both_nodes_and_is_requeued_where_srun_has_no_pmix(slurm):
    solve(ensemble__samples=1)
    # A clone whose with-env starts the patched ergoflow. It is found without any variable.
    Path("engine").symlink_to(CHECKOUT / "engine")
    patched = ["env", f"PYTHONPATH={patch_every_python(HOLD)}", *ERGOFLOW]
    ergoflow = shlex.join([str(CHECKOUT / "with-env"), *patched])
    cache = shlex.quote(os.environ.get("ERGOFLOW_CACHE", ""))
    Path("with-env").write_text(f'#!/bin/sh\nshift\nERGOFLOW_CACHE={cache} exec {ergoflow} "$@"\n')
    Path("with-env").chmod(0o755)
    Path("hold").touch()
    with slurm.without_pmix():
        sbatch = ["sbatch", "--parsable", "--nodes=2", "--ntasks-per-node=1", "--export=NONE"]
        run = [SCRIPTS / "large-run.sbatch", "job.toml", "--ranks-per-trajectory", 2]
        job = slurm(*sbatch, *run).strip()
        wait_until_both_nodes_hold()
        warn_of_the_limit(slurm, job)
        Path("hold").unlink()
        assert slurm.drain() == {job: "COMPLETED"}
    assert Path(f"slurm-{job}.out").read_text().count("is saved, after") == 1
    assert_same("job.h5", "results.h5", tolerance=1e-6)


def test_a_node_dies_and_the_same_command_finishes_from_the_login_node(slurm):
    solve(ensemble__samples=4)
    # Whichever block node b has begun, it does not end it.
    on_b = HOLD.replace("self.step == 3", "self.step == 3 and socket.gethostname() == 'b'")
    slurm.variables["PYTHONPATH"] = patch_every_python(on_b)
    run = ["salloc", "--nodes=2", "--ntasks=2", *ERGOFLOW, "run", "job.toml", "-n", "auto"]
    Path("hold").touch()
    with slurm.start(*run, "--checkpoint-every", "0.01s", stdin=subprocess.DEVNULL) as process:
        del slurm.variables["PYTHONPATH"]
        try:
            wait_until(lambda: Path("held on b").exists() and steps_saved("job.h5"))
        finally:
            slurm.node("kill b")
            slurm("scontrol", "update", "nodename=b", "state=down", "reason=killed")
            slurm.node("start b")
        assert process.wait(120)
    assert not read("job.h5")["@complete"]
    assert "on 2 ranks" in slurm(*run)
    assert_same("job.h5", "results.h5")


def test_a_shell_from_srun_runs_jobs_with_and_without_n(slurm):
    run = shlex.join([*ERGOFLOW, "run", str(write_job(ensemble__samples=1))])
    Path("typed").write_text(f"{run} -o 1.h5 &> 1.log\n{run} -o 2.h5 -n 2 &> 2.log\n")
    screen, terminal = pty.openpty()
    srun = ["srun", "--nodes=1", "--ntasks=2", "--pty", "bash", "--norc"]
    with slurm.start(*srun, stdin=terminal, stdout=terminal, stderr=terminal) as process:
        os.write(screen, b"source typed; exit\n")
        process.wait(400)
    for ranks in (1, 2):
        assert f"on {ranks} rank" in Path(f"{ranks}.log").read_text()


def test_a_run_that_is_submitted_from_inside_a_job_and_held_finishes_once_released(slurm):
    # The outer job has memory by the node, and the site gives ours memory by the CPU.
    submit = [*ERGOFLOW, "submit", write_job(ensemble__samples=1), "--sbatch=--hold"]
    slurm("srun", "--mpi=none", "--mem=1G", *submit)
    releases = re.findall(
        r"held; run: (scontrol release \d+)", slurm(*ERGOFLOW, "status", "job.h5")
    )
    assert len(releases) == 2
    for release in releases:
        slurm(*release.split())
    assert set(slurm.drain().values()) == {"COMPLETED"}
    assert read("job.h5")["@complete"]


def test_a_cancelled_job_stays_cancelled(slurm):
    job = write_job(**ENDLESS)
    array = slurm.submit(job, "--checkpoint-every", "0.2s")
    wait_until(lambda: any(map(steps_saved, Path().glob("job*.h5"))))
    assert array in slurm(*ERGOFLOW, "submit", job, status=2)
    slurm("scancel", array)
    assert set(slurm.drain().values()) == {"CANCELLED"}
    assert re.search("shard 0 +cancelled", slurm(*ERGOFLOW, "status", "job.shard-0-of-1.h5"))


def test_an_attempt_without_progress_is_not_requeued(slurm):
    stopped_at_once = "srun() { return 75; }"
    options = ["--shards", 2, "--mpi", "pmix", "--preamble", stopped_at_once]
    array = slurm.submit(write_job(), *options)
    assert slurm.drain()[f"{array}_0"] == "FAILED"
    assert Path("job.slurm/shard-0.log").read_text().count("no progress") == 1
    said = slurm(*ERGOFLOW, "status", "job.shard-*.h5")
    assert re.search(r"shard 0-1 +failed +job\.slurm/shard-0\.log", said)


@pytest.mark.parametrize(
    ("option", "cause"), [("--shards=11", "at most 10 elements"), ("--mpi=pmx", "pmix?")]
)
def test_what_the_site_lacks_is_refused_before_anything_is_queued(slurm, option, cause):
    assert cause in slurm(*ERGOFLOW, "submit", write_job(ensemble__samples=20), option, status=2)
    assert not slurm.states()


def test_separate_worlds_of_one_rank_are_refused(slurm):
    srun = ["srun", "--mpi=none", "--kill-on-bad-exit=0", "-n", 2]
    assert "pmix" in slurm(*srun, *ERGOFLOW, "run", write_job(), status=2)
    assert not Path("job.h5").exists()


def test_the_doctor_tries_both_nodes(slurm):
    salloc, doctor = ["salloc", "--nodes=2"], [*ERGOFLOW, "doctor"]
    said = slurm(*salloc, *doctor)
    assert "srun --mpi=pmix joins 2 ranks on a, b, which write one HDF5 file" in said
    assert len(re.findall("^ok ", said, re.M)) == 5
    # With no compiler, and a folder that only the login node has.
    said = slurm(*salloc, *doctor, "-o", slurm.folder / "tmp", status=1, OMPI_CC="false")
    assert re.search("FAILED +ranks +a, b cannot see", said)
    assert re.search("FAILED +compiler .*compile", said)
    said = slurm(*salloc, *doctor, "--mpi=none", status=1, OMPI_CC="false")
    assert re.search("FAILED +ranks +srun --mpi=none formed a world of 1 rank", said)


@needs("gmsh", "pdflatex")
def test_the_tutorial_from_geometry_to_paper(slurm):
    page, said = (CHECKOUT / "docs" / "tutorial.md").read_text(), ""
    ended = {}
    for name, text in re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", page, re.S):
        Path(name).write_text(text)
    for commands in re.findall(r"```sh\n(.*?)```", page, re.S):
        said = slurm("bash", "-ec", commands)
        ended |= slurm.drain()
    assert set(ended.values()) == {"COMPLETED"}
    assert any("_" in job for job in ended)  # as SLURM names the tasks of an array
    assert "Output written on section.pdf" in said
    limits = ergoflow.limits("groove.h5").query("quantity == 'kinetic_energy'")
    assert limits.strength.tolist() == [1, 2, 3]
    assert (limits.bound <= 0.01 * limits.limit).all()
    first, *_, last = limits.itertuples()
    assert last.limit - first.limit > 2 * (last.bound + first.bound)


def test_the_scripts_to_copy(slurm):
    small = ["mesh.cells=[4, 4]", "fluid.p=3", "time.step=2**-5", "ensemble.samples=2"]
    slurm(SCRIPTS / "study.sh", "--shards", 1, "--tasks", 1, *(f"--set={key}" for key in small))

    assert set(slurm.drain().values()) == {"COMPLETED"}
    for name in ("exp1-forced", "exp2-cavity"):
        assert read(f"{name}.h5")["@complete"]


def test_scaling_on_two_nodes(slurm):
    job = write_job(ensemble__samples=2)
    slurm("sbatch", "--ntasks-per-node=1", SCRIPTS / "scaling.sbatch", job, "--work=0.01s")
    assert set(slurm.drain().values()) == {"COMPLETED"}
    # From the login node, and with more ranks than the allocation has tasks.
    salloc = ["salloc", "--nodes=2", "--ntasks-per-node=1"]
    layouts = ["--ranks=1,3", "--ranks-per-trajectory=1", "--work=0.01s"]
    slurm(*salloc, *ERGOFLOW, "scaling", job, *layouts)

    def found(pattern):
        (table,) = Path().glob(f"{pattern}/scaling.csv")
        columns = ["ranks", "ranks_per_trajectory", "nodes", "oversubscribed"]
        return pandas.read_csv(table)[columns].to_numpy().tolist()

    assert found("scaling-*") == [[1, 1, 1, False], [2, 1, 2, False], [2, 2, 2, False]]
    assert found("job-scaling") == [[1, 1, 1, False], [3, 1, 2, True]]


def test_rounds_are_arrays_whose_merges_queue_the_next_or_else_the_same_command_does(slurm):
    changes = {"mesh__cells": [2, 8], "mesh__refinements": 0, "accuracy__tolerance": 0.01}
    changes |= {"ensemble__control_variates": False}  # so that some rounds are dear
    costs = [one.seconds for one in accurate.run("whole.h5", **changes).rounds]
    # The pilot is too small for an array, and the two dearest rounds are not.
    least_work = 0.999 * sorted(costs)[-2] / 2
    assert costs[0] < 2 * least_work
    Path("hold").touch()
    Path("forbidden").touch()
    held = f"if '--shard' in __import__('sys').orig_argv:\n    exec({HOLD!r})"
    preamble = [
        f'ergoflow=("${{ergoflow[0]}}" python {Path.cwd() / with_patch(held)[1]})',
        '[ "$SLURM_ARRAY_TASK_ID$SLURM_RESTART_COUNT" = 0 ] || cd elsewhere',
        # The site refuses sbatch on its nodes, for as long as this file is there.
        f"[ ! -e {Path.cwd()}/forbidden ] || export SBATCH_RESERVATION=none",
    ]
    Path("elsewhere").mkdir()
    submit = [*ERGOFLOW, "submit", "shear.toml", "--shards", 2, "--tasks", 2]
    submit += [f"--least-work={least_work:.6f}s", *(f"--preamble={line}" for line in preamble)]
    assert "array job" not in slurm(*submit)
    slurm.drain()
    assert "give the same submit command again" in Path("shear.slurm/merge.log").read_text()
    assert re.search(r"Round \d adds", slurm(*ERGOFLOW, "status", "shear.h5"))

    Path("forbidden").unlink()
    array = re.search(r"array job (\d+)", slurm(*submit))[1]
    wait_until(lambda: list(Path().glob("held on *")))
    assert slurm("squeue", "-h", "-j", f"{array}_0", "-O", "NumTasks").split() == ["1"]
    warn_of_the_limit(slurm, f"{array}_0")
    Path("hold").unlink()
    slurm.drain()
    assert "array job" in Path("shear.slurm/merge.log").read_text()
    assert "is saved, after" in Path("shear.slurm/shard-0.log").read_text()
    assert accurate.course("shear.h5") == accurate.course("whole.h5")
    assert_same("shear.h5", "whole.h5")
    assert "finished already" in slurm(*submit)
