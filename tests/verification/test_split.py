"""The split scheme: its order, its limit, and its exact means. test_model.py has its definition."""

import numpy as np
import pytest

from support import EXPERIMENTS, SHEAR, SWIRL, reference, solve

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


@pytest.mark.slow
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
@pytest.mark.slow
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


def scaled(factor, field):
    return [f"{factor} * ({component})" for component in field]


def one_strong_step(modes, **changes):
    """A linear step, whose only error is the noise's. Its series have from ten to 400 terms."""
    step = {"time__step": 2**-6, "time__end": 2**-6, "time__burn_in": 0, "time__scheme": "split"}
    flow = {"fluid__p": 2, "fluid__viscosity": 0.01, "flow__force": None, "boundary__top": None}
    flow["flow__noise"] = [scaled(150, mode) for mode in modes]
    more = {"ensemble__samples": 20, "observe__keep_paths": 40, "solver__stepper": "batched"}
    return solve(**step | flow | more | changes, observe__forces=["top"])


# One mode has the dense basis. The series applies two modes one by one, and adds more up first.
# Rounding is at its worst with the second noise, which hardly moves the initial swirl.
MODES = [[SWIRL], [SWIRL, scaled(1e-3, SHEAR)], [SWIRL, SHEAR, ["0", "sin(pi*x)"]]]


@pytest.mark.parametrize("modes", MODES, ids=len)
@pytest.mark.parametrize("speed", [1, 1e-60])  # the second is beyond the range of floats
def test_a_loose_tolerance_bounds_the_error_of_the_noises_flow(modes, speed):
    loose, tight = (
        one_strong_step(modes, flow__initial=scaled(speed, SWIRL), solver__tolerance=tolerance)
        for tolerance in (3e-5, 1e-12)
    )
    # The tolerance is the velocity's. A force has the pressure in it, whose terms largely cancel.
    for name, bound in (("paths/probe_velocity", 3e-5), ("paths/boundary_force", 3e-4)):
        error = np.abs(loose[name] - tight[name]).max()
        assert 0 < error < bound * np.abs(tight[name]).max(), name


@pytest.mark.parametrize("modes", MODES, ids=len)
def test_under_a_loose_tolerance_a_sample_has_the_same_bits_in_any_block(modes):
    few, many = (
        one_strong_step(modes, ensemble__samples=samples, solver__tolerance=3e-5)
        for samples in (3, 32)
    )
    for name in ("paths/probe_velocity", "paths/boundary_force"):
        np.testing.assert_array_equal(few[name], many[name][:3])


@pytest.mark.slow
@pytest.mark.parametrize("fluid", [{"fluid__p": 3}, {"fluid__convection": True}], ids=str)
def test_on_a_large_mesh_narrow_vectors_give_few_samples_the_same_bits(fluid):
    large = fluid | {"mesh__cells": [18, 18], "solver__tolerance": 1e-4}
    large |= {"time__step": 2**-16, "time__end": 2**-15}
    few, many = (one_strong_step(MODES[1], **large, ensemble__samples=n) for n in (7, 20))
    for name in ("paths/probe_velocity", "paths/boundary_force"):
        np.testing.assert_array_equal(few[name], many[name][:7])
