"""Small jobs from the whole schema: each must run, and give the same in every way."""

import os

import numpy as np
import pytest

import ergoflow
from ergoflow.errors import InputError
from support import cases, command, in_attempts, load, solve, stopping_after

# Each element, law and dimension takes a compilation. Every fifth job is in 3D.
JOBS = int(os.environ.get("ERGOFLOW_TEST_JOBS", 4))


def choices(dimension):
    """For each key, the values to draw from. None leaves it out."""

    def vector(*components):
        return [*components, "0.1*x"][:dimension]

    swirl, middle = vector("0.5 - y", "x - 0.5"), [0.5] * dimension
    lid = ["4*x*(1 - x)", 0, 0][:dimension]
    return {
        "mesh__cells": [[3, 4] if dimension == 2 else [2, 2, 2]],
        "mesh__element": ["taylor-hood", "mini", "scott-vogelius", "crouzeix-raviart"],
        "mesh__periodic": [None, None, ["x"]],
        "fluid": [{"p": 3}, {"p": 2}, {"p": 1.5, "convection": True}, {"law": "1 + shear"}],
        "flow__initial": [None, swirl],
        "flow__force": [vector("sin(6*y)", "x"), vector("cos(9*t)", "x")],
        "flow__noise": [None, [swirl], [swirl, vector("sin(pi*y)", 0)]],
        "flow__kraichnan": [None, None, {"wavenumbers": [1, 1], "slope": 1, "diffusivity": 0.01}],
        "flow__additive_noise": [None, [vector("y", 0)]],
        "flow__multiplicative_noise": [None, ["x"]],
        "boundary": [
            {},
            {"top": lid},
            {"top": [f"tanh(9*t) * {lid[0]}", *lid[1:]]},
            {"top": ["free", 0, "free"][:dimension]},
            {"left": ["y*(1 - y)", *lid[1:]], "right": "outflow"},
            {"left": {"pressure": "beat(t % 0.1)"}, "right": {"pressure": "y"}},
        ],
        "flow__leaky_corners": [None, True],
        "time__scheme": ["auto", "crank-nicolson", "split", "implicit-euler"],
        "time__damped_start": [None, False, True],
        "time__step": [2**-5, [2**-5, 2**-6]],
        "ensemble__keep_states": [False, True],
        "observe__probes": [[middle]],
        "observe__probe_pressure": [False, True],
        "observe__every": [1, 2],
        "observe__convergence": [False, False, True],
        "observe__forces": [None, ["top"]],
        "observe__integrals": [None, {"work": "pressure * u"}],
        "observe__second_start": [None, vector("y", 0)],
        "observe__separations": [None, [0.3]],
        "observe__particles": [None, {"count": 8}, {"count": 8, "with_noise": True}],
        "tables__beat": [[[0, 1], [0.04, 3], [0.1, 1]]],
        "observe__torques": [None, {"top": middle}],
        "flow__ito_noise": [None, [vector("sqrt(1 + u**2) * sin(pi*x)", "t * v")]],
        "flow__random_force": [None, None, {"wavenumbers": [1, 1], "power": 0.1}],
        "fluid__drag": [None, 0.5, "1 + x"],
        "observe__exact": [None, vector("t * y", "x")],
        "observe__spectrum": [False, False, False, True],
        "W in": [None, "force", "observers", "boundary"],
    }


def drawn_job(seed):
    random = np.random.default_rng(seed)
    dimension = 3 if seed % 5 == 4 else 2
    drawn = {
        key: values[random.integers(len(values))] for key, values in choices(dimension).items()
    }
    if place := drawn.pop("W in"):
        drawn["flow__additive_noise"] = choices(dimension)["flow__additive_noise"][-1]
        if place == "force":
            drawn["flow__force"] = [f"(1 + W[0]) * {f} + sin(x*W[0])" for f in drawn["flow__force"]]
        elif place == "observers":
            drawn["observe__exact"] = ["W[0] * y"] * dimension
            drawn["observe__integrals"] = {"work": "t * W[0] * u"}
        else:
            drawn["boundary"] = {"top": ["W[0] * x*(1 - x)", 0, 0][:dimension]}
    # These choices contradict each other.
    if drawn["mesh__element"] in ("mini", "crouzeix-raviart") and dimension == 3:
        drawn["flow__random_force"] = None  # its waves would have two nodes
    if drawn["observe__spectrum"]:
        drawn |= {"mesh__periodic": True, "boundary": {}}
        drawn |= {"observe__forces": None, "observe__torques": None}
    if drawn["observe__convergence"]:
        drawn["time__step"] = [2**-5, 2**-6]
    if "left" in drawn["boundary"]:
        drawn["mesh__periodic"] = None
    tables = {"fluid__p": None, "boundary__top": None}
    for table in ("fluid", "boundary"):
        tables |= {f"{table}__{key}": value for key, value in drawn.pop(table).items()}
    short = {"time__end": 2**-3, "time__burn_in": 2**-4, "ensemble__samples": 2}
    return drawn | tables | short | {"solver__tolerance": 1e-10}


def assert_close(path, reference):
    found = cases(path)
    for case, arrays in cases(reference).items():
        for name, expected in arrays.items():
            if name.startswith(("paths/", "errors/")) and "@" not in name:
                slack = 1e-6 * np.abs(np.nan_to_num(expected)).max(initial=1e-6)
                np.testing.assert_allclose(found[case][name], expected, 0, slack, err_msg=name)


def test_no_job_of_many_more_is_refused():
    for seed in range(40):
        load(**drawn_job(seed), solver__stepper="auto")


@pytest.mark.parametrize("seed", range(JOBS))
@pytest.mark.slow
def test_a_job_runs_alike_on_a_group_on_both_steppers_and_in_attempts(seed):
    changes = drawn_job(seed)
    solve(output="snes.h5", **changes)

    with stopping_after(3):
        assert not ergoflow.run(load(**changes), "group.h5").complete
    command("run", "job.toml", "-o", "group.h5", "-n", 2, "--ranks-per-trajectory", 2)
    assert_close("group.h5", "snes.h5")

    # The batched stepper lacks one element and W in boundary data. "auto" must then take the other.
    stepper = "auto" if seed % 2 else "batched"
    if changes["mesh__element"] == "crouzeix-raviart" or "W[" in str(changes["boundary__top"]):
        with pytest.raises(InputError, match=r"job\.toml: \w+\.\w+: .*batched"):
            load(**changes, solver__stepper="batched")
        stepper = "auto"
    assert in_attempts(load(**changes, solver__stepper=stepper), "attempts.h5", 3) > 1
    assert_close("attempts.h5", "snes.h5")
