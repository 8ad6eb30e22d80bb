"""Flows that the batched solver takes without factorising each step.

They are Newtonian flow with convection, and the split step of a mildly thinning fluid.
"""

import numpy as np
import pytest

import ergoflow
from support import SHEAR, SWIRL, assert_same, cases, in_attempts, load, solve

ADDITIVE = [["sin(2*pi*y)", "0"], ["0", "cos(2*pi*x)"]]
NEWTONIAN = {"fluid__p": 2, "fluid__viscosity": 0.01, "fluid__convection": True}
NEWTONIAN |= {"flow__noise": None, "flow__additive_noise": ADDITIVE, "solver__stepper": "batched"}
NEWTONIAN |= {"time__step": 2**-5, "time__end": 0.25, "time__burn_in": 0, "ensemble__samples": 2}
TORUS = {"mesh__periodic": True, "boundary__top": None, "flow__force": None}
TORUS |= {"flow__initial": ["sin(2*pi*y)", "cos(2*pi*x) + sin(4*pi*x)"]}
SPACE = {"mesh__cells": [2, 2, 2], "flow__initial": [*SWIRL, "x*y"], "observe__probes": None}
SPACE |= {"flow__additive_noise": [[*SHEAR, "x"]], "flow__force": None, "boundary__top": None}
# Fluid leaves through one half of the right side, and comes back through the other.
BACKFLOW = {"flow__initial": ["4*x*(1 - 2*y)", "-4*y*(1 - y)"], "boundary__right": "outflow"}
BACKFLOW |= {"flow__force": None, "boundary__top": None, "time__step": 2**-6, "time__end": 2**-4}
FLOWS = {
    "torus": TORUS,
    "from-rest": {"flow__initial": None, "boundary__top": ["sin(8*t) * 4*x*(1 - x)", "0"]},
    "slip-and-drag": {"boundary__bottom": ["free", 0], "fluid__drag": "20*x"},
    "backflow": BACKFLOW,
    "split": {"flow__noise": [SWIRL], "time__scheme": "split"},
    "implicit-euler": {"time__scheme": "implicit-euler", "time__step": 2**-6},
    "scott-vogelius": TORUS | {"mesh__element": "scott-vogelius", "time__step": 2**-6},
    "three-dimensions": SPACE,
}
SLOW = ("scott-vogelius", "three-dimensions")  # each compiles kernels of its own
# The noise drives some samples to a Courant number at which they factorise, and not others.
MIXED = NEWTONIAN | TORUS | {"flow__additive_noise": [["7 * sin(2*pi*y)", "0"]]}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FLOWS]
)
def test_a_step_that_resolves_the_flow_is_not_factorised(name):
    changes = NEWTONIAN | FLOWS[name] | {"solver__tolerance": 1e-10}
    case = solve(**changes)
    solve(output="snes.h5", **changes | {"solver__stepper": "snes"})

    assert case["@factorisations"] == case["@retried_steps"] == 0
    # Each of Newton's iterations gains three digits, if it has the whole derivative.
    assert case["@iterations"] <= 5.5 * case["paths/dissipation"].size
    assert_same("results.h5", "snes.h5", tolerance=1e-8)


def test_a_step_that_is_too_long_is_factorised():
    changes = NEWTONIAN | TORUS | {"time__step": 0.25, "time__end": 0.5, "solver__tolerance": 1e-10}
    case = solve(**changes)
    solve(output="snes.h5", **changes | {"solver__stepper": "snes"})

    assert case["@factorisations"] >= case["paths/dissipation"].size
    assert case["@retried_steps"] == 0
    assert_same("results.h5", "snes.h5", tolerance=1e-8)


def test_the_error_of_a_step_is_within_the_tolerance_and_a_loose_one_saves_work():
    changes = NEWTONIAN | TORUS | {"time__end": 2**-5, "ensemble__samples": 1}
    runs = {each: solve(**changes, solver__tolerance=each) for each in (1e-3, 1e-6, 1e-13)}
    ends = {each: case["fields/snapshots/velocity/mean"][-1] for each, case in runs.items()}

    for tolerance in (1e-3, 1e-6):
        error = np.linalg.norm(ends[tolerance] - ends[1e-13])
        assert error < tolerance * np.linalg.norm(ends[1e-13])
    assert runs[1e-3]["@iterations"] < runs[1e-13]["@iterations"]
    assert not any(case["@factorisations"] for case in runs.values())


@pytest.mark.slow
def test_the_bits_survive_restarts_other_blocks_and_lengthening():
    whole = solve(**MIXED | {"ensemble__samples": 7})
    assert 0 < whole["@factorisations"] < whole["paths/dissipation"].size / 2

    assert in_attempts(load(**MIXED | {"ensemble__samples": 7}), "stopped.h5", steps=3) > 3
    assert_same("stopped.h5", "results.h5")

    for samples, end in ((1, 5 / 32), (3, 5 / 32), (3, 0.25), (7, 0.25)):
        grown = MIXED | {"ensemble__samples": samples, "time__end": end}
        assert ergoflow.run(load(**grown), "grown.h5").complete
    assert_same("grown.h5", "results.h5", summed_anew=True)


@pytest.mark.slow
def test_narrow_kernels_give_the_same_bits(monkeypatch):
    solve(**MIXED | {"ensemble__samples": 4})
    monkeypatch.setattr("ergoflow.solvers.batched.solver.LARGE_FACTORS", 0)
    solve(output="narrow.h5", **MIXED | {"ensemble__samples": 4})
    assert all(case["@factorisations"] for case in cases("narrow.h5").values())
    assert_same("narrow.h5", "results.h5")


THINNING = {"mesh__cells": [6, 6], "mesh__degree": 3, "fluid__p": 1.5, "flow__noise": [SWIRL]}
THINNING |= {"time__scheme": "split", "time__step": 2**-8, "time__end": 2**-8, "time__burn_in": 0}
THINNING |= {"solver__stepper": "batched", "solver__tolerance": 1e-5, "ensemble__samples": 1}


@pytest.mark.parametrize(
    ("changes", "is_factorised"),
    [({}, False), ({"fluid__kappa": 0, "flow__initial": None}, True)],
    ids=["even", "uneven"],
)
@pytest.mark.slow
def test_a_thinning_fluids_split_step_is_within_the_tolerance(changes, is_factorised):
    case = solve(**THINNING | changes)
    exact = solve(**THINNING | changes | {"solver__stepper": "snes", "solver__tolerance": 1e-11})

    assert bool(case["@factorisations"]) == is_factorised
    end, exact_end = (each["fields/snapshots/velocity/mean"][-1] for each in (case, exact))
    assert np.linalg.norm(end - exact_end) < 1e-5 * np.linalg.norm(exact_end)


def test_a_thinning_fluid_at_rest_stays_at_rest():
    case = solve(**THINNING, flow__initial=None, flow__force=None, boundary__top=None)
    assert not case["paths/kinetic_energy"].any()


@pytest.mark.slow
def test_a_thinning_fluids_bits_survive_restarts_and_other_blocks():
    longer = THINNING | {"time__end": 2**-5, "ensemble__samples": 7}
    solve(**longer)
    for samples, end in ((1, 2**-6), (3, 2**-6), (7, 2**-5)):
        grown = longer | {"ensemble__samples": samples, "time__end": end}
        assert ergoflow.run(load(**grown), "grown.h5").complete
    assert_same("grown.h5", "results.h5", summed_anew=True)
