"""Both solvers and both schemes against the model's own form."""

import numpy as np
import pytest

from ergoflow.errors import InputError
from support import SHEAR, SWIRL, cases, command, load, solve, write_job

PLANE = {"boundary__top": ["4*x*(1 - x)", "0"], "mesh__cells": [3, 3]}
SPACE = {
    "mesh__cells": [2, 2, 2],
    "flow__initial": [*SWIRL, "x*y"],
    "flow__force": ["10*y", "z", "0"],
    "flow__noise": [["sin(pi*y)", "sin(pi*z)", "sin(pi*x)"], ["y", "0", "1"]],
    "boundary__top": ["16*x*(1 - x)*z*(1 - z)", "0", "0"],
    "observe__probes": [],
}
DISCRETISATIONS = {
    "taylor-hood": PLANE,
    "mini": PLANE | {"mesh__element": "mini"},
    "scott-vogelius": PLANE | {"mesh__element": "scott-vogelius"},
    "taylor-hood-3d": SPACE,
    "mini-3d": SPACE | {"mesh__element": "mini"},
    "scott-vogelius-3d": SPACE | {"mesh__element": "scott-vogelius", "mesh__cells": [1, 1, 1]},
}
# Every term, and every kind of side but the periodic one.
CHANNEL = {
    "mesh__cells": [3, 3],
    "fluid__p": None,
    "fluid__law": "0.02 + 0.2 * (1 + (shear / 2)**2)**-0.3",
    "fluid__convection": True,
    "flow__force": ["10*sin(2*pi*y)*cos(40*t)", "5*x"],
    "flow__noise": [SHEAR],
    "flow__additive_noise": [["y", "x*y"]],
    "flow__multiplicative_noise": ["0.5 + x"],
    "boundary__left": ["y*(2 - y)*(1 + sin(50*t))", "0"],
    "boundary__top": ["free", "0"],
    "boundary__right": "outflow",
    "observe__forces": ["left"],
}
BOX = {key: value for key, value in CHANNEL.items() if key.startswith(("fluid", "observe"))}
BOX |= SPACE | {
    "flow__noise": SPACE["flow__noise"][:1],
    "flow__additive_noise": [["y", "x*y", "1"]],
    "flow__multiplicative_noise": ["z"],
    "boundary__top": ["free", "0", "t*x*z"],
    "boundary__right": "outflow",
}
STEPS = 3
SHORT = {
    "time__end": STEPS / 64,
    "time__burn_in": 0,
    "ensemble__samples": 1,
    "ensemble__wiener_increments": "dW.npy",
    "observe__snapshots": [0],
    "solver__tolerance": 1e-10,
}


def increments(scheme, modes=2):
    dW = np.random.default_rng(3).normal(0, 0.15, (STEPS, *[2] * (scheme == "split"), modes))
    np.save("dW.npy", dW.reshape(1, -1, modes))
    return dW


def judge(job):
    from plain import Plain

    return Plain(job, job.settings.cases[0])


def assert_both_follow_the_form(scheme, modes=2, **changes):
    dW, changes = increments(scheme, modes), SHORT | changes | {"time__scheme": scheme}
    plain = judge(load(**changes))
    for stepper in ("snes", "batched"):
        case = solve(**changes, solver__stepper=stepper)
        assert case["@retried_steps"] == 0
        plain.assert_follows(case, dW, 1e-8)
        whole = dW.sum(axis=1) if scheme == "split" else dW
        np.testing.assert_allclose(case["paths/wiener_increment"][0], whole)


# Compiling each of these takes half a minute.
DEAR = {"mini-3d", "scott-vogelius-3d"}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name in DEAR else name
        for name in DISCRETISATIONS
    ],
)
def test_the_solvers_follow_the_form(name):
    for scheme in ("crank-nicolson", "split"):
        assert_both_follow_the_form(scheme, **DISCRETISATIONS[name])


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
@pytest.mark.parametrize(("p", "modes"), [(2, 1), (2, 2), (1.7, 1)])
def test_the_shortcuts_follow_the_form(scheme, p, modes):
    noise = [[f"8*({component})" for component in SWIRL], SHEAR][:modes]
    changes = {"fluid__p": p, "flow__noise": noise, "observe__forces": "left"}
    assert_both_follow_the_form(scheme, modes, **PLANE, **changes)


@pytest.mark.parametrize("flow", [CHANNEL, BOX], ids=["channel", "box"])
@pytest.mark.slow
def test_open_flows_with_every_term_follow_the_form(flow):
    for scheme in ("crank-nicolson", "split"):
        assert_both_follow_the_form(scheme, 3, **flow)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
def test_a_linear_open_flow_follows_the_form(scheme):
    linear = {"fluid__p": 2, "fluid__law": None, "fluid__convection": False}
    additive = {"flow__noise": None, "flow__multiplicative_noise": None}
    assert_both_follow_the_form(scheme, 1, **CHANNEL | linear | additive)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
