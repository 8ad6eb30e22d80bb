"""Under convection, fluid that comes back through an outflow side brings no energy with it."""

from pathlib import Path

import numpy as np
import pytest

import ergoflow
from ergoflow.store.migrations.wrong_equations import _had_backflow
from ergoflow.store.reading import read_run_state
from support import SHEAR, cases, command, load, solve, stopping_after, write_job

CHANNEL = {"flow__force": None, "boundary__top": None, "flow__noise": None, "flow__initial": None}
CHANNEL |= {"fluid__p": 2, "fluid__viscosity": 0.05, "fluid__convection": True}
CHANNEL |= {"boundary__right": "outflow", "ensemble__samples": 1, "solver__tolerance": 1e-11}
CHANNEL |= {"time__end": 4 / 64, "time__burn_in": 0}
PROFILE = "4*y*(1 - y)"
# Fluid leaves through one half of the right side, and comes back through the other.
EDDY = CHANNEL | {"flow__initial": ["6*x*(1 - 2*y)", "-6*y*(1 - y)"], "mesh__cells": [3, 3]}
EDDY |= {"flow__noise": [SHEAR], "observe__snapshots": [0], "observe__forces": ["left"]}
BOX = {"mesh__cells": [2, 2, 2], "flow__initial": [*EDDY["flow__initial"], "x*y"]}
BOX |= {"flow__noise": [[*SHEAR, "0"]], "boundary__top": "outflow", "observe__probes": None}


@pytest.mark.parametrize(
    ("element", "stepper"),
    [("taylor-hood", "snes"), ("taylor-hood", "batched"), ("crouzeix-raviart", "snes")],
)
@pytest.mark.parametrize(
    ("right", "speed", "pressure"),
    [("outflow", -3, -4.5), (["free", "free"], -3, -4.5), ("outflow", 3, 0), (["free", 0], -3, 0)],
)
@pytest.mark.slow
def test_a_uniform_flow_enters_at_minus_its_dynamic_pressure(
    right, speed, pressure, element, stepper
):
    changes = CHANNEL | {"boundary__left": [speed, 0], "flow__initial": [speed, 0]}
    changes |= {"boundary__right": right, "mesh__periodic": "y", "observe__forces": "left"}
    case = solve(**changes, mesh__element=element, solver__stepper=stepper)
    np.testing.assert_allclose(case["fields/stationary/pressure/mean"], pressure, atol=1e-7)
    np.testing.assert_allclose(case["paths/boundary_force"][..., 0], -pressure, atol=1e-7)
    assert case["@retried_steps"] == 0


def assert_follows_the_form(job, case):
    from plain import Plain

    Plain(job, job.settings.cases[0]).assert_follows(case, case["paths/wiener_increment"][0], 1e-8)
    assert case["@retried_steps"] == 0


@pytest.mark.parametrize("changes", [EDDY, EDDY | BOX], ids=["plane", "space"])
@pytest.mark.slow
def test_both_steppers_follow_the_form(changes, stepper):
    case = solve(**changes, solver__stepper=stepper)
    assert _had_backflow(load(**changes), read_run_state(Path("results.h5"))[0])
    assert_follows_the_form(load(**changes), case)


@pytest.mark.slow
def test_a_group_follows_the_form():
    job = write_job(**EDDY)
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    assert_follows_the_form(load(job), *cases("job.h5").values())


def test_the_lanes_have_the_tangent_of_the_term():
    # With so long a step the term outweighs the mass, and a wrong tangent would not converge.
    changes = CHANNEL | {"boundary__left": [-3, 0], "flow__initial": [-3, 0.2], "time__step": 1}
    changes |= {"mesh__periodic": "y", "time__end": 2, "solver__stepper": "batched"}
    case = solve(**changes)
    assert case["@retried_steps"] == 0
    assert case["@iterations"] <= 2 * 8


def test_a_lane_has_the_same_bits_whatever_the_others_do():
    changes = EDDY | {"solver__stepper": "batched", "flow__additive_noise": [["40*y", "0"]]}
    few, many = (solve(**changes | {"ensemble__samples": count}) for count in (2, 9))
    assert many["@retried_steps"] == 0
    np.testing.assert_array_equal(few["paths/probe_velocity"], many["paths/probe_velocity"][:2])


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        # Starts from rest, of which the second fills the whole window.
        ({"boundary__left": [f"{PROFILE} * tanh(80*t)", 0], "time__end": 16 / 64}, False),
        ({"boundary__left": [f"{PROFILE} * t**2", 0], "time__burn_in": 0}, False),
        ({"boundary__left": [f"-{PROFILE}", 0]}, True),
        ({"boundary__left": [f"-{PROFILE}", 0], "boundary__right": ["free", 0]}, False),
        ({"boundary__left": [f"-{PROFILE}", 0], "fluid__convection": False}, False),
        # Only the spread over time shows this one: the mean and the last field lead out.
        ({"boundary__left": [f"{PROFILE} * (0.5 + cos(32*pi*t))", 0]}, True),
    ],
)
def test_stored_fields_tell_of_backflow(changes, expected):
    solve(**CHANNEL | changes)
    assert (
        _had_backflow(load(**CHANNEL | changes), read_run_state(Path("results.h5"))[0]) == expected
    )


def test_a_block_in_progress_tells_of_backflow():
    job = load(**CHANNEL, boundary__left=[f"-{PROFILE}", 0])
    with stopping_after(3):
        ergoflow.run(job, "results.h5")
    run_state, _ = read_run_state(Path("results.h5"))
    assert not any(
        statistics.noise_free or statistics.settled for statistics in run_state.by_case.values()
    )
    assert _had_backflow(job, run_state)
