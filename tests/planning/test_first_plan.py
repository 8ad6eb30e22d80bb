"""The first plan follows the flow's own time scales, in any units."""

import math

import pytest

import accurate
from accurate import WAVE, scales
from ergoflow.planning.prices import Prices
from support import load


@pytest.mark.parametrize(
    ("periodic", "eigenvalue"), [(True, 4 * math.pi**2), (["x"], math.pi**2), (None, 52.345)]
)
def test_the_viscous_time_is_that_of_the_slowest_stokes_mode(periodic, eigenvalue):
    found = scales(mesh__periodic=periodic, mesh__cells=[4, 4], fluid__viscosity=2)
    assert found.viscous_time == pytest.approx(1 / eigenvalue, rel=0.2)


def test_a_change_of_units_scales_the_plan():
    def plan(length, time):
        speed, cavity = length / time, {"mesh__periodic": None, "flow__additive_noise": None}
        cavity |= {"mesh__cells": [4, 4], "mesh__size": [length] * 2, "flow__force": None}
        cavity |= {"fluid__viscosity": 0.004 * speed * length, "fluid__convection": True}
        (found,) = scales(boundary__top=[speed, 0], **cavity).job.settings.plans.values()
        return found.end / time, found.burn_in / time, found.steps()[0] / time

    assert plan(2**-10, 2**-13) == plan(1, 1) == plan(2**10, 2**20)


@pytest.mark.parametrize("period", [1 / 64, 1, 500])
def test_the_steps_resolve_a_period_and_the_window_holds_several(period):
    force = [f"(1 + sin(2*pi*t / {period})) * {WAVE}", 0]
    (plan,) = scales(flow__force=force).job.settings.plans.values()
    assert min(period / 40, 0.4) < plan.steps()[0] < period / 6
    assert plan.end - plan.burn_in > 2 * period


def test_the_burn_in_outlasts_a_late_change_of_the_data():
    (plan,) = scales(flow__force=[f"(1 + (t > 300) / 10) * {WAVE}", 0]).job.settings.plans.values()
    assert 305 < plan.burn_in < 700


@pytest.mark.parametrize(
    ("force", "earliest", "latest"),
    [
        ("1 + 2 * sin(20*t) + 0.12 * tanh(t / 300)", 600, 3000),
        ("1 + sin(2*pi*t) + 0.01 * (t > 100)", 100, 300),
        ("1 + where(mod(t, 1) < 0.01, 10, 0)", 0, 40),
        ("1 + where(mod(t, 20) > 19.98, 300, 0)", 0, 400),
    ],
)
def test_a_loud_oscillation_neither_hides_a_late_change_nor_passes_for_one(force, earliest, latest):
    assert earliest <= scales(flow__force=[f"({force}) * {WAVE}", 0]).signal.settled <= latest


@pytest.mark.parametrize(
    "changes",
    [
        {"flow__force": [f"(1 + 2 * sin(2*pi*t) + 0.02 * cos(2*pi*512*t)) * {WAVE}", 0]},
        {"observe__integrals": {"a": "u * cos(2*pi*256*t)**2"}, "accuracy__quantities": "a"},
    ],
)
def test_the_steps_resolve_a_faint_tone_and_one_in_an_integrand(changes):
    assert 1 / 512 / 40 < scales(**changes).signal.step < 1 / 512 / 4


def test_the_steps_end_where_the_data_jump():
    (plan,) = scales(flow__force=[f"(mod(t, 0.8) < 0.3) * {WAVE}", 0]).job.settings.plans.values()
    assert math.log2(0.1 / plan.steps()[0]) % 1 == pytest.approx(0)


@pytest.mark.parametrize(
    ("changes", "solver_tolerance"),
    [
        ({"fluid__p": 3}, 1e-5),
        ({"fluid__p": 3, "accuracy__tolerance": 0.002}, 1e-6),
        ({"fluid__p": 3, "accuracy__tolerance": 1e-6}, 1e-8),
        ({"flow__noise": [[0, 1]]}, 1e-5),
        ({"fluid__p": 3, "solver__tolerance": 1e-10}, 1e-10),
        ({"fluid__p": 3, "flow__additive_noise": None}, 1e-8),
        ({"fluid__p": 3, "observe__second_start": [WAVE, 0]}, 1e-8),
        (
            {"fluid__p": 3, "observe__probes": [[0, 0]], "accuracy__quantities": "probe_velocity"},
            1e-8,
        ),
        ({"fluid__p": 3, "observe__probes": [[0, 0]], "observe__probe_pressure": True}, 1e-8),
        ({"fluid__p": 3, "observe__integrals": {"load": "pressure * y"}}, 1e-8),
        ({"fluid__p": 3, "mesh__periodic": ["x"], "observe__forces": ["top"]}, 1e-8),
        ({}, 1e-8),
    ],
)
def test_steps_are_solved_loosely_only_where_that_saves_work(changes, solver_tolerance):
    assert load(accurate.write(**changes)).settings.solver.tolerance == solver_tolerance


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("p", [1.5, 2, 3])
@pytest.mark.parametrize("convection", [False, True])
def test_a_mesh_has_nearly_the_same_price_before_it_is_built(p, degree, convection):
    fluid = {"fluid__p": p, "fluid__convection": convection, "mesh__degree": degree}
    job = load(accurate.write(mesh__cells=[5, 5], flow__noise=[[0, 1]], **fluid))
    before, after = (
        Prices(job.settings, job.settings.cases[0], {r: job.grid(r) for r in built})
        for built in ([0], [0, 2])
    )
    # A coarse mesh has more than its share of nodes on the sides, and is scaled with them.
    assert before.step((2, 2**-10), 16) == pytest.approx(after.step((2, 2**-10), 16), rel=0.3)
