"""The split scheme: its order, its limit, and its exact means. test_model.py has its definition."""

import numpy as np
import pytest

from support import EXPERIMENTS, SWIRL, reference, solve

ONE_MODE = {
    "mesh__cells": [3, 3],
    "fluid__viscosity": 0.05,
    "flow__noise": [SWIRL],
    "time__end": 0.125,
    "time__burn_in": 0,
    "ensemble__samples": 32,
    "solver__stepper": "batched",
}


def final_probes(scheme, levels):
    results = solve(**ONE_MODE, time__scheme=scheme, time__step=[2.0**-k for k in levels])
    return [results[f"p3_n{2**k // 8}"]["paths/probe_velocity"][:, -1] for k in levels]


def test_both_schemes_tend_to_the_same_paths_and_the_split_one_with_order_one():
    def gap(paths, others):
        return np.sqrt(np.mean((paths - others) ** 2))

    levels = [6, 7, 8, 9]
    *coarse, limit = final_probes("split", [*levels, 13])
    slope, _ = np.polyfit(levels, np.log2([gap(paths, limit) for paths in coarse]), 1)
    assert -slope == pytest.approx(1, abs=0.2)  # 32 samples leave the slope uncertain by 0.1

    gaps = [gap(paths, limit) for paths in final_probes("crank-nicolson", [7, 10, 13])]
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2]
    assert gaps[2] < 0.01 * limit.std(axis=0).max()


@pytest.mark.parametrize("experiment", [1, 2])
def test_newtonian_means_are_the_exact_ones(experiment):
    exact = {
        row["log2_step"]: row["kinetic_energy"]
        for row in reference("limits.json")["split"]
        if row["flow"] == f"exp{experiment}"
    }
    results = solve(
        EXPERIMENTS[experiment],
        fluid__p=2,
        time__scheme="split",
        time__step=[2**-7, 2**-8],
        time__burn_in=0.25,
        ensemble__samples=64,
    )
    for level in (7, 8):
        energies = results[f"p2_n{2**level}"]["time_averages/stationary/kinetic_energy"]
        error = energies.std(ddof=1) / np.sqrt(len(energies))
        assert abs(energies.mean() - exact[-level]) < 3.5 * error < 0.15 * exact[-level]


def test_the_noise_free_run_is_that_of_the_papers_scheme(stepper):
    split, papers = (
        solve(time__scheme=scheme, ensemble__samples=1, solver__stepper=stepper)
        for scheme in ("split", "crank-nicolson")
    )
    for name in ("kinetic_energy", "dissipation", "midpoint_energy"):
        noise_free = f"deterministic/{name}"
        np.testing.assert_allclose(split[noise_free], papers[noise_free], rtol=1e-7)
        assert not np.allclose(split[f"paths/{name}"], papers[f"paths/{name}"], rtol=1e-5)
