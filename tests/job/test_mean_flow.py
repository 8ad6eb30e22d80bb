"""A mean flow that no wall resists is found from the job's formulas."""

import pytest

import accurate
from accurate import WAVE, scales
from ergoflow.job.mean_flow import MeanFlow
from ergoflow.mesh.simplicial import Mesh
from support import load


def pressures(left, right):
    return {"boundary__left": {"pressure": left}, "boundary__right": {"pressure": right}}


SLIP = {"mesh__periodic": ["x"], "boundary__top": ["free", 0], "boundary__bottom": ["free", 0]}
OPEN = SLIP | {"mesh__periodic": None, "boundary__left": "outflow", "boundary__right": "outflow"}
LASTING = [
    {"flow__force": [f"1e-4 + {WAVE}", 0]},
    {"flow__force": [f"1e-2 * (1 + sin(t) / 2) + {WAVE}", 0]},
    {"flow__force": [f"1e-2 * sin(W[0]) + {WAVE}", 0]},
    {"flow__additive_noise": [[0, "1e-3 + sin(2*pi*x)"]]},
    {"flow__multiplicative_noise": [f"0.01 * {WAVE}"]},
    {"flow__ito_noise": [["u**2", 0]]},
    {"flow__ito_noise": [[f"u * {WAVE}", 0]]},
    SLIP | {"flow__force": [f"1e-2 + {WAVE}", 0], "fluid__convection": True},
    OPEN | pressures(1e-2, 0),
]
PASSING = [
    {"flow__force": [f"1e-2 * sin(t) + {WAVE}", 0]},
    {"flow__force": [f"1 / (1 + t**2) + {WAVE}", 0]},
    {"flow__initial": [0, "1e-2 + sin(2*pi*x)"]},
    OPEN | {"flow__force": [1, 0], "fluid__convection": True},
]
NONE = [
    {},
    {"flow__multiplicative_noise": 0.01},
    {"flow__ito_noise": [[f"{WAVE} + 0.1 * u", "0.1 * v"]]},
    {"flow__force": ["abs(y - 0.3) - 0.29", 0]},
    SLIP | {"fluid__convection": True, "flow__force": [WAVE, 1]},
    {"mesh__periodic": ["x"], "flow__force": [1, 0]},
    OPEN | {"flow__force": [2, 0]} | pressures(0, 2),
]


def mean_flow(**changes):
    job = load(accurate.write(**changes))
    return MeanFlow(job.settings, job.settings.cases[0], job.grid(0).mesh)


@pytest.mark.parametrize("changes", [*LASTING, *PASSING, *NONE])
def test_only_a_lasting_drive_rules_out_a_stationary_state(changes):
    assert bool(mean_flow(**changes).unresisted) == (changes in LASTING)


@pytest.mark.parametrize("changes", [*LASTING, *PASSING, *NONE])
def test_a_run_waits_for_the_drag_if_anything_moves_the_mean_flow(changes):
    found = scales(**changes, fluid__drag=0.01).relaxation_time
    assert found < 10 if changes in NONE else found == pytest.approx(100, rel=0.05)
    assert not mean_flow(**changes, fluid__drag=0.01).unresisted


def test_an_uneven_drag_moves_the_mean_flow_and_one_that_vanishes_is_none():
    assert mean_flow(fluid__drag=f"0.01 + 0.001 * {WAVE}").relaxation_time == pytest.approx(100)
    assert mean_flow(fluid__drag="0 * y", flow__force=[1, 0]).unresisted == [("flow.force", "x")]


def test_an_old_runs_mesh_that_has_lost_its_sides_counts_as_closed():
    job = load(accurate.write(**SLIP, flow__force=[1, 0]))
    bare = Mesh(job.domain.points, job.domain.cells)
    assert not MeanFlow(job.settings, job.settings.cases[0], bare).unresisted
