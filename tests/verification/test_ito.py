"""Itô noise, formulas in W, and errors against an exact solution or the finest mesh."""

import csv
from pathlib import Path

import numpy as np
import pytest

import accurate
import ergoflow
import fields
from ergoflow.analysis import convergence
from ergoflow.job.rounds import Ending
from ergoflow.mesh.locating import Locator
from support import SHEAR, SWIRL, assert_same, cases, in_attempts, load, quick, results_of, solve

BARE = {
    **dict.fromkeys(["flow__initial", "flow__force", "flow__noise", "boundary__top"]),
    "fluid__p": 2,
    "time__burn_in": 0,
    "observe__probes": None,
}
RATE = 0.2  # at which the shear below decays without noise
GEOMETRIC = BARE | {
    "mesh__cells": [2, 24],
    "mesh__periodic": True,
    "fluid__viscosity": RATE / (2 * np.pi**2),
    "flow__initial": ["sin(2*pi*y)", "0"],
    "time__step": [2**-3, 2**-4, 2**-5, 2**-6],
    "time__end": 0.5,
    "ensemble__samples": 384,
    "observe__integrals": {"amplitude": "2 * u * sin(2*pi*y)"},
    "solver__stepper": "batched",
}


def curves(path="results.h5", name="final_l2"):
    run = results_of(path)
    return convergence.curves(run, run.points[0], name)


@pytest.mark.parametrize(
    ("noise", "correction", "order"),
    [
        ({"flow__ito_noise": [["u", "v"]], "mesh__cells": [2, 6]}, 0.5, 0.5),
        pytest.param({"flow__multiplicative_noise": 1}, 0, 1, marks=pytest.mark.slow),
    ],
    ids=["Itô", "Stratonovich"],
)
def test_geometric_brownian_motion_has_the_mean_and_the_order_of_its_calculus(
    noise, correction, order
):
    exact = [f"exp(W[0] - {RATE + correction} * t) * sin(2*pi*y)", "0"]
    finest = solve(**GEOMETRIC | noise, observe__exact=exact)["p2_n32"]
    mean, variance = (finest[f"moments/amplitude/{name}"][-1] for name in ("mean", "variance"))
    error = np.sqrt(variance / GEOMETRIC["ensemble__samples"])
    ours, other = (np.exp((0.5 - c - RATE) * 0.5) for c in (correction, 0.5 - correction))
    assert abs(mean - ours) < 3 * error < abs(mean - other)
    fitted = curves()["τ"].decay.order
    assert abs(fitted.value - order) < 3 * fitted.error < 0.25


def manufactured(U, minus_laplacian):
    """The Stokes flow (1 + W) eᵗ U, where the noise, the force and the sides all move with it."""
    exact = [f"(1 + W[0]) * exp(t) * ({component})" for component in U]
    pairs = zip(U, minus_laplacian, strict=True)
    return BARE | {
        "mesh__cells": [2, 2],
        "flow__initial": U,
        "flow__force": [f"(1 + W[0]) * exp(t) * ({u} + ({f}) / 2)" for u, f in pairs],
        "flow__ito_noise": [[f"exp(t) * ({component})" for component in U]],
        **{f"boundary__{side}": exact for side in ("left", "right", "bottom", "top")},
        "observe__exact": exact,
        "solver__stepper": "auto",
    }


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["crank-nicolson", "implicit-euler"])
def test_a_flow_whose_data_move_with_w_has_order_one_in_the_step(scheme):
    """The elements hold this U exactly. It is no gradient, which the pressure would take up."""
    flow = manufactured(["y**2", "x**2"], [-2, -2])
    flow |= {
        "fluid__viscosity": 0.02,
        "flow__force": [f.replace("/ 2", "/ 100") for f in flow["flow__force"]],
    }
    steps = [2**-3, 2**-4, 2**-5, 2**-6]
    solve(**flow, time__step=steps, time__end=0.5, time__scheme=scheme, ensemble__samples=8)
    for name in ("final_l2", "max_l2"):
        assert curves(name=name)["τ"].decay.order.value == pytest.approx(1, abs=0.15)


def test_a_flow_whose_data_move_with_w_has_the_orders_of_its_element():
    flow = manufactured(["sin(3*y)", "cos(3*x)"], ["9*sin(3*y)", "9*cos(3*x)"])
    times = {"time__step": 2**-9, "time__end": 2**-7}
    solve(**flow, **times, mesh__refinements=[0, 1, 2], ensemble__samples=2)
    assert curves()["h"].decay.order.value == pytest.approx(3, abs=0.2)
    assert curves(name="natural")["h"].decay.order.value == pytest.approx(2, abs=0.2)


