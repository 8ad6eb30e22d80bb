"""Transport noise is (σ·∇)u for every σ, and takes its skew form only where that is the same."""

import numpy as np
import pytest

from ergoflow.store.migrations.wrong_equations import _noise_was_wrong
from support import JOBS, SHEAR, SWIRL, energy_balance, load, solve

UNDRIVEN = {"flow__force": None, "boundary__top": None}
TORUS = UNDRIVEN | {"mesh__periodic": True}
SLIP = UNDRIVEN | {"mesh__periodic": ["x"]}
SLIP |= {"boundary__top": ["free", 0], "boundary__bottom": ["free", 0]}
WAVES = {"wavenumbers": [1, 1], "slope": 1.67, "diffusivity": 0.01}
NOT_SKEW = {
    "across-slip": SLIP | {"flow__noise": None, "flow__kraichnan": WAVES},
    "divergence": TORUS | {"flow__noise": [["0", "0.2*sin(2*pi*y)"]]},
    "not-periodic": TORUS | {"flow__noise": [["0.2*x", "-0.2*y"]]},
}
BUMP = "max(0, 0.09 - (x - 0.45)**2 - (y - 0.52)**2)**2"


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
@pytest.mark.parametrize("name", NOT_SKEW)
def test_a_uniform_flow_stays_as_it_is(name, scheme, stepper):
    changes = NOT_SKEW[name] | {"flow__initial": [1, 0], "fluid__p": 2, "ensemble__samples": 2}
    case = solve(**changes, time__scheme=scheme, solver__stepper=stepper)
    np.testing.assert_allclose(case["paths/kinetic_energy"], 0.5, rtol=1e-7)
    assert case["@retried_steps"] == 0


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_a_mode_with_divergence_follows_the_form_where_a_skew_one_has_a_shortcut(scheme):
    from plain import Plain

    dW = np.random.default_rng(3).normal(0, 0.15, (3, 2, 1) if scheme == "split" else (3, 1))
    np.save("dW.npy", dW.reshape(1, -1, 1))
    changes = {"flow__noise": [["3*x*y", "sin(4*y)"]], "fluid__p": 2, "time__scheme": scheme}
    changes |= {"time__end": 3 / 64, "time__burn_in": 0, "observe__snapshots": [0]}
    changes |= {"ensemble__samples": 1, "ensemble__wiener_increments": "dW.npy"}
    changes |= {"observe__forces": "left", "solver__tolerance": 1e-10}
    job, case = load(**changes), solve(**changes, solver__stepper="batched")
    assert case["@retried_steps"] == 0
    Plain(job, job.settings.cases[0]).assert_follows(case, dW, 1e-8)


@pytest.mark.parametrize("element", ["taylor-hood", "crouzeix-raviart"])
def test_noise_across_a_moving_wall_adds_nothing_to_its_force(element):
    changes = UNDRIVEN | {"mesh__periodic": "x", "flow__initial": [1, 0], "flow__noise": [[0, 1]]}
    changes |= {"boundary__top": [1, 0], "boundary__bottom": [1, 0], "mesh__element": element}
    case = solve(**changes, observe__forces="top", ensemble__samples=1)
    np.testing.assert_allclose(case["paths/boundary_force"], 0, atol=1e-7)
    assert _noise_was_wrong(load(**changes, observe__forces="top"))
    assert _noise_was_wrong(load(**changes)) == (element == "crouzeix-raviart")


@pytest.mark.parametrize(
    "sides", [TORUS, SLIP | {"boundary__top": "outflow"}], ids=["torus", "open"]
)
def test_a_velocity_that_jumps_is_shifted_without_loss(sides):
    # A constant σ along a periodic axis only shifts the flow, which costs it no energy.
    changes = sides | {"mesh__element": "crouzeix-raviart", "mesh__cells": [12, 12]}
    changes |= {"flow__noise": [[0.5, 0]], "flow__initial": [0, "sin(2*pi*x) * sin(pi*y)**2"]}
    changes |= {"fluid__p": 2, "fluid__viscosity": 0.02, "time__scheme": "split"}
    case = solve(**changes, ensemble__samples=2)
    noise_free = case["deterministic/kinetic_energy"][-1]
    np.testing.assert_allclose(case["paths/kinetic_energy"][:, -1], noise_free, rtol=0.01)


