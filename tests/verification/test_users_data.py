"""A pressure on a side, tables, and laws in the whole formula language, against exact flows."""

import numpy as np
import pytest
from scipy import integrate, optimize

import ergoflow
from geometries import SQUARE, job_on, meshed
from support import assert_same, in_attempts, load, quick, solve, write_job

CALM = dict.fromkeys(["flow__force", "flow__noise", "flow__initial", "boundary__top", "fluid__p"])
CALM |= {"ensemble__samples": 1, "time__scheme": None, "solver__stepper": "batched"}
NEWTONIAN = CALM | {"fluid__p": 2, "fluid__viscosity": 2}


def test_a_pressure_drop_drives_poiseuilles_flow(stepper):
    """Water in a channel of 5 by 1 mm. The ambient pressure is 50,000 times the drop."""
    changes = CALM | {"mesh__cells": [6, 4], "mesh__size": [0.005, 0.001], "fluid__law": "1e-6"}
    changes |= {"boundary__left": {"pressure": 100.002}, "boundary__right": {"pressure": 100}}
    changes |= {"time__step": 0.025, "time__end": 2, "time__burn_in": 1.5}
    changes |= {"observe__probes": [[0.0025, 0.0005], [0, 0.00025]], "solver__stepper": stepper}
    case = solve(**changes, observe__probe_pressure=True)
    # The slowest mode has fallen to exp(−2π²) = 3e-9.
    np.testing.assert_allclose(
        case["paths/probe_velocity"][0, -1], [[0.05, 0], [0.0375, 0]], 0, 1e-7
    )
    np.testing.assert_allclose(case["paths/probe_pressure"][0, -1], [100.001, 100.002], 0, 1e-8)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
def test_a_pressure_in_time_accelerates_a_plug_between_slip_walls(scheme, stepper):
    """u′ = P(t) = 8t, which the midpoint rule has exactly, and Euler takes at the step's end."""
    changes = NEWTONIAN | {"tables__ramp": [[0, 0], [0.25, 2]], "flow__additive_noise": [[1, 0]]}
    changes |= {"boundary__left": {"pressure": "3 + ramp(t)"}, "boundary__right": {"pressure": 3}}
    changes |= {"boundary__top": ["free", 0], "boundary__bottom": ["free", 0], "time__step": 2**-4}
    changes |= {"time__scheme": scheme, "solver__stepper": stepper}
    case = solve(**changes, observe__forces=["left", "top"], observe__torques={"right": [0, 0]})

    t, late = case["time"][1:], 2**-4 * (scheme == "implicit-euler")
    W = case["paths/wiener_increment"][0, :, 0].cumsum()
    np.testing.assert_allclose(
        case["paths/probe_velocity"][0, 1:, 0, 0], 4 * t * (t + late) + W, 0, 1e-8
    )
    # The fluid pushes on each side with the pressure that it has there.
    P = 8 * (case["midpoint_time"] + late / 2)
    left, top = case["paths/boundary_force"][0].transpose(1, 2, 0)
    np.testing.assert_allclose(left[0], -3 - P, atol=1e-7)
    np.testing.assert_allclose(top[0], 0, atol=1e-7)


def test_a_slanted_side_gets_the_whole_traction():
    """Fluid under gravity stays at rest if the open sides have its own pressure."""
    meshed(
        SQUARE + "Rotate{{0, 0, 1}, {0, 0, 0}, 0.5}{Surface{1};} Physical Surface(1) = {1};"
        'Physical Curve("ends") = {2, 4};'
    )
    changes = {"flow__force": [0, -3], "boundary__ends": {"pressure": "7 - 3*y"}}
    job = job_on(**changes, observe__probes=[[0.2, 0.6]], observe__probe_pressure=True)
    assert "side ends: the pressure 7 - 3*y, and no tangential traction" in quick("check", job)
    case = solve(job)
    assert case["paths/kinetic_energy"].max() < 1e-20
    assert case["paths/probe_pressure"][0, 0, 0] == pytest.approx(7 - 3 * 0.6, abs=1e-9)
    flow = (loaded := load(job, fluid__convection=True)).flow(loaded.settings.cases[0])
    assert not flow.boundary.fixed[flow.boundary.nodes["ends"]].all(axis=0).any()
    assert not flow.backflow_facets.any()


BEAT = [[0, 0.1], [0.2, 1.0], [0.8, 0.1]]
PULSING = NEWTONIAN | {"boundary__right": ["free", 0], "observe__probes": [[0, 0.5]]}
PULSING |= {"time__step": 0.1, "time__end": 2, "time__burn_in": None}
MEASURED = PULSING | {"boundary__left": ["4*y*(1-y) * beat(t % 0.8)", 0], "tables__beat": BEAT}


