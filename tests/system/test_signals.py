"""Runs that are signalled or killed, wholly or in part."""

import os
import pty
import random
import re
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import ergoflow
from launching import ENDLESS, log, ranks, running, slow, with_patch
from support import (
    ERGOFLOW,
    assert_same,
    environment,
    load,
    processes_in,
    quick,
    read,
    shell,
    solve,
    steps_saved,
    wait_until,
    write_job,
)

OFTEN = ["--checkpoint-every", "0.01s"]


def wait_for_a_checkpoint():
    before = steps_saved("job.h5")
    wait_until(lambda: steps_saved("job.h5") > before)


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing(stepper):
    samples = {"snes": 8, "batched": 640}[stepper]
    solve(time__end=1, ensemble__samples=samples, solver__stepper=stepper)
    chance = random.Random(1)
    for count in (2, 1):
        with running(*ERGOFLOW, "run", "job.toml", "-n", count, *OFTEN) as process:
            wait_for_a_checkpoint()
            time.sleep(chance.uniform(0, 0.05))
            os.kill(chance.choice(list(ranks().values())), signal.SIGKILL)
            assert process.wait(60) == 1
        assert "the same command continues" in log()
    assert not read("job.h5")["@complete"]
    assert ergoflow.run(load("job.toml"), "job.h5").complete
    assert_same("job.h5", "results.h5")


@pytest.mark.slow
def test_a_killed_launcher_leaves_no_rank_and_no_folder(tmp_path):
    Path("tmp").mkdir()
    run = ["mpiexec", "-n", 2, *ERGOFLOW, "run", write_job(**ENDLESS), *OFTEN]
    with running(*run, TMPDIR=str(tmp_path / "tmp")) as process:
        wait_for_a_checkpoint()
        with pytest.raises(ValueError, match=f"process {ranks()[0]} on {socket.gethostname()}"):
            ergoflow.run(load("job.toml"), "job.h5")
        assert len(list(Path("tmp").glob("ergoflow-*"))) == 2
        process.kill()
        wait_until(lambda: not ranks(), 60)
    wait_until(lambda: not list(Path("tmp").glob("ergoflow-*")), 60)
    assert "if the run is killed, run the same command to continue" in log()


def test_a_run_removes_the_folders_of_dead_runs_and_no_others(tmp_path, monkeypatch):
    from ergoflow.fem.compiler import _scratch_folder

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    dead = Path(f"ergoflow-{socket.gethostname()}-dead")
    dead.mkdir()
    (dead / "owner").write_text("1")
    with _scratch_folder() as live, _scratch_folder():
        assert Path(live).exists()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_stopped_rank_is_named_and_holds_up_neither_checkpoints_nor_the_stop():
    hasty = with_patch("from ergoflow.parallel import leaders; leaders.PATIENCE = 1")
    with running("mpiexec", "-n", 2, *hasty, "run", write_job(**ENDLESS), *OFTEN) as process:
        wait_for_a_checkpoint()
        os.kill(ranks()[1], signal.SIGSTOP)
        wait_until(lambda: f"rank 1 on {socket.gethostname()} has not answered" in log(), 60)
        for _ in range(2):
            wait_for_a_checkpoint()
        os.kill(ranks()[0], signal.SIGUSR1)
        assert process.wait(60) == 75
    assert "all else is saved" in log()


@pytest.mark.parametrize("number", [slow(signal.SIGUSR1), signal.SIGINT, slow(signal.SIGTERM)])
def test_a_signal_saves_the_run(number, tmp_path):
    with running(*ERGOFLOW, "run", write_job(**ENDLESS), "-n", 2) as process:
        # The first line of progress comes long before the first timed checkpoint.
        wait_until(lambda: " gone, " in log())
        assert "p3_n4096" in quick("status", "job.h5")
        assert steps_saved("job.h5") == 0
        process.send_signal(number)
        assert process.wait(60) == 75
        assert not processes_in(tmp_path)
    shown = re.search(r"([\d,]+) time step", log())[1]
    assert steps_saved("job.h5") >= int(shown.replace(",", "")) > 0
    assert "is saved, after" in log()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.h5", "job.toml", "log"]


