"""What the scheme guarantees on every path."""

import numpy as np
import pytest

from fields import divergence, squared_norm
from support import SHEAR, SWIRL, assert_same, cases, energy_balance, load, solve

UNFORCED = {"flow__force": None, "boundary__top": None, "solver__tolerance": 1e-11}
SPACE = {
    "mesh__cells": [2, 2, 2],
    "flow__initial": [*SWIRL, "x*y"],
    "flow__noise": [["sin(pi*y)", "sin(pi*z)", "sin(pi*x)"]],
    "observe__probes": [[0.5, 0.75, 0.4]],
}
DISCRETISATIONS = {
    "taylor-hood": {},
    "cubic": {"mesh__degree": 3},
    "mini": {"mesh__element": "mini"},
    "scott-vogelius": {"mesh__element": "scott-vogelius"},
    "three-dimensions": SPACE,
}


def assert_energy_identity(case):
    energy = case["paths/kinetic_energy"]
    np.testing.assert_allclose(energy_balance(case), energy[0, 0], rtol=1e-8)
    assert (energy[:, -1] < 0.9 * energy[:, 0]).all()
    assert np.ptp(energy[:, -1]) > 1e-4 * energy[:, -1].mean(), "the noise did nothing"


@pytest.mark.parametrize("name", DISCRETISATIONS)
def test_noise_does_no_work(name, stepper):
    changes = UNFORCED | DISCRETISATIONS[name] | {"solver__stepper": stepper}
    for scheme in ("crank-nicolson", "split"):
        assert_energy_identity(solve(**changes, ensemble__samples=2, time__scheme=scheme))


@pytest.mark.parametrize("kappa", [0, 0.1])
def test_the_energy_identity_from_thinning_to_thickening(kappa, stepper):
    for case in solve(
        **UNFORCED,
        fluid__p=[1.1, 1.5, 2, 6],
        fluid__kappa=kappa,
        time__end=0.0625,
        time__burn_in=0,
        time__step="2**-7",
        ensemble__samples=2,
        solver__stepper=stepper,
    ).values():
        assert_energy_identity(case)


def assert_solved_in_the_lanes(case, iterations):
    """SNES takes over from a lane that fails, so agreement alone would not show that C works."""
    steps = case["paths/dissipation"].size
    assert case["@retried_steps"] == 0
    assert steps <= case["@iterations"] <= iterations * steps
    assert case["@factorisations"] <= iterations / 2 * steps


@pytest.mark.parametrize("kappa", [0, 0.1])
@pytest.mark.parametrize("noise", [[SWIRL], [SWIRL, SHEAR, ["y - 0.5", "0.5 - x"]]], ids=len)
def test_the_steppers_agree(kappa, noise):
    for stepper in ("snes", "batched"):
        solve(
            output=f"{stepper}.h5",
            fluid__p=[1.1, 1.5, 2, 3, 6],
            fluid__kappa=kappa,
            flow__noise=noise,
            flow__initial=None,
            time__end=0.125,
            time__burn_in=0,
            ensemble__samples=2,
            solver__stepper=stepper,
            solver__tolerance=1e-11,
        )
    assert_same("snes.h5", "batched.h5", tolerance=1e-7)
    for case in cases("batched.h5").values():
        assert_solved_in_the_lanes(case, iterations=30 if case["@p"] in (1.1, 6) else 14)


@pytest.mark.parametrize("name", DISCRETISATIONS)
def test_the_steppers_agree_in_every_lane(name):
    changes = DISCRETISATIONS[name] | {"time__end": 2**-5, "time__burn_in": 0}
    changes |= {"flow__force": None, "boundary__top": None, "ensemble__samples": 32}
    solve(output="snes.h5", **changes)
    case = solve(output="batched.h5", **changes, solver__stepper="batched")
    assert len(np.unique(case["paths/kinetic_energy"][:, -1])) == 32
    assert_same("snes.h5", "batched.h5", tolerance=1e-7)
    assert_solved_in_the_lanes(case, iterations=12)


def test_an_unforced_flow_comes_to_rest(stepper):
    case = solve(
        **UNFORCED, time__end=4, fluid__p=1.5, ensemble__samples=1, solver__stepper=stepper
    )
    energy = case["paths/kinetic_energy"][0]
    assert (np.diff(energy) <= 0).all()
    assert energy[-1] < 1e-12 * energy[0]


def test_solutions_under_one_noise_never_move_apart():
    every_step = {"observe__snapshots": [n / 64 for n in range(16)], "ensemble__samples": 1}
    first, second = (
        solve(flow__initial=initial, **every_step)["fields/snapshots/velocity/mean"]
        for initial in (SWIRL, ["5*y", "x**2"])
    )
    job = load()
    distances = [squared_norm(job, gap) for gap in first - second]
    assert len(distances) == 17
    assert (np.diff(distances) < 0).all()


def test_scott_vogelius_is_solenoidal_at_every_point(stepper):
    changes = {"boundary__top": ["4*x*(1 - x)", "0"], "solver__stepper": stepper}
    changes["solver__tolerance"] = 1e-10  # the constraint is solved with the rest
    for element, solenoidal in (("scott-vogelius", True), ("taylor-hood", False)):
        case = solve(mesh__element=element, ensemble__samples=1, **changes)
        job = load(mesh__element=element, **changes)
        largest = np.abs(divergence(job, case["fields/snapshots/velocity/mean"][-1])).max()
        assert (largest < 1e-11) == solenoidal


def test_the_midpoint_energy_follows_from_the_parallelogram_law(stepper):
    case = solve(solver__stepper=stepper)
    energy = case["paths/kinetic_energy"]
    expected = (energy[:, 1:] + energy[:, :-1]) / 2 - case["paths/velocity_increment"] / 8
    np.testing.assert_allclose(case["paths/midpoint_energy"], expected, rtol=1e-11)


def test_a_gradient_force_moves_the_pressure_alone(stepper):
    changes = {"flow__force": ["2", "-3"], "flow__initial": None, "boundary__top": None}
    case = solve(**changes, solver__stepper=stepper)
    x, y = load(**changes).grid(0).pressure_nodes.points.T
    assert case["moments/kinetic_energy/max"].max() < 1e-24
    pressure = case["fields/stationary/pressure/mean"].ravel()
    np.testing.assert_allclose(pressure, 2 * x - 3 * y + 0.5, atol=1e-9)


def test_users_integrals_are_quantities_like_the_others(stepper):
    integrals = {
        "energy": "(u**2 + v**2)/2",
        "power": "du_dx**2 + dv_dy**2 + (du_dy + dv_dx)**2 / 2",
        "moment": "x*y",
    }
    case = solve(observe__integrals=integrals, solver__stepper=stepper)
    for path in ("paths/{}", "moments/{}/variance", "deterministic/{}", "time_averages/whole/{}"):
        ours, energy = case[path.format("energy")], case[path.format("kinetic_energy")]
        np.testing.assert_allclose(ours, energy, rtol=1e-10, atol=1e-20)
    np.testing.assert_allclose(case["paths/moment"], 0.25)
    assert case["histograms/integer/power/counts"].sum() == 6 * 8


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_a_few_samples_in_narrow_lanes_have_the_bits_of_many(scheme, monkeypatch):
    monkeypatch.setattr("ergoflow.solvers.batched.solver.LARGE_FACTORS", 0)
    few, many = (
        solve(solver__stepper="batched", time__scheme=scheme, ensemble__samples=count)
        for count in (3, 7)
    )
    assert few["@retried_steps"] == 0
    np.testing.assert_array_equal(few["paths/probe_velocity"], many["paths/probe_velocity"][:3])
