"""Torques, against exact flows and the balance of angular momentum."""

import numpy as np
import pytest

import ergoflow
from geometries import job_on, meshed
from support import load, quick, solve, write_job

RING = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0.1, 0, 0, 0.4};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Mesh.MeshSizeMin = 0.35;
Physical Surface("fluid") = {3}; Physical Curve("inner") = {2}; Physical Curve("outer") = {1};
"""


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split", "implicit-euler"])
def test_the_torques_on_all_walls_balance_the_angular_momentum(scheme, stepper):
    """A rotation has no strain, so only the walls and the noise change ∫ r × u."""
    meshed(RING)
    changes = {"fluid__p": 3, "boundary__inner": ["-y", "x - 0.1"], "time__step": 2**-4}
    changes |= {"flow__additive_noise": [["y", "x*y"]], "ensemble__samples": 2}
    changes["observe__torques"] = {"outer": [0.3, 2], "inner": [0.3, 2]}
    changes["observe__integrals"] = {
        "spin": "(x - 0.3) * v - (y - 2) * u",
        "kick": "(x - 0.3) * x*y - (y - 2) * y",
    }
    changes |= {"time__scheme": scheme, "solver__stepper": stepper, "solver__tolerance": 1e-11}
    case = solve(job_on(**changes))

    kicks = case["paths/kick"][:, 1:] * case["paths/wiener_increment"][..., 0]
    lost = (kicks - np.diff(case["paths/spin"])) / case["@step"]
    np.testing.assert_allclose(case["paths/boundary_torque"].sum(axis=2), lost, atol=1e-8)
    assert np.abs(lost).min() > 1e-3


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_sheared_layer_under_gravity_has_its_exact_torque(dimension):
    """With μ = ½, the fluid pulls the lid by (−½, −3/2), at its centre. The sides are periodic."""
    rest = [0] * (dimension - 2)
    changes = {"mesh__cells": [2] * dimension, "mesh__periodic": ["x", "z"][: dimension - 1]}
    changes |= {"fluid__p": 2, "flow__initial": ["y", 0, *rest], "boundary__top": [1, 0, *rest]}
    changes |= {"flow__force": [0, -3, *rest], "flow__noise": None, "ensemble__samples": 1}
    pivot = np.array([2.0, -1, 4][:dimension])
    changes |= {"observe__probes": None, "observe__forces": "top", "time__step": 2**-3}
    solve(**changes, observe__torques={"top": pivot.tolist()})

    (case,) = ergoflow.open_results("results.h5")["cases"].children.values()
    torque = case["time_averages/stationary/boundary_torque"].sel(torque_side="top")[0]
    exact = np.cross(np.array([0.5, 1, 0.5]) - [2, -1, 4], [-0.5, -1.5, 0])
    np.testing.assert_allclose(torque, exact if dimension == 3 else exact[2], atol=1e-8)
    force = case["time_averages/stationary/boundary_force"].sel(side="top")[0]
    np.testing.assert_allclose(force, [-0.5, -1.5, *rest], atol=1e-8)
    names = set(ergoflow.estimates("results.h5")["quantity"])
    assert ("boundary_torque[top,2]" if dimension == 3 else "boundary_torque[top]") in names


def test_the_pivots_belong_to_the_run_and_their_order_does_not():
    brief = {"fluid__p": 2, "ensemble__samples": 1, "time__step": 2**-3}
    solve(**brief, observe__torques={"top": [0, 0], "left": [0, 0]})
    again = load(**brief, observe__torques={"left": [0, 0], "top": [0, 0]})
    assert ergoflow.run(again, "results.h5").complete
    with pytest.raises(ValueError, match=r"observe.torques.top: it is \[0.0, 1.0\] here"):
        ergoflow.run(load(**brief, observe__torques={"left": [0, 0], "top": [0, 1]}), "results.h5")


@pytest.mark.parametrize(
    ("torques", "message"),
    [
        ({"lid": [0, 0]}, "observe.torques: 'lid': the mesh has no such side"),
        ({"top": [0, 0, 0]}, "observe.torques.top: 3 components"),
        (["top"], "observe.torques: expected each side with a point, as in {top = [0, 0]}"),
    ],
)
def test_faults_are_named(torques, message):
    assert message in quick("check", write_job(observe__torques=torques), status=2)


def test_an_integral_may_have_the_name_of_the_torque_unless_that_is_recorded():
    integrals = {"boundary_torque": "u", "torque_side": "v"}
    quick("check", write_job(observe__integrals=integrals))
    job = write_job(observe__integrals=integrals, observe__torques={"top": [0, 0]})
    assert "the results use this name" in quick("check", job, status=2)
