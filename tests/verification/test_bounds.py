"""Bounds hold the truth or are not given, on flows that once fooled them and on the bank."""

import math

import numpy as np
import pytest
from scipy import stats

import bank
import ergoflow
from bank import problem
from ergoflow.analysis.answers import answers
from ergoflow.analysis.estimates import mean_of
from ergoflow.analysis.extrapolation import NoLimitReason
from ergoflow.job.jumps import Discontinuities
from ergoflow.store.results import ENERGY
from geometries import job_on, meshed
from support import load, needs, quick, results_of

TORUS = {"mesh.periodic": True, "fluid.p": 2, "ensemble.samples": 1}
# The amplitude a of sin 2πy then follows da = (1 − a) dt, and the noise.
SHEAR = TORUS | {
    "mesh.cells": [3, 6],
    "fluid.viscosity": "1 / (2*pi**2)",
    "flow.force": ["sin(2*pi*y)", 0],
    "time.step": [1 / 4, 1 / 8, 1 / 16],
    "time.end": 24,
    "ensemble.samples": 32,
}


def limits(job=None, **options):
    if job:
        ergoflow.run(ergoflow.load_job({}, job), "results.h5", overwrite=True)
    return ergoflow.limits("results.h5", **options).set_index("quantity")


def holds(row, truth):
    return abs(row.limit - truth) <= row.bound


@pytest.mark.slow
def test_probes_at_random_points_of_a_smooth_flow():
    """The velocity is the curl of sin²πx sin²πy / π."""
    x, y = points = np.random.default_rng(0).uniform(0.05, 0.95, (2, 35))
    force = [
        "pi**2 * sin(2*pi*y) * (1 - 2*cos(2*pi*x))",
        "-pi**2 * sin(2*pi*x) * (1 - 2*cos(2*pi*y))",
    ]
    job = {
        "mesh.cells": [4, 4],
        "fluid.p": 2,
        "flow.force": force,
        "observe.probes": points.T.tolist(),
    }
    found = limits(job | problem.plan(np.random.default_rng(0), 1, 32, 1)).filter(
        like="probe", axis=0
    )
    u, v = (
        np.sin(np.pi * x) ** 2 * np.sin(2 * np.pi * y),
        -np.sin(2 * np.pi * x) * np.sin(np.pi * y) ** 2,
    )
    assert holds(found, np.column_stack([u, v]).ravel()).sum() >= 67  # of 70
    assert found.bound.median() < 0.005  # The flow's speed is 1.


def test_a_slow_transient_gets_no_limit():
    """The long wave needs tens of time units, and adds only 0.02% within the window."""
    force = ["0.2 * (pi/10)**2 * sin(pi*y/10)", "(2*pi)**2 * sin(2*pi*x)"]
    job = {"mesh.cells": [8, 8], "mesh.size": [1, 20], "fluid.viscosity": 2, "flow.force": force}
    found = limits(TORUS | job | {"time.step": [2**-6, 2**-7, 2**-8], "time.end": 0.75})
    assert found.limit.isna().all() and found.remark.str.contains("not settled").all()


@pytest.mark.parametrize("scheme", ["crank-nicolson", "implicit-euler"])
def test_steps_that_are_all_far_too_long_get_no_limit(scheme):
    """Water in a 20 µm cavity. One scheme rings alike at all steps, and one damps the noise."""
    job = {
        "mesh.cells": [6, 6],
        "mesh.size": [2e-5, 2e-5],
        "fluid.p": 2,
        "fluid.viscosity": 2e-6,
        "flow.additive_noise": [["1e-2 * sin(pi*y/1e-5)", 0]],
        "boundary.top": ["1e-3 * 16 * (x/2e-5)**2 * (1 - x/2e-5)**2", 0],
        "time.step": [4, 2, 1],
        "time.end": 32,
        "time.scheme": scheme,
        "ensemble.samples": 32,
    }
    found = limits(job)
    assert found.limit.isna().all() and found.remark.str.contains("rings").all()


@pytest.mark.slow
def test_heavy_tails_get_no_limit_of_their_mean_but_one_of_their_median():
    """The amplitude has the inverse gamma law, and the energy a mean of 0.381, 2.21 and ∞."""
    job = SHEAR | {"parameters.c": [0.5, 0.9, 1.1], "flow.multiplicative_noise": ["c"]}
    light, *heavy = limits(job).loc["kinetic_energy"].itertuples()
    assert holds(light, 1 / (4 * (1 - 0.125) * (1 - 0.25)))
    assert all(math.isnan(row.limit) and "heavy" in row.remark for row in heavy)
    for row in limits(statistic=0.5).loc["kinetic_energy"].itertuples():
        median = stats.invgamma.median(2 / row.c**2, scale=2 / row.c**2) ** 2 / 4
        assert holds(row, median) or (row.c > 0.5 and math.isnan(row.limit))


