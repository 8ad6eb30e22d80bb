"""Runs that are stopped, killed, extended and repeated."""

import os
import pty
import random
import select
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

import ergoflow
from support import (
    DATA,
    ERGOFLOW,
    assert_same,
    cases,
    command,
    environment,
    load,
    processes_in,
    quick,
    read,
    solve,
    started,
    steps_saved,
    stopping_after,
    wait_until,
    write_job,
)

ENDLESS = {"time__end": 64, "ensemble__samples": 1000}


@pytest.mark.parametrize("convergence", [False, True])
def test_a_run_in_many_sittings_equals_one(stepper, convergence):
    changes = {"time__step": [2**-5, 2**-6], "observe__convergence": convergence}
    changes |= {"ensemble__samples": 2, "solver__stepper": stepper, "observe__snapshots": [0.1]}
    solve(**changes)
    job, saved = load(**changes), [0]
    while True:
        with stopping_after(13):
            if ergoflow.run(job, "sittings.h5").complete:
                break
        saved.append(steps_saved("sittings.h5"))
        assert saved[-1] > saved[-2]
    assert len(saved) > 3
    assert_same("sittings.h5", "results.h5")


def test_kills_at_random_moments_lose_nothing(stepper):
    samples = {"snes": 5, "batched": 160}[stepper]
    solve(time__end=1, ensemble__samples=samples, solver__stepper=stepper)
    chance = random.Random(1)
    for ranks in (2, 1):
        before = steps_saved("job.h5")
        with started("run", "job.toml", "-n", ranks, "--checkpoint-every", "0.01s") as process:
            wait_until(lambda before=before: steps_saved("job.h5") > before)
            time.sleep(chance.uniform(0, 0.1))
            process.kill()
        wait_until(lambda: not processes_in(Path.cwd()), 30)
    assert not read("job.h5")["@complete"]
    assert ergoflow.run(load("job.toml"), "job.h5").complete
    assert_same("job.h5", "results.h5")


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_the_run(number, tmp_path):
    with started("run", write_job(**ENDLESS), "-n", 2, "--checkpoint-every", "0.2s") as process:
        wait_until(lambda: steps_saved("job.h5"))
        if number == signal.SIGUSR1:
            assert "another run" in command("run", "job.toml", status=2)
            assert "p3_n4096" in quick("status", "job.h5")
        before = steps_saved("job.h5")
        process.send_signal(number)
        said, _ = process.communicate(timeout=30)
    assert process.returncode == 75
    assert "the same command" in said
    assert steps_saved("job.h5") >= before
    assert not processes_in(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.h5", "job.toml"]


def test_the_wall_time_saves_the_run():
    command("run", write_job(**ENDLESS), "--wall-time", "4s", status=75)
    assert not read("job.h5")["@complete"]


def test_more_samples_extend_a_finished_run(stepper):
    solve(ensemble__samples=7, solver__stepper=stepper)
    for samples in (3, 7):
        assert ergoflow.run(
            load(ensemble__samples=samples, solver__stepper=stepper), "b.h5"
        ).complete
    assert_same("b.h5", "results.h5")


def test_a_finished_run_is_left_alone_and_a_changed_job_is_refused():
    solve()
    before = Path("results.h5").read_bytes()
    assert ergoflow.run(load(), "results.h5").complete
    for key, value in {"fluid.kappa": 0.2, "ensemble.seed": 2, "boundary.top": [2, 0]}.items():
        with pytest.raises(ValueError, match=key):
            ergoflow.run(load(**{key: value}), "results.h5")
    assert Path("results.h5").read_bytes() == before


def test_format_1_opens_whole_and_continues():
    for path in (DATA / "format-1").iterdir():
        shutil.copy(path, ".")
    finished = cases("finished.h5")
    tree = ergoflow.open_results("finished.h5")
    for name, arrays in finished.items():
        for path in (path for path in arrays if "@" not in path):
            assert tree[f"cases/{name}/{path}"].values.tobytes() == arrays[path].tobytes()

    assert read("checkpoint.h5")["@format_version"] == 1
    assert not read("checkpoint.h5")["@complete"]
    assert ergoflow.run(load("job.toml"), "checkpoint.h5").complete
    assert_same("checkpoint.h5", "finished.h5", tolerance=1e-6)
    assert ergoflow.run(load("job.toml", ensemble__samples=4), "finished.h5").complete
    solve("job.toml", ensemble__samples=4)
    assert_same("finished.h5", "results.h5", tolerance=1e-6)


@pytest.mark.parametrize("ranks", [[], ["-n", "2"]], ids=["alone", "behind mpiexec"])
def test_a_terminal_shows_the_bar_while_the_run_goes_on(ranks):
    screen, terminal = pty.openpty()
    run = [*ERGOFLOW, "run", write_job(**ENDLESS), *ranks]
    with subprocess.Popen(run, stderr=terminal, env=environment(TERM="xterm")) as process:
        try:
            shown = b""
            while b"left" not in shown:
                assert select.select([screen], [], [], 120)[0], "the terminal stays silent"
                shown += os.read(screen, 4096)
            # The first bar, and not many that were held back.
            assert shown.count(b"left") < 5
            assert "━" in shown.decode(errors="replace")
        finally:
            process.terminate()
            while process.poll() is None:
                if select.select([screen], [], [], 0.1)[0]:
                    os.read(screen, 4096)
    assert process.returncode == 75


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
