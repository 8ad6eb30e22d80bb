"""The limits of real runs hold the exact ones, and are refused where there is none."""

import math

import pytest

import ergoflow
from ergoflow.report.words import plus_minus
from reports import table, visible_text
from support import EXPERIMENTS, quick, reference, results_of, solve

STEADY = {
    "fluid__p": 2,
    "flow__noise": None,
    "mesh__refinements": [0, 1, 2],
    "time__step": [2**-7, 2**-8, 2**-9],
    "time__end": 1,
    "time__burn_in": 0.75,
    "ensemble__samples": [[1, 1, 1], [1, 1, 0], [1, 1, 0]],
    "observe__probes": None,
    "solver__stepper": "batched",
}


def limits():
    return ergoflow.limits("results.h5").set_index("quantity")


def test_bounds_hold_the_exact_limit_in_the_step():
    window = {"time__step": [2**-8, 2**-9, 2**-10], "time__end": 0.375, "time__burn_in": 0.125}
    changes = {"mesh__cells": [6, 6], "fluid__p": 2, "time__scheme": "split", **window}
    solve(EXPERIMENTS[2], **changes, ensemble__samples=32)
    exact = next(r for r in reference("limits.json")["limit"] if r["flow"] == "exp2")
    for name in ("kinetic_energy", "dissipation"):
        row = limits().loc[name]
        assert abs(row.limit - exact[name]) < row.bound < 0.05 * exact[name]
        assert math.isnan(row.mesh_error) and "not measured" in row.remark


def test_a_manufactured_flow_gets_its_exact_means_from_three_meshes():
    force = [
        "pi**2 * sin(2*pi*y) * (1 - 2*cos(2*pi*x))",
        "-pi**2 * sin(2*pi*x) * (1 - 2*cos(2*pi*y))",
    ]
    finest = solve(**STEADY, flow__force=force, boundary__top=None)["p2_refinements2_n256"]
    status = quick("status", "results.h5")
    quick("report", "results.h5", "--only", "dissipation")
    for name, exact in (("kinetic_energy", 3 / 16), ("dissipation", math.pi**2)):
        row, sampled = limits().loc[name], finest[f"time_averages/stationary/{name}"][0]
        assert abs(row.limit - exact) < row.bound < 0.003 * exact
        assert abs(row.limit - exact) < abs(sampled - exact) / 3
        assert (row.sampling_error, row.remark) == (0, "")
        assert plus_minus(row.limit, row.bound) in status
    assert float(table("limits")[0]["bound"]) == row.bound
    assert visible_text().index(plus_minus(row.limit, row.bound)) < visible_text().index(
        "The method"
    )


@pytest.mark.slow
def test_the_cavity_has_no_limit_of_its_dissipation_and_a_leaking_one_none_at_all():
    cavity = STEADY | {"flow__force": None, "flow__initial": None}
    solve(**cavity, flow__leaky_corners=True)
    assert limits().limit.isna().all()
    assert "leaky_corners=false" in limits().remark["kinetic_energy"]
    assert "stress is infinite" in limits().remark["dissipation"]  # Closing the leak is no cure.
    solve(**cavity)
    energy, dissipation = (limits().loc[name] for name in ("kinetic_energy", "dissipation"))
    assert energy.bound < 0.01 * energy.limit
    assert dissipation[["limit", "mesh_error", "bound"]].isna().all()
    assert "No limit in the mesh size: the stress is infinite" in dissipation.remark


@pytest.mark.parametrize(("lid", "leaks"), [("1", True), ("0.001", True), ("sin(pi*x)", False)])
def test_a_leak_is_known_from_the_boundary_data_however_small(lid, leaks):
    brief = {"time__step": 2**-3, "time__burn_in": 0.875, "ensemble__samples": 1}
    brief |= {"mesh__refinements": [0, 1], "flow__leaky_corners": True}
    solve(**STEADY | brief, boundary__top=[lid, "0"])
    run = results_of()
    assert bool(run.leaking) == leaks