def test_the_spread_and_quantiles_of_a_gaussian_flow_and_a_later_window():
    probe = {"observe.probes": [[0.5, 0.25]], "time.burn_in": 0, "ensemble.samples": 64}
    early = limits(SHEAR | probe | {"flow.additive_noise": [["0.2 * sin(2*pi*y)", 0]]})
    u, spread = "probe_velocity[0,0]", 0.2 / math.sqrt(2)
    assert holds(early.loc[u], 1) and "not settled" in early.remark[u]
    for statistic, truth in [
        ("mean", 1),
        ("standard_deviation", spread),
        (0.95, 1 + 1.645 * spread),
    ]:
        row = limits(burn_in=8, statistic=statistic).loc[u]
        assert holds(row, truth) and row.bound < 0.25 * spread < early.bound[u]
    assert "beyond this quantile" in limits(burn_in=8, statistic=0.9999).remark[u]
    with pytest.raises(ValueError, match="statistic: 95 is not"):
        limits(statistic=95)


def test_a_torus_has_no_leak_and_a_steady_flow_no_spread():
    force = ["sin(2*pi*x) * cos(2*pi*y)", "-cos(2*pi*x) * sin(2*pi*y)"]
    job = {"mesh.cells": [4, 4], "fluid.viscosity": 0.5, "flow.force": force, "time.burn_in": 1}
    energy = limits(TORUS | job | problem.plan(np.random.default_rng(0), 1.5, 24, 1)).iloc[0]
    assert holds(energy, 1 / (16 * math.pi**4)) and energy.remark == ""
    assert limits(statistic=0.05).iloc[0].limit == energy.limit
    spread = limits(statistic="standard_deviation").iloc[0]
    assert spread.limit == 0 < spread.bound < energy.bound


@pytest.mark.parametrize(("initial", "wall"), [("100 * y", 0), (100, 100)])
def test_what_vanishes_but_for_rounding_does_not_drift(initial, wall):
    """Couette flow has no force across its walls, and a uniform flow no dissipation either."""
    job = {
        "mesh.cells": [3, 4],
        "mesh.periodic": ["x"],
        "fluid.law": "1",
        "flow.initial": [initial, 0],
        "boundary.top": [100, 0],
        "boundary.bottom": [wall, 0],
        "time.step": [1 / 16, 1 / 32, 1 / 64],
        "time.end": 1,
        "ensemble.samples": 1,
        "observe.forces": ["top", "bottom"],
        "observe.probes": [[0.3, 0.6]],
        "observe.integrals": {"cross_flow": "v", "divergence": "du_dx + dv_dy"},
    }
    assert limits(job).limit.notna().all()
    assert "settled" not in quick("status", "results.h5")


CHANNEL = {"mesh.cells": [2, 4], "mesh.periodic": ["x"], "fluid.law": "1", "ensemble.samples": 1}
STEADY = {"time.scheme": "implicit-euler", "time.step": [4, 2, 1], "time.end": 64}
STEADY |= {"mesh.refinements": [0, 1, 2], "ensemble.samples": [[1, 1, 1], [1, 1, 0], [1, 1, 0]]}


def test_an_integrand_that_jumps_within_the_cells():
    """The flow is u = 4y(1 − y), and each integral is its rate above some height."""
    heights = np.array([0.18, 0.24, 0.42, 0.51, 0.57])
    integrals = {f"above{k}": f"where(y > {a}, u, 0)" for k, a in enumerate(heights)}
    found = limits(CHANNEL | STEADY | {"flow.force": [8, 0], "observe.integrals": integrals})
    assert holds(found.loc[list(integrals)], 2 / 3 - 2 * heights**2 + 4 * heights**3 / 3).all()


def test_a_jump_that_is_written_as_a_table_or_an_angle():
    a, job = 0.42, {"tables.mask": [[0, 0], [0.4199, 0], [0.4201, 1], [1, 1]], "flow.force": [8, 0]}
    job["observe.integrals"] = {"masked": "mask(y) * u", "angle": f"atan2(y - {a}, -1)"}
    found = limits(CHANNEL | STEADY | job)
    assert holds(found.loc["masked"], 2 / 3 - 2 * a**2 + 4 * a**3 / 3)
    assert holds(found.loc["angle"], np.arctan2((np.arange(10_000) + 0.5) / 10_000 - a, -1).mean())


