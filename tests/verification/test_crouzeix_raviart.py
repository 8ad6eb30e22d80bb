"""The nonconforming element and its penalty. test_orders.py has its order in the plane."""

import json
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import fields
from ergoflow.mesh.elements import ELEMENTS
from support import (
    ERGOFLOW,
    SWIRL,
    assert_same,
    energy_balance,
    load,
    quick,
    shell,
    solve,
    write_job,
)

ELEMENT = {"mesh__element": "crouzeix-raviart"}
SHORT = {"time__end": 4 / 64, "time__burn_in": 0, "ensemble__samples": 2}
CALM = dict.fromkeys(["flow__force", "flow__noise", "flow__initial"]) | {"ensemble__samples": 1}
# The midpoint of one endless step solves the steady equations.
STEADY = CALM | {"time__step": 1e6, "time__end": 1e6, "time__burn_in": 0}


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_the_energy_identity_counts_the_penalty(scheme):
    changes = (
        ELEMENT | SHORT | {"flow__force": None, "boundary__top": None, "fluid__p": [1.5, 2, 3]}
    )
    changes |= {"time__scheme": scheme, "fluid__convection": scheme == "split"}
    for case in solve(**changes, solver__tolerance=1e-11, mesh__periodic="x").values():
        energy = case["paths/kinetic_energy"]
        np.testing.assert_allclose(energy_balance(case), energy[0, 0], rtol=1e-9)
        assert np.ptp(energy[:, -1]) > 1e-4 * energy[0, -1]
        assert case["@retried_steps"] == 0


def test_the_cavity_tends_to_that_of_taylor_and_hood():
    walls = {f"boundary__{side}": [0, 0] for side in ("left", "right", "bottom")}

    def energy(cells, **changes):
        case = solve(**STEADY | walls | changes, fluid__p=2, mesh__cells=[cells, cells])
        return case["paths/midpoint_energy"].item()

    conforming = energy(32)
    errors = [abs(energy(cells, **ELEMENT) / conforming - 1) for cells in (8, 16, 32)]
    assert errors[0] > 2.5 * errors[1] > 2.5**2 * errors[2]
    assert errors[2] < 0.004


@pytest.mark.parametrize("p", [2, 3])
def test_a_linear_flow_that_grows_in_time_is_exact(p):
    field = ["t*(x + 2*y)", "t*(3*x - y)"]
    changes = CALM | ELEMENT | SHORT | {"flow__force": ["x + 2*y", "3*x - y"], "fluid__p": p}
    changes |= {f"boundary__{side}": field for side in ("left", "right", "bottom", "top")}
    case = solve(**changes | {"ensemble__samples": 1}, solver__tolerance=1e-12)
    exact = load("job.toml").grid(0).velocity_nodes.points @ [[1, 3], [2, -1]] / 16
    np.testing.assert_allclose(case["fields/snapshots/velocity/mean"][-1], exact, atol=1e-10)


def test_the_walls_of_a_channel_take_its_force_and_one_that_slips_takes_none():
    changes = STEADY | ELEMENT | {"mesh__periodic": "x", "flow__force": [3, 0], "fluid__p": 2}
    changes |= {"boundary__top": None, "boundary__bottom": ["free", 0], "mesh__cells": [4, 16]}
    case = solve(**changes, observe__forces=["top", "bottom"])
    np.testing.assert_allclose(case["paths/boundary_force"][0, 0, :, 0], [3, 0], atol=1e-4)
    # u = 3 (1 − y²)
    assert case["paths/midpoint_energy"].item() == pytest.approx(2.4, rel=0.01)


@pytest.mark.slow
def test_two_ranks_give_the_same_with_every_observer():
    changes = ELEMENT | SHORT | {"mesh__periodic": "x", "observe__second_start": SWIRL[::-1]}
    changes |= {"observe__separations": 0.2, "observe__forces": "top", "ensemble__samples": 1}
    solve(**changes, observe__particles={"count": 20, "with_noise": True})
    shell("mpiexec", "-n", 2, *ERGOFLOW, "run", "job.toml", "--ranks-per-trajectory", 2)
    assert_same("job.h5", "results.h5", tolerance=1e-6)
    quick("export", "job.h5", "--vtk", "fields")


@pytest.mark.slow
def test_the_penalty_keeps_korns_constant_bounded():
    def korn(cells):
        job = write_job(**ELEMENT, mesh__cells=[cells, cells])
        return json.loads(quick("constants", job, "--json"))["korn"]

    assert korn(12) == pytest.approx(korn(6), rel=0.05)
    weak = replace(ELEMENTS["crouzeix-raviart"](2, 1), penalty=1e-4)
    with mock.patch.dict(ELEMENTS, {"crouzeix-raviart": lambda *_: weak}):
        assert korn(12) > 1.8 * korn(6)


def test_the_batched_stepper_declines_it():
    said = quick("check", write_job(**ELEMENT, solver__stepper="batched"), status=2)
    assert "mesh.element" in said
    assert '"snes"' in said


@pytest.mark.slow
def test_in_three_dimensions_it_has_order_two():
    flow = ["sin(y + z)", "cos(x - z)", "x*y*y"]
    # For μ = ½, without pressure.
    changes = STEADY | ELEMENT | {"flow__force": [*flow[:2], "-x"], "flow__initial": flow}
    sides = "left", "right", "bottom", "top", "front", "back"
    changes |= {f"boundary__{side}": flow for side in sides} | {"fluid__p": 2}
    errors = []
    for cells in (3, 6):
        case = solve(**changes, mesh__cells=[cells] * 3, observe__probes=None, observe__snapshots=0)
        job, steady = load("job.toml"), case["fields/snapshots/velocity/mean"].mean(axis=0)
        x, y, z = np.moveaxis(fields.points(job), 2, 0)
        gap = fields.values(job, steady) - np.stack([np.sin(y + z), np.cos(x - z), x * y * y], 2)
        errors.append(fields.integral(job, gap**2).sum() ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)