def test_a_velocity_that_jumps_has_skew_noise_in_space_too():
    changes = UNDRIVEN | {"mesh__element": "crouzeix-raviart", "mesh__cells": [3, 3, 3]}
    changes |= {"mesh__periodic": "x", "flow__initial": [*SWIRL, "y"], "observe__probes": None}
    changes |= {"flow__noise": [["y*z", "z", "sin(2*pi*x)"]], "fluid__p": 2}
    case = solve(**changes, time__end=3 / 64, time__burn_in=0, ensemble__samples=2)
    energy = case["paths/kinetic_energy"]
    np.testing.assert_allclose(energy_balance(case), energy[0, 0], rtol=1e-9)
    assert np.ptp(energy[:, -1]) > 1e-4 * energy[0, -1]


@pytest.mark.parametrize("cells", [4, 40])
@pytest.mark.parametrize(
    ("sides", "mode", "skew"),
    [
        (UNDRIVEN, SWIRL, True),
        (UNDRIVEN, SHEAR, True),  # it crosses walls, where ξ vanishes
        (UNDRIVEN, ["sin(9*x + 30*y) / 9", "-sin(9*x + 30*y) / 30"], True),
        (UNDRIVEN, [f"(y - 0.52) * {BUMP}", f"(0.45 - x) * {BUMP}"], True),  # it is not smooth
        (UNDRIVEN, [0, 0], True),
        (SLIP, SWIRL, True),
        (TORUS, ["y", 0], True),  # only its tangential part jumps
        (UNDRIVEN, ["1 + 1e-4*x", 0], False),
        (UNDRIVEN, ["sin(8*pi*x)", 0], False),
        (UNDRIVEN, ["1 + exp(-((x - 0.31)**2 + (y - 0.62)**2) / 0.01**2)", 0], False),
        (UNDRIVEN, ["where(x < 0.5, 1, 0)", 0], False),
        (UNDRIVEN, ["where(x < 0.37, 0.05, 0)", "where(x < 0.37, 1, 0)"], False),
        (SLIP, [0, "where(abs(x - 0.3) < 0.02, 1, 0)"], False),
        (SLIP, [0, 1], False),
        (TORUS, ["x", "-y"], False),
    ],
)
def test_the_skew_form_is_kept_where_it_is_right(sides, mode, skew, cells):
    job = load(**sides, flow__noise=[mode], mesh__cells=[cells, cells])
    assert _noise_was_wrong(job) != skew


@pytest.mark.parametrize(("length", "speed"), [(1e-6, 1e-12), (1e5, 1e9)])
def test_the_form_does_not_depend_on_the_units(length, speed):
    modes = [[f"{speed} * x/{length}", f"{sign * speed} * y/{length}"] for sign in (-1, -0.999)]
    job = load(**UNDRIVEN, mesh__size=[length] * 2, flow__noise=modes, observe__probes=[[0, 0]])
    assert job.flow(job.settings.cases[0]).skew_modes == [True, False]


@pytest.mark.parametrize(("sides", "count"), [(UNDRIVEN, 12), (TORUS, 12), (SLIP, 4)])
def test_kraichnans_waves_are_judged_as_their_formulas_are(sides, count):
    waves = {"flow__noise": None, "flow__kraichnan": WAVES | {"wavenumbers": [1, 2]}}
    job = load(**sides | waves)
    flow = job.flow(job.settings.cases[0])
    written = load(**sides, flow__noise=[[c.text for c in wave] for wave in flow.noise])
    assert flow.skew_modes == written.flow(written.settings.cases[0]).skew_modes
    assert sum(flow.skew_modes) == count  # between slip walls, those that run along them


@pytest.mark.parametrize("name", ["exp1-forced", "exp2-cavity", "cavity-3d", "quickstart", "torus"])
def test_the_examples_keep_the_skew_form(name):
    assert not _noise_was_wrong(load(JOBS / f"{name}.toml"))