@pytest.mark.slow
def test_a_force_that_jumps_within_the_cells():
    """A unit force below the height a drives the flow rate a²/4 − a³/6."""
    a = np.array([0.24, 0.42, 0.5, 0.51, 0.57])
    job = {"parameters.a": a, "flow.force": ["where(y < a, 1, 0)", 0]}
    found = limits(CHANNEL | STEADY | job | {"observe.integrals": {"rate": "u"}}).loc["rate"]
    assert holds(found, a**2 / 4 - a**3 / 6).all()
    assert found.bound.iloc[2] < 1e-6  # That jump lies between the cells, and does no harm.


def test_data_that_jump_within_a_step_get_no_limit():
    """A pump is on for a share of each period, and that share is also the mean flow rate."""
    job = {"parameters.share": [0.25, 0.26], "flow.force": ["where(t % 1 < share, 12, 0)", 0]}
    job |= {"time.step": [1 / 8, 1 / 16, 1 / 32], "time.end": 8, "observe.integrals": {"rate": "u"}}
    between, within = limits(CHANNEL | job).loc["rate"].itertuples()
    assert holds(between, 0.25)
    assert math.isnan(within.limit) and "jump within a step" in within.remark


@pytest.mark.parametrize("switch", ["where(t % 1 < 0.056, 1, 0)", "abs(t - 1.56) / (t - 1.56)"])
def test_a_small_actuator_that_switches_within_a_step_gets_no_limit(switch):
    bump = "max(0, 1 - ((x - 0.7)**2 + (y - 0.45)**2) / 0.1**2)**2"
    job = {"flow.force": [f"{bump} * {switch}", 0], "time.step": [1 / 8, 1 / 16, 1 / 32]}
    found = limits(CHANNEL | job | {"time.end": 2})
    assert found.remark.str.contains("jump within a step").all()


@pytest.mark.slow
def test_a_torus_never_forgets_a_jump_in_its_start_or_in_an_early_push():
    """Its momentum stays the width of a jet of speed 1, or the length of a unit push."""
    job = TORUS | STEADY | {"mesh.cells": [4, 4], "observe.integrals": {"momentum": "u"}}
    jet = limits(job | {"flow.initial": ["where(abs(y - 0.5) < 0.175, 1, 0)", 0]})
    assert holds(jet.loc["momentum"], 0.35)
    pushed = limits(job | {"flow.force": ["where(t < 4.3, 1, 0)", 0]})
    assert "jump within a step" in pushed.remark["momentum"]


@pytest.mark.slow
def test_an_inflow_that_jumps_or_has_a_kink_between_two_vertices():
    """The integral of u is the flux through the slot 0 < y < a."""
    a = np.array([0.27, 0.5, 0.52, 0.77])
    job = STEADY | {"mesh.cells": [2, 4], "fluid.law": "1", "boundary.right": "outflow"}
    job |= {"parameters.a": a, "observe.integrals": {"flux": "u"}}
    jet = limits(job | {"boundary.left": ["max(0, 4*y * (a - y) / a**2)", 0]}).loc["flux"]
    assert holds(jet, 2 * a / 3).all()
    plug = limits(job | {"boundary.left": ["where(y < a, 1, 0)", 0]}).loc["flux"]
    assert plug.remark.str.contains("between two vertices").tolist() == list(a != 0.5)
    assert holds(plug.iloc[1], 0.5)


@pytest.mark.slow
def test_under_convection_a_coarse_mesh_does_not_speak_for_a_fine_one():
    """It may be steady where the fine one sheds vortices, or is still on its way to doing so."""
    job = SHEAR | {"mesh.cells": [2, 4], "mesh.refinements": [0, 1, 2], "fluid.convection": True}
    job |= {"ensemble.samples": [[1, 1, 1], [1, 0, 0], [1, 0, 0]]}
    swinging = {"flow.force": ["(1 + sin(2*t) / 4) * sin(2*pi*y)", 0]}
    assert "too few steps in common" in limits(job | swinging).remark.iloc[0]
    assert holds(limits(job).iloc[0], 1 / 4)

    results = results_of()
    fine = max(results.cases, key=lambda case: case.case.refinements)
    means = fine.series[ENERGY].stretches.means
    means += np.linspace(0, 1e-4, means.shape[1])
    assert answers(results, [ENERGY])[0].limit.reason == NoLimitReason.DRIFT