def test_exact_errors_are_the_norms_that_they_name():
    """The fluid stays at rest, so each error is a norm of the formula."""
    exact, steps = ["W[0] * y**2", "0"], 16
    case = solve(**BARE, flow__additive_noise=[[0, 0]], observe__exact=exact)
    W = np.pad(case["paths/wiener_increment"][..., 0].cumsum(axis=1), [(0, 0), (1, 0)])
    midpoints = (W[:, 1:] + W[:, :-1]) / 2
    expected = {
        "final_l2": np.abs(W[:, steps]) / 5**0.5,
        "max_l2": np.abs(W).max(axis=1) / 5**0.5,
        "natural": np.sqrt((midpoints**2).sum(axis=1) / 64 * 2 / 3),  # |εu|² = 2 W² y²
    }
    for name, values in expected.items():
        np.testing.assert_allclose(case[f"errors/{name}"], values, rtol=1e-8)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "split"])
def test_integrals_see_the_time_and_the_path(scheme):
    integrals = {"W": "W[1] + t", "at_m": "W[0] * t + 0 * pressure"}
    case = solve(fluid__p=2, observe__integrals=integrals, time__scheme=scheme, ensemble__samples=2)
    W = np.pad(case["paths/wiener_increment"].cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    np.testing.assert_allclose(case["paths/W"], W[..., 1] + case["time"], atol=1e-14)
    at_m = (W[:, 1:, 0] + W[:, :-1, 0]) / 2 * case["midpoint_time"]
    np.testing.assert_allclose(case["paths/at_m"], at_m, atol=1e-14)
    np.testing.assert_allclose(case["deterministic/W"], case["time"], atol=1e-14)


@pytest.mark.parametrize(
    "text",
    [
        "sin(2*pi*(x - W[0]) + 1) * cos(y - t/2) - sin(x*t) + cos(0*x + t)",
        "-(1 + u) * (x - t) / (2 + y*v) - x*exp(t) / (1 + W[0]) / (1 + y)",
        "(x + t) * (y + t) * (u + x) * (v + y) * (x + u*t) * (1 + u) * (2 + v) * (W[0] + x)",
        " + ".join(f"W[0] * sin({k}*x)" for k in range(600)),
    ],
    ids=["waves", "quotients", "many products", "a long series"],
)
def test_a_formula_is_the_sum_of_its_sorted_products(text):
    from ergoflow.job.formula import Formula
    from ergoflow.solvers.loads import _sorted_products

    formula = Formula.parse(text, ["x", "y", "t", "u", "v", "W[k]"])
    names = ["x", "y", "t", "u", "v", "W[0]", "factor"]
    at = dict(zip(names, np.random.default_rng(0).uniform(size=(7, 5)), strict=True))
    total = sum(
        rest(at)
        * amplitude({n: at[n] for n in ("t", "W[0]", "factor")})
        * shape({n: at[n] for n in "xy"})
        for rest, shapes in _sorted_products({"factor": [formula]}).items()
        for amplitude, (shape,) in shapes.items()
    )
    np.testing.assert_allclose(total, at["factor"] * formula(at), rtol=1e-11)


def test_a_pressure_in_w_drives_a_channel_as_that_force_does():
    flow = BARE | {"flow__additive_noise": [[0, 0]], "ensemble__samples": 2}
    flow |= {"boundary__right": {"pressure": 0}}
    pushed = solve(**flow, boundary__left={"pressure": "sin(W[0])"})
    forced = solve(**flow | {"flow__force": ["sin(W[0])", 0]}, boundary__left={"pressure": 0})
    energies = pushed["paths/kinetic_energy"], forced["paths/kinetic_energy"]
    np.testing.assert_allclose(*energies, rtol=1e-7)
    assert (energies[0][:, -1] > 0).all()


def test_ito_noise_needs_a_value_only_where_the_flow_goes():
    """A uniform flow u = 5 gains √(u − 1) ΔW in its first step."""
    flow = BARE | {"mesh__cells": [2, 2], "mesh__periodic": True, "flow__initial": [5, 0]}
    case = solve(**flow, flow__ito_noise=[["sqrt(u - 1)", 0]], time__end=2**-6)
    u = 5 + 2 * case["paths/wiener_increment"][:, 0, 0]
    np.testing.assert_allclose(case["paths/kinetic_energy"][:, 1], u**2 / 2)


def test_ito_noise_that_is_not_finite_is_blamed_and_spares_the_noise_free_run(stepper):
    flow = BARE | {"flow__initial": SWIRL, "ensemble__samples": 1, "solver__stepper": stepper}
    job = load(**flow, flow__ito_noise=[["sqrt(u)", 0]], time__end=2**-6)
    with pytest.warns(UserWarning, match="sample 0 is LOST.* a formula in u or W") as caught:
        ergoflow.run(job, "results.h5")
    assert not [warning for warning in caught if "noise-free" in str(warning.message)]


MOVING = {
    "flow__noise": [SWIRL],
    "flow__ito_noise": [["sqrt(1 + u**2) * x", "W[0] * v"]],
    "flow__force": ["10 * W[1] * y", "sin(x + W[0])"],
    "observe__exact": ["W[1] * t", "y"],
    "observe__integrals": {"w": "W[0] * u"},
    "time__scheme": "split",
    "ensemble__samples": 3,
    "solver__stepper": "batched",
}


@pytest.mark.slow
def test_restarts_longer_runs_and_legs_keep_the_bits_of_w(monkeypatch):
    from ergoflow.ensemble import brownian

    whole = solve(**MOVING)
    monkeypatch.setattr(brownian, "steps_per_draw", lambda *_: 3)
    short = {"time__end": 0.125, "time__burn_in": 0, "ensemble__keep_states": True}
    assert in_attempts(load(**MOVING | short), "first.h5", 5) > 1
    leg = solve(**MOVING, flow__initial={"results": "first.h5"}, output="leg.h5")
    np.testing.assert_array_equal(leg["paths/w"], whole["paths/w"][:, 8:])
    ergoflow.run(load(**MOVING, ensemble__keep_states=True), "first.h5")
    assert_same("first.h5", "results.h5", lacking=("states/",))


def test_data_that_wander_with_w_get_no_limit_however_slowly_they_do():
    """The energy grows by a millionth in the run, which no test of its drift could see."""
    record = accurate.run(flow__force=[f"(1 + W[0] / 1e6) * {accurate.WAVE}", 0])
    assert (record.ending, len(record.rounds)) == (Ending.NO_LIMIT, 1)
    assert "wander" in ergoflow.limits("shear.h5").remark[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "energy"),
    [
        ({"flow__ito_noise": [["u / 2", "v / 2"]], "flow__additive_noise": None}, 2 / 7),
        ({"flow__force": ["sin(2*pi*y + W[0])", 0], "flow__additive_noise": [[0, 0]]}, 1 / 6),
    ],
    ids=["Itô", "a random phase"],
)
def test_a_tolerance_is_reached_with_the_exact_mean(changes, energy):
    """The wave's amplitude follows da = (1 − a) dt + a/2 dW, or da = (exp(iW) − a) dt."""
    record = accurate.run(**changes)
    (found,) = record.last_judged.standings
    assert record.ending == Ending.REACHED
    assert abs(found.value - energy) < found.bound


