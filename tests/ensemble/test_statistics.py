"""The running statistics of a run, against NumPy on the kept paths."""

import numpy as np
import pytest
from scipy import stats

import ergoflow
from support import cases, load, read, solve, write_job

QUANTITIES = ["kinetic_energy", "velocity_increment", "dissipation", "probe_velocity"]


@pytest.fixture(scope="module", params=[("snes", 7), ("batched", 75)], ids=lambda p: p[0])
def results(request, tmp_path_factory):
    """The path of one run for each stepper, with samples enough for several blocks."""
    (stepper, samples), folder = request.param, tmp_path_factory.mktemp("statistics")
    job = write_job(folder / "job.toml", ensemble__samples=samples, solver__stepper=stepper)
    solve(job, folder / "results.h5")
    return folder / "results.h5"


@pytest.fixture
def case(results):
    return cases(results)["p3_n16"]


def test_moments_and_time_averages_are_those_of_the_paths(case):
    for name in QUANTITIES:
        paths = case[f"paths/{name}"]
        expected = {
            "mean": paths.mean(axis=0),
            "variance": paths.var(axis=0, ddof=1),
            "min": paths.min(axis=0),
            "max": paths.max(axis=0),
        }
        for moment, values in expected.items():
            np.testing.assert_allclose(case[f"moments/{name}/{moment}"], values, 1e-10, 1e-25)
        for moment, of in (("skewness", stats.skew), ("excess_kurtosis", stats.kurtosis)):
            np.testing.assert_allclose(
                case[f"moments/{name}/{moment}"][1:], of(paths[:, 1:]), 0, 1e-8
            )
        for window, first in (("whole", 0), ("stationary", 8)):
            averages = case[f"time_averages/{window}/{name}"]
            np.testing.assert_allclose(averages, paths[:, first:16].mean(axis=1), 1e-12)
    assert np.isnan(case["moments/kinetic_energy/skewness"][0])


def test_histograms_count_the_stationary_states_and_midpoints(case):
    probe = case["paths/probe_velocity"][:, :, 0]
    pooled = {
        "integer/kinetic_energy": case["paths/kinetic_energy"],
        "midpoint/kinetic_energy": case["paths/midpoint_energy"],
        "integer/velocity_increment": case["paths/velocity_increment"],
        "integer/probe_velocity/0": probe,
        "midpoint/probe_velocity/0": (probe[:, 1:] + probe[:, :-1]) / 2,
    }
    for name, paths in pooled.items():
        axes = ["edges_x", "edges_y"] if paths.ndim == 3 else ["edges"]
        points = paths[:, 8:16].reshape(-1, len(axes))
        counts, _ = np.histogramdd(points, [case[f"histograms/{name}/{axis}"] for axis in axes])
        np.testing.assert_array_equal(case[f"histograms/{name}/counts"], counts)
        assert counts.sum() == len(points)


def test_fields_at_a_node_are_the_statistics_of_a_probe_there(case, results):
    points = read(results)["mesh/velocity/points"]
    (node,) = np.flatnonzero((points == [0.5, 0.75]).all(axis=1))
    probe = case["paths/probe_velocity"][:, :, 0]
    for name, values in (
        ("snapshots", probe[:, -1]),
        ("stationary", probe[:, 8:16].reshape(-1, 2)),
    ):
        mean, variance = (
            case[f"fields/{name}/velocity/{moment}"][..., node, :].ravel()
            for moment in ("mean", "variance")
        )
        np.testing.assert_allclose(mean, values.mean(axis=0), rtol=1e-10)
        np.testing.assert_allclose(variance, values.var(axis=0, ddof=1), rtol=1e-10)


def test_the_deterministic_path_is_the_flow_without_noise(stepper):
    stored = solve(solver__stepper=stepper, ensemble__samples=1)["deterministic/kinetic_energy"]
    quiet = solve(solver__stepper=stepper, flow__noise=None, ensemble__samples=2)
    np.testing.assert_allclose(quiet["moments/kinetic_energy/mean"], stored, rtol=1e-7)
    assert not quiet["moments/kinetic_energy/variance"].any()


def test_cases_share_their_brownian_paths():
    results = solve(fluid__p=[2, 3], time__step=[2**-5, 2**-6], solver__stepper="batched")
    coarse, fine = (results[name]["paths/wiener_increment"] for name in ("p2_n8", "p3_n16"))
    np.testing.assert_allclose(coarse, fine[:, ::2] + fine[:, 1::2], atol=1e-15)


def test_only_the_first_paths_are_kept():
    case = solve(observe__keep_paths=2)
    assert case["paths/sample"].tolist() == [0, 1]
    assert case["time_averages/sample"].tolist() == list(range(6))


def test_a_sample_that_fails_is_recorded_and_spoils_no_other(stepper):
    increments = np.random.default_rng(1).normal(scale=2**-3, size=(4, 16, 2))
    changes = {"ensemble__samples": 4, "ensemble__wiener_increments": "dW.npy"}
    np.save("dW.npy", increments)
    sound = solve(**changes, solver__stepper=stepper)
    increments[2, 5] = 1e300
    np.save("dW.npy", increments)
    status = ergoflow.run(load(**changes, solver__stepper=stepper), "lost.h5")
    (case,) = cases("lost.h5").values()

    assert status.complete and status.lost_samples == 1
    assert (case["@samples"], case["@failed"]) == (3, 1)
    assert (case["failures/sample"].tolist(), case["failures/step"].tolist()) == ([2], [5])
    others = sound["paths/kinetic_energy"][[0, 1, 3]]
    np.testing.assert_array_equal(case["paths/kinetic_energy"], others)
    np.testing.assert_allclose(case["moments/kinetic_energy/mean"], others.mean(axis=0), rtol=1e-13)
    assert case["histograms/integer/kinetic_energy/counts"].sum() == 3 * 8


def test_a_solve_that_fails_is_retried():
    solve(ensemble__samples=2, output="plain.h5")
    case = solve(ensemble__samples=2, solver__petsc={"snes_max_it": 1})
    assert case["@retried_steps"] > 0
    (plain,) = cases("plain.h5").values()
    np.testing.assert_allclose(case["paths/kinetic_energy"], plain["paths/kinetic_energy"], 1e-6)
