"""Runs that are stopped, extended and repeated."""

import shutil
from pathlib import Path

import pytest

import ergoflow
from support import (
    DATA,
    assert_same,
    cases,
    load,
    read,
    solve,
    steps_saved,
    stopping_after,
)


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
