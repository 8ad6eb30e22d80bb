"""Convection, laws, other kinds of noise, data in time and open sides, against exact results."""

import re

import numpy as np
import pytest

from fields import squared_norm
from support import CHECKOUT, SWIRL, assert_same, energy_balance, law, load, quick, solve, write_job

UNDRIVEN = {"flow__force": None, "boundary__top": None}
CALM = UNDRIVEN | {"flow__noise": None, "flow__initial": None, "ensemble__samples": 1}
BATCHED = {"solver__stepper": "batched"}


def last(case):
    return case["fields/snapshots/velocity/mean"][-1]


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_convection_does_no_work(scheme, stepper):
    changes = UNDRIVEN | {"flow__initial": [f"8*({component})" for component in SWIRL]}
    changes |= {"fluid__viscosity": 0.002, "ensemble__samples": 2, "solver__tolerance": 1e-11}
    changes |= {"time__scheme": scheme, "solver__stepper": stepper}
    stokes, case = solve(**changes), solve(**changes, fluid__convection=True)
    energy = case["paths/kinetic_energy"]
    np.testing.assert_allclose(energy_balance(case), energy[0, 0], rtol=1e-9)
    assert np.abs(last(case) - last(stokes)).max() > 0.1
    assert case["@retried_steps"] == 0


def error_of_manufactured(velocity, force, exact, **changes):
    """For μ = 0.1. The velocity is given on every side."""
    changes |= CALM | BATCHED | {"fluid__p": 2, "fluid__viscosity": 0.2, "fluid__convection": True}
    changes |= {f"boundary__{side}": velocity for side in ("left", "right", "bottom", "top")}
    changes |= {"flow__force": force, "time__burn_in": 0, "solver__tolerance": 1e-11}
    job, case = load(**changes), solve(**changes)
    assert case["@retried_steps"] == 0
    return squared_norm(job, last(case) - exact(*job.grid(0).velocity_nodes.points.T)) ** 0.5