def test_the_error_against_the_finest_mesh_is_the_distance_of_the_last_fields():
    """The run gains its meshes afterwards, and the coarse mesh is not run again for that."""
    changes = {"fluid__p": 2, "mesh__cells": [2, 2], "ensemble__samples": 1}
    changes |= {"flow__noise": [SHEAR], "time__step": [2**-4, 2**-5], "observe__convergence": True}
    assert "mesh_errors/sample" not in solve(**changes)["p2_n8"]
    ergoflow.run(job := load(**changes, mesh__refinements=[0, 1]), "results.h5")
    coarse, fine = (cases("results.h5")[f"p2_refinements{r}_n8"] for r in (0, 1))
    ours, theirs = (case["fields/snapshots/velocity/mean"][-1] for case in (coarse, fine))
    # The meshes are nested, so the coarse field is also one of the fine mesh.
    finer, nodes = load(**changes | {"mesh__cells": [4, 4]}), job.grid(0).velocity_nodes
    cells, places = Locator(job.grid(0).mesh)(finer.grid(0).velocity_nodes.points)
    on_fine = np.einsum("pn,pni->pi", nodes.basis(places), ours[nodes.cells[cells]])
    square = fields.squared_norm(finer, on_fine - theirs)
    assert coarse["mesh_errors/final_l2"] == pytest.approx([np.sqrt(square)], rel=1e-9)
    assert "mesh_errors/sample" not in fine


@pytest.mark.slow
def test_one_figure_and_table_have_the_study_of_several_runs():
    flow = manufactured(["y**2", "x**2"], [-2, -2]) | {"ensemble__samples": 2}
    flow |= {"time__step": [2**-3, 2**-4], "mesh__refinements": [0, 1]}
    runs = {"Crank–Nicolson": "crank-nicolson", "implicit Euler": "implicit-euler"}
    results = {k: solve(**flow, time__scheme=s, output=f"{s}.h5") for k, s in runs.items()}
    quick("report", *(f"{scheme}.h5" for scheme in runs.values()), "--only", "velocity")
    with Path("report/comparison/tables/convergence.csv").open(encoding="utf-8") as file:
        rows = {(r["run"], r["against"], r["step"], r["h"][:4]): r for r in csv.DictReader(file)}
    assert len(rows) == 8
    for run, by_case in results.items():
        rms = {n: np.sqrt(np.mean(case["errors/final_l2"] ** 2)) for n, case in by_case.items()}
        finest = rms["p2_refinements1_n4"]
        for against, coarser in (("τ", "p2_refinements1_n2"), ("h", "p2_refinements0_n4")):
            row = rows[run, against, "0.0625", "0.35"]
            assert float(row["error"]) == pytest.approx(finest)
            assert float(row["EOC"]) == pytest.approx(np.log2(rms[coarser] / finest))
    assert r"\begin{tabular}" in Path("report/comparison/tables/convergence.tex").read_text()
    assert "comparison/figures/convergence.pdf" in Path("report/index.html").read_text()
