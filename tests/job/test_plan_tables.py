"""A [[plan]] table gives a point of the sweep what a job of its own would."""

import re

import numpy as np
import pytest

from support import cases, quick, solve, write_job

SWEEP = {"fluid__p": 2, "fluid__viscosity": [1, 2], "solver__stepper": "batched"}


def with_plan(lines):
    job = write_job(**SWEEP)
    job.write_text(f"{job.read_text()}\n[[plan]]\n{lines}\n")
    return job


def test_a_point_has_the_paths_of_its_own_job_and_the_others_stay():
    plan = 'where = {viscosity = 2}\nstep = "2**-5"\nend = 0.5\nsamples = 3'
    said = quick("run", with_plan(plan))
    assert "in the [[plan]] of each point" in said
    assert "change it there" in quick("check", "job.toml", "--set", "time.end=1", status=2)
    together = {case["@viscosity"]: case for case in cases("job.h5").values()}
    own = {"time__step": 2**-5, "time__end": 0.5, "time__burn_in": None, "ensemble__samples": 3}
    for viscosity, changes in {1: {}, 2: own}.items():
        alone = solve(**SWEEP | {"fluid__viscosity": viscosity}, **changes)
        for name in ("paths/kinetic_energy", "time_averages/stationary/dissipation"):
            assert np.array_equal(together[viscosity][name], alone[name])
    assert "lies before the run's own burn-in" in quick(
        "status", "job.h5", "--burn-in", 0.15, status=2
    )


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("where = {viscosity = 3}\nend = 1", "plan.where: the sweep has no point.* viscosity = 3"),
        ("where = {viscosity = 2}\nstep = 0.3", "plan.step: .*viscosity = 2.* does not divide"),
        ("where = {viscosity = 2}\nsteps = 0.125", "steps.* did you mean step"),
        ("end = 1", "where.*required"),
    ],
)
def test_a_bad_table_names_its_key(lines, message):
    assert re.search(message, quick("check", with_plan(lines), status=2))