def test_a_signal_to_one_worker_saves_the_whole_run():
    patch = """
import signal
from ergoflow.parallel.leaders import Worker
poll = Worker.poll
def polled(self, position):
    if position.step == 3:
        signal.raise_signal(signal.SIGUSR1)
    return poll(self, position)
Worker.poll = polled
"""
    shell("mpiexec", "-n", 2, *with_patch(patch), "run", write_job(**ENDLESS), status=75)
    assert steps_saved("job.h5") >= 3


def test_a_signal_saves_the_run_although_mpi_took_the_handler_as_it_started():
    # As MPICH's ch3 device does, out of Python's sight.
    patch = """
import ctypes, signal, mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
from ergoflow.ensemble.trajectory import RunningBlock
start = MPI.Init_thread
MPI.Init_thread = lambda: (start(), ctypes.CDLL(None).signal(signal.SIGUSR1, None))
RunningBlock.advance = lambda self: signal.raise_signal(signal.SIGUSR1)
"""
    assert "is saved" in shell(*with_patch(patch), "run", write_job(), status=75)


def test_the_root_tells_its_parent_in_one_piece():
    # mpiexec joins half a line to what comes next on any stream. The parent would miss the news,
    # and so never pass a signal on. A datagram socket keeps each write apart.
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    telling = """
from ergoflow.cli.app import Stop, app, command_line, tell_parent
app.command("tell")(lambda: tell_parent("under way"))
command_line(["tell"], Stop())
"""
    with ours, theirs:
        variables = environment(ERGOFLOW_LAUNCHED="1", PYTHONUNBUFFERED="1")
        subprocess.run([sys.executable, "-c", telling], stdout=theirs, env=variables, check=True)
        assert ours.recv(4096).endswith(b"under way\n")


def test_a_message_is_written_in_one_piece():
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, theirs:
        command = [sys.executable, "-m", "ergoflow", "check", "missing.toml"]
        subprocess.run(command, stderr=theirs, env=environment(PYTHONUNBUFFERED="1"), check=False)
        message = ours.recv(4096)
    assert b"missing.toml" in message
    assert message.endswith(b"\n")


def test_the_wall_time_saves_the_run():
    # The clock stands until the third step, however long the start takes.
    late = """
from ergoflow.parallel.leaders import Root
next_block, poll = Root.next_block, Root.poll
def begun(self):
    self._options.stop.started = time.monotonic()
    return next_block(self)
def polled(self, position):
    if position.step < 3:
        self._options.stop.started = time.monotonic()
    return poll(self, position)
Root.next_block, Root.poll = begun, polled
"""
    shell(*with_patch(late), "run", write_job(**ENDLESS), "--wall-time", "0.5s", status=75)
    assert not read("job.h5")["@complete"]
    assert steps_saved("job.h5") >= 3


@pytest.mark.parametrize("ranks", [[], slow(["-n", "2"])], ids=["alone", "behind mpiexec"])
def test_a_terminal_shows_the_bar_while_the_run_goes_on(ranks):
    screen, terminal = pty.openpty()
    run = [*ERGOFLOW, "run", write_job(**ENDLESS), *ranks]
    with subprocess.Popen(run, stderr=terminal, env=environment(TERM="xterm")) as process:
        try:
            shown = b""
            while b" gone, " not in shown:
                assert select.select([screen], [], [], 120)[0], "the terminal stays silent"
                shown += os.read(screen, 4096)
            # The first bar, and not many that were held back.
            assert shown.count(b" gone, ") < 5
            assert "━" in shown.decode(errors="replace")
        finally:
            process.terminate()
            while process.poll() is None:
                if select.select([screen], [], [], 0.1)[0]:
                    os.read(screen, 4096)
    assert process.returncode == 75


@pytest.mark.slow
def test_a_run_outlives_its_terminal():
    screen, terminal = pty.openpty()
    run = [*ERGOFLOW, "run", write_job(**ENDLESS), "-n", "2", "--checkpoint-every", "0.5s"]
    with subprocess.Popen(run, stderr=terminal, env=environment(TERM="xterm")) as process:
        try:
            assert select.select([screen], [], [], 120)[0], "the terminal stays silent"
            wait_until(lambda: steps_saved("job.h5"))
            os.close(screen)
            for _ in range(2):  # the first checkpoint may have been under way
                before = steps_saved("job.h5")
                wait_until(lambda least=before: steps_saved("job.h5") > least, timeout=20)
        finally:
            process.send_signal(signal.SIGHUP)
    assert process.returncode == 75
