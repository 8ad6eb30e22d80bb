"""The stored run with a tolerance, in tests/data/format-3, keeps its answer and goes on.

Another processor rounds differently, so new numbers need only be close to the stored ones.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from accurate import course
from ergoflow.job.rounds import Ending
from ergoflow.store.reading import read_header
from support import DATA, assert_same, cases, counting_steps, load, quick, read, solve, steps_saved

CLOSE = 1e-6


@pytest.fixture(autouse=True)
def _stored_files():
    shutil.copytree(DATA / "format-3", ".", dirs_exist_ok=True)


def test_the_finished_run_gives_its_stored_answer_and_takes_no_step():
    _, [(value, bound, ending)] = course("finished.h5")
    limit = ergoflow.limits("finished.h5").set_index("quantity").loc["kinetic_energy"]
    assert (limit.limit, limit.bound) == pytest.approx((value, bound), rel=CLOSE)
    assert ending == Ending.REACHED
    # Only the control variates make the bound smaller than the plain means' sampling error.
    energies = cases("finished.h5")["p2_n34"]["time_averages/stationary/kinetic_energy"]
    assert limit.bound < energies.std() / np.sqrt(len(energies)) / 2
    assert "The tolerance of 2% is reached, in 2 rounds" in quick("status", "finished.h5")
    assert "finished already" in quick("run", "job.toml", "-o", "finished.h5")


def test_the_checkpoint_finishes_its_round_with_the_stored_answer():
    assert "Round 2 adds a finer time step" in quick("status", "checkpoint.h5")
    assert ergoflow.run(load("job.toml"), "checkpoint.h5").accurate
    additions, [(value, bound, _)] = course("checkpoint.h5")
    stored_additions, [(stored_value, stored_bound, _)] = course("finished.h5")
    assert additions == stored_additions
    assert (value, bound) == pytest.approx((stored_value, stored_bound), rel=CLOSE)


def go_on(job):
    """Continue the finished run. It must repeat no step, and equal a run that is made at once."""
    before = steps_saved("finished.h5")
    with counting_steps() as steps:
        outcome = ergoflow.run(job, "finished.h5")
    assert steps.total() == steps_saved("finished.h5") - before > 0
    Path("at-once.toml").write_text(read("finished.h5")["@job"])
    solve("at-once.toml", "at-once.h5")
    assert_same("finished.h5", "at-once.h5", CLOSE)
    return outcome


def test_the_finished_run_goes_on_to_a_smaller_tolerance():
    stored_additions, [(old_value, old_bound, _)] = course("finished.h5")
    assert go_on(load("job.toml", accuracy__tolerance=0.005)).accurate
    additions, [(value, bound, _)] = course("finished.h5")
    assert additions[:2] == stored_additions
    assert bound < 0.005 * value < old_bound
    assert abs(value - old_value) < old_bound


def test_the_finished_run_goes_on_from_its_last_states():
    end = read_header(Path("finished.h5")).settings.time.end
    Path("by-hand.toml").write_text(read("finished.h5")["@job"])
    assert go_on(load("by-hand.toml", time__end=end + 4)).complete