@pytest.mark.slow
def test_damped_steps_follow_the_form(scheme):
    assert_both_follow_the_form(scheme, 3, **CHANNEL, time__damped_start=True)
    one_mode = {"fluid__p": 2, "flow__noise": [SWIRL], "observe__forces": "left"}
    assert_both_follow_the_form(scheme, 1, **PLANE, **one_mode, time__damped_start=True)


# The parts that are assembled in advance are polynomials, for which the judge's rule is exact.
SAMPLE_LOADS = {
    "fluid__drag": "2 + 10*x*y",
    "flow__force": ["(10 + 30*W[1]) * y * cos(40*t) - x", "exp(5*x*W[0]) / (1 + t)"],
    "flow__ito_noise": [
        ["sqrt(1 + u**2) * sin(pi*x)", "x*y*(1 + 9*t) - (u + v) * (W[0] + y) / 2"],
        ["0", "sqrt(1 + u**2) * cos(y)"],
    ],
}
BAND = {"flow__random_force": {"wavenumbers": [1, 1], "power": 1}}


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
@pytest.mark.slow
def test_ito_noise_drag_and_forces_of_each_sample_follow_the_form(scheme):
    assert_both_follow_the_form(scheme, 9, **CHANNEL | SAMPLE_LOADS | BAND)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
def test_the_shortcuts_follow_the_form_with_them(scheme):
    linear = PLANE | SAMPLE_LOADS | {"fluid__p": 2, "observe__forces": "left"}
    assert_both_follow_the_form(scheme, 3, **linear, flow__noise=[SWIRL])
    assert_both_follow_the_form(scheme, 6, **linear | BAND, flow__noise=None)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
def test_a_group_follows_the_form_with_them_and_with_w_in_boundary_data(scheme):
    dW, inflow = increments(scheme, 5), {"boundary__left": ["y*(2 - y)*exp(W[0] - W[4])", "0"]}
    job = write_job(**SHORT | CHANNEL | SAMPLE_LOADS | inflow, time__scheme=scheme)
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    judge(load(job)).assert_follows(cases("job.h5")["n3"], dW, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_a_group_follows_the_form(scheme):
    dW = increments(scheme)
    job = write_job(**SHORT | PLANE, time__scheme=scheme, fluid__p=[1.5, 2, 3])
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    for p, case in zip((1.5, 2, 3), cases("job.h5").values(), strict=True):
        judge(load(job, fluid__p=p)).assert_follows(case, dW, 1e-8)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
@pytest.mark.slow
def test_a_group_follows_the_form_of_an_open_flow(scheme):
    dW = increments(scheme, 3)
    job = write_job(**SHORT | CHANNEL, time__scheme=scheme, time__damped_start=True)
    command("run", job, "-n", 2, "--ranks-per-trajectory", 2)
    judge(load(job)).assert_follows(cases("job.h5")["n3"], dW, 1e-8)


@pytest.mark.slow
def test_a_new_fluid_and_a_new_term_need_no_change_in_the_solver(monkeypatch):
    import trial_model
    from ergoflow.model import equations
    from ergoflow.solvers import simulation

    def drift(data, fluid, m, xi, usual=equations.drift):
        yield from usual(data, fluid, m, xi)
        yield from trial_model.drag(data, m, xi)

    dW, changes = increments("crank-nicolson"), SHORT | PLANE
    before = solve(**changes)["paths/kinetic_energy"][0, -1]
    monkeypatch.setattr(simulation, "law_of", lambda *_: (trial_model.cross, (1.0, 0.01)))
    monkeypatch.setattr(equations, "drift", drift)
    case = solve(**changes)
    judge(load(**changes)).assert_follows(case, dW, 1e-8)
    assert abs(case["paths/kinetic_energy"][0, -1] / before - 1) > 0.1
    with pytest.raises(InputError, match=r"flow\.darcy.*snes"):
        solve(**changes, solver__stepper="batched")


@pytest.mark.parametrize(("p", "kappa"), [(1.3, 0), (2, 0.1), (3.5, 0.1)])
def test_all_that_follows_from_the_viscosity(p, kappa):
    from ergoflow.model.fluid import Fluid, evaluate, power_law

    fluid, square = Fluid(power_law, (p, kappa, 0.7)), np.logspace(-8, 8, 17)
    expected = (p - 2) / 2 * square / (kappa + square)
    np.testing.assert_allclose(evaluate(fluid.slope, square), expected, rtol=1e-13)
    assert (fluid.linear, fluid.thinning, fluid.picard_contracts) == (p == 2, p < 2, p <= 3)
    A = np.array([[1, 2], [2, -1]])[..., None] * np.sqrt(square / 10)
    dissipation = 0.7 * (kappa + square) ** ((p - 2) / 2) * square
    np.testing.assert_allclose((fluid.natural(A) ** 2).sum(axis=(0, 1)), dissipation, rtol=1e-13)
