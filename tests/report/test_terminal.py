"""The terminal gives the answer first, and says what each ± stands for."""

import math
import re
import shlex

import numpy as np
import pytest
from scipy import stats

import accurate
import ergoflow
from accurate import ONE_MESH, WAVE
from support import DATA, cases, quick

BY_HAND = {"accuracy__tolerance": None, "time__end": 32, "ensemble__samples": 8, **ONE_MESH}


def numbers(line):
    return [float(word) for word in re.findall(r"(?<!\S)[-\d.][-+\d.e]*(?!\S)", line)]


def row(said, start):
    return next(line for line in said.splitlines() if line.startswith(start))


def test_a_run_with_a_tolerance_ends_with_its_answer_and_commands_that_give_the_rest():
    job = accurate.write(accuracy__tolerance=0.1, **ONE_MESH)
    *_, answer, commands = quick("run", job, "-o", "my shear.h5").split("\n\n")
    limit = ergoflow.limits("my shear.h5").iloc[0]
    first, *others = answer.splitlines()
    assert first.startswith("The stationary mean of the kinetic energy is")
    assert numbers(first) == pytest.approx([limit.limit, limit.bound], rel=0.05)
    assert len(others) == 3 and "dissipation" not in answer + commands
    assert "covers sampling, time-step and start-up error together, but not mesh error" in answer

    status = quick(*shlex.split(re.search("ergoflow (status .*)", commands)[1]))
    assert status.split("\n\n")[1] == answer
    _, bound, *errors = numbers(row(status, "dissipation"))
    assert sum(errors) == pytest.approx(bound, rel=0.1)  # each has two digits


def test_a_mean_of_one_case_has_its_95_percent_interval_and_says_so():
    said = quick("run", accurate.write(time__step=0.25, **BY_HAND))
    ((name, case),) = cases("shear.h5").items()
    means = case["time_averages/stationary/kinetic_energy"]
    half_width = stats.t.ppf(0.975, len(means) - 1) * stats.sem(means)
    assert numbers(row(said, name))[1:3] == pytest.approx([np.mean(means), half_width], rel=0.05)
    assert "± is a 95% interval for sampling alone" in said


@pytest.mark.parametrize(("scheme", "order"), [("implicit-euler", 1), ("crank-nicolson", 2)])
def test_a_convergence_study_gives_its_orders_and_is_not_told_to_run_longer(scheme, order):
    decay = {"flow__force": None, "flow__additive_noise": None, "flow__initial": [WAVE, 0]}
    decay |= {"time__end": 1, "time__step": [2**-2, 2**-3, 2**-4, 2**-8], "time__scheme": scheme}
    said = quick("run", accurate.write(**BY_HAND | decay, observe__convergence=True))
    assert math.isclose(numbers(row(said, "velocity at the end"))[0], order, abs_tol=0.1)
    assert "warning" not in said and "Next" not in said


@pytest.mark.parametrize("steps", [[2**-2], [2**-2, 2**-3, 2**-4]])
def test_a_study_against_an_exact_solution_gives_the_orders_that_it_has(steps):
    """It measures no error of the pressure, and one case gives no order at all."""
    decay = {"flow__force": None, "flow__additive_noise": None, "flow__initial": [WAVE, 0]}
    decay |= {"time__end": 1, "time__step": steps, "time__scheme": "implicit-euler"}
    job = accurate.write(**BY_HAND | decay, observe__exact=[f"exp(-t) * {WAVE}", 0])
    said = quick("run", job)
    assert ("against the exact solution" in said) == (len(steps) > 1)
    assert "integrated pressure" not in said


def test_an_unfinished_run_shows_how_far_each_case_has_come():
    said = quick("status", DATA / "format-2" / "checkpoint.h5")
    assert re.search(r"1 of 3 +43%", row(said, "p3_refinements0_n4"))
    assert "This is not a finished run" in said