@pytest.mark.slow
def test_an_oscillation_that_beats_with_the_stretches_is_no_drift():
    """A stretch is 1 long, and holds 2.03 periods. The amplitude swings by 1 / √(1 + ω²)."""
    omega = 2 * np.pi * 2.03
    job = {"flow.force": [f"(1 + sin({omega} * t)) * sin(2*pi*y)", 0], "ensemble.samples": 1}
    job |= {"time.step": [2**-4, 2**-5, 2**-6], "time.end": 32}
    energy = limits(SHEAR | job).iloc[0]
    steady = limits(SHEAR | job | {"flow.force": SHEAR["flow.force"]}).limit.iloc[0]
    assert holds(energy, steady * (1 + 1 / (2 + 2 * omega**2)))
    assert energy.bound < 0.01 * energy.limit
    drifting = {"flow.force": [f"(1 + t / 500 + sin({omega} * t)) * sin(2*pi*y)", 0]}
    assert "not settled" in limits(SHEAR | job | drifting).remark.iloc[0]


def test_thinned_paths_give_no_quantile_of_an_oscillation():
    job = {"flow.force": ["30 * cos(8*pi*t)", 0], "time.step": [2**-5, 2**-6, 2**-7], "time.end": 3}
    energy = limits(CHANNEL | job | {"observe.every": 32}, statistic=0.95).iloc[0]
    assert math.isnan(energy.limit) and "--set observe.every=1" in energy.remark


@pytest.mark.parametrize("element", ["taylor-hood", "crouzeix-raviart"])
def test_what_is_infinite_at_a_jump_of_the_boundarys_velocity_gets_no_limit(element):
    """An inflow slips a little at the top wall. Its first meshes seem to converge."""
    job = {"mesh.cells": [4, 2], "mesh.size": [2, 1], "fluid.law": "1", "parameters.slip": [0, 0.1]}
    job |= {"boundary.left": ["sin(pi*y) + slip * y", 0], "boundary.right": ["free", 0]}
    found = limits(job | STEADY | {"observe.forces": ["top", "bottom"], "mesh.element": element})
    infinite = found[found.remark.str.contains("stress is infinite")]
    assert set(infinite.index) == {"dissipation", "boundary_force[top,0]", "boundary_force[top,1]"}
    assert infinite.limit.isna().all() and (infinite.slip == 0.1).all()


@pytest.mark.parametrize("belt", ["where(x < 0.5, 0.95, 1)", "1 - x / 20"])
def test_a_belt_whose_speed_jumps_at_a_vertex_or_at_the_periodic_seam(belt):
    found = limits(CHANNEL | STEADY | {"boundary.top": [belt, 0]})
    assert "stress is infinite" in found.remark["dissipation"]


@needs("gmsh")
def test_a_profile_that_vanishes_on_a_pipes_wall_does_not_jump_there():
    """Between its vertices the mesh's rim lies in the fluid, where the profile is not zero."""
    pipe = """SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 1, 0, 0, 1};
    Physical Volume(1) = {1}; Physical Surface("ends") = {2, 3};"""
    meshed(pipe)
    for speed, jumps in (("1 - y**2 - z**2", False), ("1", True)):
        job = load(job_on(boundary__ends=[speed, 0, 0]))
        found = Discontinuities(job.settings, job.settings.cases[0], job.grid(0).mesh)
        assert found.at_vertices.any() == jumps
        assert not (found.within_facets or found.kink_within_facets)


@pytest.mark.slow
@needs("gmsh")
def test_errors_that_cancel_at_a_re_entrant_corner_do_not_pass_for_a_high_order():
    drawn = bank.draw("errors that cancel", seed=2)
    assert not any(
        trial.missed or trial.reason for trial in problem.trials(drawn.truths, problem.solve(drawn))
    )


@pytest.mark.slow
@needs("gmsh")
def test_one_problem_of_each_family_of_the_bank():
    trials = {}
    for family in bank.FAMILIES:
        drawn = bank.draw(family, seed=1000)
        trials[family] = problem.trials(drawn.truths, problem.solve(drawn))
    bounded = [trial for some in trials.values() for trial in some if not trial.reason]
    assert np.mean([trial.missed for trial in bounded]) <= 0.05
    assert np.mean([not trial.reason for name in bank.SMOOTH for trial in trials[name]]) >= 0.85


@pytest.mark.slow
def test_a_force_that_moves_with_the_noise_has_order_one():
    """The amplitude filters sin 2W, with the covariance ½ exp(−2|t|), to a mean square of 1/6."""
    job = SHEAR | {"flow.force": ["sin(2*W[0]) * sin(2*pi*y)", 0], "flow.additive_noise": [[0, 0]]}
    assert holds(limits(job | {"ensemble.samples": 512}).loc["kinetic_energy"], 1 / 24)
    results = results_of()
    changes = np.diff([mean_of(case, ENERGY).value for case in results.cases])
    order = np.log2(changes[0] / changes[1])
    assert order == pytest.approx(results.settings.weak_order, abs=0.3)
