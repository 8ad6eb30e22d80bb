"""Runs that are stopped, extended and repeated."""

from pathlib import Path

import pytest

import ergoflow
from support import assert_same, load, solve, steps_saved, stopping_after


@pytest.mark.parametrize("convergence", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_run_in_many_attempts_equals_one(stepper, convergence):
    changes = {"time__step": [2**-5, 2**-6], "observe__convergence": convergence}
    changes |= {"ensemble__samples": 2, "solver__stepper": stepper, "observe__snapshots": [0.1]}
    solve(**changes)
    job, saved = load(**changes), [0]
    while True:
        with stopping_after(13):
            if ergoflow.run(job, "attempts.h5").complete:
                break
        saved.append(steps_saved("attempts.h5"))
        assert saved[-1] > saved[-2]
    assert len(saved) > 3
    assert_same("attempts.h5", "results.h5")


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