def test_an_inflow_repeats_a_formula_or_a_table():
    case = solve(**PULSING, boundary__left=["4*y*(1-y) * sin(pi*mod(t, 0.8)/0.8)", 0])
    speed, t = case["paths/probe_velocity"][0, :, 0, 0], case["time"]
    np.testing.assert_allclose(speed, np.abs(np.sin(np.pi * t / 0.8)), atol=1e-12)
    speed = solve(**MEASURED)["paths/probe_velocity"][0, :, 0, 0]
    np.testing.assert_allclose(speed, np.resize([0.1, 0.55, 1, 0.85, 0.7, 0.55, 0.4, 0.25], 21))


def test_a_table_is_stored_with_the_run_and_belongs_to_it():
    solve(**MEASURED, output="whole.h5")
    assert in_attempts(load(**MEASURED), "results.h5", 15) > 1
    assert_same("results.h5", "whole.h5")
    with pytest.raises(ValueError, match=r"tables.beat: it is .3 rows with SHA-256"):
        ergoflow.run(load(**MEASURED | {"tables__beat": [*BEAT[:2], [0.8, 0.2]]}), "results.h5")


def test_a_later_leg_may_add_rows_to_a_table_but_not_change_them():
    first = MEASURED | {"boundary__left": ["4*y*(1-y) * beat(t)", 0], "time__end": 0.8}
    solve(**first, ensemble__keep_states=True, output="first.h5")
    later = first | {"flow__initial": {"results": "first.h5"}, "time__end": 1}
    case = solve(**later | {"tables__beat": [*BEAT, [1, 0.5]]})
    np.testing.assert_allclose(case["paths/probe_velocity"][0, :, 0, 0], [0.1, 0.3, 0.5])
    with pytest.raises(ValueError, match=r"tables.beat: it does not begin with the rows"):
        load(**later | {"tables__beat": [*BEAT[:2], [1, 0.5]]})


def test_powell_and_eyrings_blood_has_the_speed_of_the_stress_balance(stepper):
    def stress(shear):
        return 0.0035 * shear + (0.056 - 0.0035) * np.arcsinh(5.4 * shear) / 5.4

    def shear(y):
        return optimize.brentq(lambda rate: stress(rate) - 50 * y, 0, 1e3)

    exact = integrate.quad(shear, 0, 0.002)[0]
    assert exact == pytest.approx(0.0101762, abs=1e-7)
    law = "(0.0035 + (0.056-0.0035)*asinh(5.4*shear)/(5.4*shear)) / 1060"
    changes = CALM | {"mesh__cells": [2, 16], "mesh__size": [0.001, 0.004], "mesh__periodic": "x"}
    changes |= {"fluid__law": law, "flow__force": ["50 / 1060", 0], "solver__stepper": stepper}
    changes |= {"time__scheme": "implicit-euler", "time__step": 2, "time__end": 20}
    case = solve(**changes, observe__probes=[[0.0005, 0.002]])
    # This is the error of 16 cells across the channel.
    assert case["paths/probe_velocity"][0, -1, 0, 0] == pytest.approx(exact, rel=1e-3)
    assert case["@retried_steps"] == 0


@pytest.mark.slow
def test_a_law_with_every_kind_of_operation_gives_its_stress_on_both_steppers(stepper):
    """In plane Couette flow the shear is the lid's speed, and the dissipation is μ · shear²."""
    terms = (
        "40 + mu(min(shear, 9)) + floor(shear) + (shear == 1) + atan2(shear, 2) + tanh(99*shear)"
    )
    law = terms + " + where(shear > 2, acos(1/shear) + asin(1/shear) + tan(1/shear), 0) * 0.1"
    law += " + atan(shear) + sin(min(shear, 3)) + cos(min(shear, 3)) + cosh(sinh(min(shear, 1)))"
    changes = CALM | {"fluid__law": law, "tables__mu": [[0, 1], [2, 3], [4, 4], [9, 4]]}
    changes |= {"mesh__periodic": "x", "boundary__top": [2.5, 0], "flow__initial": ["2.5*y", 0]}
    case = solve(**changes | {"time__step": 0.125, "solver__stepper": stepper})
    mu = 40 + 3.25 + 2 + np.arctan(1.25) + 1 + (np.pi / 2 + np.tan(0.4)) * 0.1
    mu += np.arctan(2.5) + np.sin(2.5) + np.cos(2.5) + np.cosh(np.sinh(1))
    np.testing.assert_allclose(case["paths/dissipation"], mu * 2.5**2, rtol=1e-10)
    assert case["@retried_steps"] == 0


def test_a_net_pressure_that_no_wall_resists_gets_a_warning():
    slip = NEWTONIAN | {"boundary__top": ["free", 0], "boundary__bottom": ["free", 0]}
    for right, warned in ((1, True), (2, False)):
        ends = {"boundary__left": {"pressure": 2}, "boundary__right": {"pressure": right}}
        assert ("no wall resists" in quick("check", write_job(**slip | ends))) == warned