def test_convection_and_data_in_time_have_order_two_in_the_step():
    a, rate = "sin(3*t)", "3*cos(3*t)"
    force = [f"{rate}*{q}**2 + 2*{a}**2*{r}**2*{q} - 0.2*{a}" for q, r in ("yx", "xy")]
    errors = [
        error_of_manufactured(
            [f"{a}*y**2", f"{a}*x**2"],
            force,
            lambda x, y: np.sin(1.5) * np.column_stack([y**2, x**2]),
            time__step=step,
            time__end=0.5,
        )
        for step in (2**-4, 2**-5)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_convection_and_data_in_time_have_order_three_in_the_mesh():
    force = [
        "(1 + 0.4*t)*sin(2*y) + 2*t**2*sin(3*x)*cos(2*y)",
        "(1 + 0.9*t)*sin(3*x) + 3*t**2*sin(2*y)*cos(3*x)",
    ]
    errors = [
        error_of_manufactured(
            ["t*sin(2*y)", "t*sin(3*x)"],
            force,
            lambda x, y: np.column_stack([np.sin(2 * y), np.sin(3 * x)]),
            mesh__cells=[cells, cells],
            time__step=2**-3,
            time__end=1,
        )
        for cells in (6, 12)
    ]
    assert np.log2(errors[0] / errors[1]) > 2.9


def test_additive_noise_is_dissipated_at_the_rate_that_it_is_put_in():
    changes = CALM | BATCHED | {"mesh__cells": [6, 6], "fluid__convection": True}
    # The second mode is a gradient, which the pressure takes. The first has ‖g‖² = 3/8.
    changes |= {"flow__additive_noise": [SWIRL, ["2*x", "2*y"]], "flow__force": SWIRL}
    changes |= {"time__step": 2**-8, "time__end": 1, "time__burn_in": 0.25, "ensemble__samples": 48}
    case = solve(**changes, observe__integrals={"power": f"u*({SWIRL[0]}) + v*({SWIRL[1]})"})
    excess = case["time_averages/stationary/dissipation"] - case["time_averages/stationary/power"]
    error = excess.std(ddof=1) / np.sqrt(48)
    assert error < 0.012
    assert excess.mean() == pytest.approx(3 / 16, abs=3 * error)


@pytest.mark.parametrize("drive", [{"boundary__top": ["t", 0]}, {"flow__additive_noise": [SWIRL]}])
def test_the_lanes_start_a_flow_from_rest(drive):
    case = solve(**CALM | BATCHED | drive)
    assert case["paths/kinetic_energy"][0, 1] > 0
    assert case["@retried_steps"] == 0


def test_constant_multiplicative_noise_scales_the_noise_free_run(stepper):
    changes = UNDRIVEN | {"fluid__p": 2, "flow__noise": None, "flow__multiplicative_noise": [1.5]}
    case = solve(**changes, time__scheme="split", ensemble__samples=2, solver__stepper=stepper)
    W = case["paths/wiener_increment"][..., 0].cumsum(axis=1)
    expected = np.exp(2 * 1.5 * W) * case["deterministic/kinetic_energy"][1:]
    np.testing.assert_allclose(case["paths/kinetic_energy"][:, 1:], expected, rtol=1e-7)


@pytest.mark.parametrize("n", [0.6, 1.5])
def test_a_power_law_fills_half_a_channel_with_its_profile(n):
    changes = CALM | law("K * shear**(n - 1)") | {"parameters__K": 2, "parameters__n": n}
    changes |= {"mesh__cells": [2, 12], "mesh__periodic": "x", "boundary__bottom": ["free", 0]}
    changes |= {"flow__force": [3, 0], "time__step": 2**-6, "time__end": 4, "time__burn_in": 3.5}
    case = solve(**changes | BATCHED, observe__forces=["top", "bottom"])
    y = load(**changes).grid(0).velocity_nodes.points[:, 1]
    exact = n / (n + 1) * 1.5 ** (1 / n) * (1 - y ** (1 + 1 / n))
    np.testing.assert_allclose(case["fields/stationary/velocity/mean"][:, 0], exact, atol=2e-3)
    np.testing.assert_allclose(
        case["time_averages/stationary/boundary_force"][0, :, 0], [3, 0], atol=1e-3
    )


@pytest.mark.slow
def test_the_power_law_as_a_law_gives_the_same_paths(stepper):
    power = solve(fluid__p=1.7, fluid__viscosity=0.6, solver__stepper=stepper)
    written = solve(**law("0.3 * (0.1 + shear**2/2)**-0.15"), solver__stepper=stepper)
    for name in ("kinetic_energy", "dissipation", "probe_velocity"):
        np.testing.assert_allclose(written[f"paths/{name}"], power[f"paths/{name}"], rtol=1e-7)


@pytest.mark.slow
def test_a_yield_stress_holds_the_fluid_from_rest():
    # Papanastasiou's law is 0/0 at rest. Below the yield stress, it creeps with μ = 0.1 + 2·200.
    changes = CALM | law("0.1 + 2 * (1 - exp(-200*shear)) / shear") | {"flow__force": ["G*y", 0]}
    changes |= {"parameters__G": [0.1, 100], "time__step": 2**-10, "time__end": 2**-5}
    # The variance of an almost steady pressure magnifies the solver's error a hundredfold.
    changes |= {"time__burn_in": 2**-6, "solver__tolerance": 1e-10}
    creeping, yielding = solve(output="snes.h5", **changes).values()
    for case in solve(**changes | BATCHED).values():
        assert case["@retried_steps"] == 0
    assert_same("snes.h5", "results.h5", tolerance=1e-6)
    newtonian = {"fluid__law": None, "fluid__p": 2, "fluid__viscosity": 2 * 400.1}
    expected = solve(**changes | newtonian | {"parameters__G": 0.1})[
        "time_averages/stationary/dissipation"
    ]
    assert creeping["time_averages/stationary/dissipation"] == pytest.approx(expected, rel=0.01)
    assert yielding["time_averages/stationary/dissipation"] > 20 * 1000**2 * expected


def test_a_developed_flow_leaves_unchanged_and_shows_its_pressure(stepper):
    profile = ["4*y*(1 - y)", "0"]
    changes = CALM | {"fluid__p": 2, "flow__initial": profile, "boundary__left": profile}
    changes |= {"boundary__right": ["free", 0], "observe__probe_pressure": True}
    changes |= {"observe__probes": [[0.25, 0.3], [1, 0.5]], "observe__forces": "left"}
    changes["observe__integrals"] = {"moment": "x*pressure", "flux": "u"}
    case = solve(**changes, solver__stepper=stepper)
    # With μ = ½ the pressure is 4(1 − x).
    np.testing.assert_allclose(case["paths/probe_pressure"][0, -1], [3, 0], atol=1e-6)
    np.testing.assert_allclose(case["paths/moment"], 2 / 3, rtol=1e-6)
    np.testing.assert_allclose(case["paths/flux"], 2 / 3, rtol=1e-6)


def test_the_laws_of_the_manual_pass():
    laws = re.findall(r'`law = "(.*?)"`', (CHECKOUT / "docs" / "flows.md").read_text())
    assert len(laws) >= 4
    for formula in laws:
        assert "warning: fluid" not in quick("check", write_job(**law(formula)))


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({"flow.noise": [["t*y", "0"]]}, "flow.noise", "depend on time"),
        ({"flow.additive_noise": [["t", "0"]]}, "flow.additive_noise", "depend on time"),
        ({"flow.multiplicative_noise": ["1/x"]}, "flow.multiplicative_noise[0]", "not finite"),
        ({"flow.force": ["sqrt(0.1 - t)", "0"]}, "flow.force", "for t = "),
        ({"fluid.law": "1"}, "fluid.p", "fluid.law"),
        ({"solver.quadrature_degree": 1}, "solver.quadrature_degree", "needs 2 or more"),
        (law("1 - shear/100"), "fluid.law", "positive"),
        (law("1 / (1 + shear**2)"), "fluid.law", "falls"),
        (law("1 + 2/shear"), "fluid.law", "yield stress"),
        (law("2 + sin(shear)"), "fluid.law", "falls"),
        (law("2 + (shear - 1)**3"), "fluid.law", "negative"),
        ({"mesh.periodic": ["y"]}, "boundary.top", "periodic"),
        ({"mesh.periodic": ["z"]}, "mesh.periodic", "no axis"),
        ({"mesh.periodic": ["left"]}, "mesh.periodic", "axes"),
        ({"boundary.right": "outlet"}, "boundary.right", "outflow"),
        ({"boundary.left": ["9*t*y*(1 - y)", "0"]}, "boundary", "must flow out"),
        ({"observe.forces": ["lid"]}, "observe.forces", "no such side"),
        ({"observe.probes": [], "observe.probe_pressure": True}, "probe_pressure", "probes"),
        (
            {"flow.kraichnan": {"wavenumbers": [1.1, 1.2], "slope": 1, "diffusivity": 1}},
            "flow.kraichnan.wavenumbers",
            "no whole vector",
        ),
    ],
)
def test_faults_are_named(changes, key, cause):
    said = quick("check", write_job(**changes), status=2)
    assert key in said
    assert cause in said
