"""Errors in the step size, and estimates across step sizes."""

import ast
import itertools

import numpy as np
import pytest

import ergoflow
import fields
from ergoflow.analysis import convergence
from ergoflow.analysis.convergence import Verdict, by_step
from ergoflow.analysis.estimates import Estimate, PerSample, telescoped, time_averages
from ergoflow.ensemble.brownian import wiener_increments
from ergoflow.planning.multilevel import allocate_samples
from ergoflow.report.convergence import multilevel
from ergoflow.report.sections import Selection
from ergoflow.store.results import ENERGY
from support import EXPERIMENTS, SWIRL, cases, load, reference, results_of, solve


def multilevel_energy(ladder):
    return telescoped([time_averages(results, ENERGY) for results in ladder])


def test_errors_are_those_of_separately_stored_fields(stepper):
    changes = {"time__step": [2**-4, 2**-6], "time__burn_in": 0, "ensemble__samples": 1}
    changes |= {"solver__stepper": stepper, "solver__quadrature_degree": 12}
    changes |= {
        "fluid__p": 6,
        "fluid__kappa": 10,
        "observe__snapshots": [n / 64 for n in range(16)],
    }
    coupled = solve(**changes, observe__convergence=True)
    apart, job = solve(**changes), load(**changes)
    for case, arrays in apart.items():
        for name in (name for name in arrays if "@" not in name):
            np.testing.assert_array_equal(coupled[case][name], arrays[name])

    coarse, fine = (apart[case]["fields/snapshots/velocity/mean"] for case in ("p6_n4", "p6_n16"))
    gaps = [fields.squared_norm(job, gap) for gap in coarse - fine[::4]]

    def V(before, after):
        """A polynomial for p = 6, so that both quadratures are exact."""
        A = fields.strain(job, (before + after) / 2)
        return (10 + (A**2).sum(axis=(2, 3), keepdims=True)) * A

    pairs = zip(itertools.pairwise(coarse), itertools.pairwise(fine[::4]), strict=True)
    natural = sum(fields.integral(job, (V(*a) - V(*b)) ** 2).sum() for a, b in pairs) / 16
    integrals = [0.25 * case["fields/stationary/pressure/mean"] for case in apart.values()]
    pressure = fields.squared_norm(job, integrals[0] - integrals[1], job.grid(0).pressure_nodes)
    squares = {
        "final_l2": gaps[-1],
        "max_l2": max(gaps),
        "natural": natural,
        "pressure_l2": pressure,
    }
    for name, square in squares.items():
        assert coupled["p6_n4"][f"errors/{name}"] == pytest.approx(np.sqrt(square), rel=1e-9)


def test_without_noise_the_fitted_order_is_two():
    solve(
        flow__initial=SWIRL,
        flow__noise=None,
        boundary__top=None,
        fluid__viscosity=0.002,
        time__step=[2**-6, 2**-7, 2**-8, 2**-9, 2**-12],
        time__end=0.0625,
        time__burn_in=0,
        ensemble__samples=1,
        observe__convergence=True,
        solver__tolerance=1e-12,
        solver__stepper="batched",
    )
    (ladder,) = results_of().ladders
    for name in ("final_l2", "max_l2", "natural", "pressure_l2"):
        assert convergence.strong(ladder[:-1], name).order.value == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_weak_differences_and_the_multilevel_estimate_are_the_exact_ones():
    solve(EXPERIMENTS[1], fluid__p=2, ensemble__samples=[96, 64, 32])
    (ladder,) = results_of().ladders
    exact = [r["stationary_energy"] for r in reference("exact_p2.json") if r["experiment"] == 1]
    estimates = convergence.weak(by_step(ladder, ENERGY)).sizes
    estimates = [*estimates, multilevel_energy(ladder)]
    for estimate, value in zip(estimates, [*-np.diff(exact), exact[-1]], strict=True):
        assert abs(estimate.value - value) < 3 * estimate.error < 0.3 * value


def made_up(means, own_noise):
    """Return time averages at halving steps, which share some of their noise."""
    chance, ladder, samples = np.random.default_rng(1), {}, 200
    shared = chance.standard_normal(samples)
    for k, mean in enumerate(means):
        values = mean + shared + own_noise * chance.standard_normal(samples)
        ladder[2.0**-k] = PerSample(np.arange(samples), values)
    return ladder


@pytest.mark.parametrize(
    ("means", "own_noise", "verdict"),
    [
        ([16, 8, 4, 2, 1], 0.01, Verdict.ASYMPTOTIC),
        ([16, 8, 4, 3, 2.9], 0.01, Verdict.NOT_ASYMPTOTIC),
        ([1, 1, 1, 1, 1], 1, Verdict.NOISE),
        ([4, 2, 1], 0.01, Verdict.TOO_FEW),
    ],
)
def test_verdicts_on_the_order(means, own_noise, verdict):
    assert convergence.weak(made_up(means, own_noise)).verdict == verdict


def test_the_bias_of_a_geometric_sequence_is_its_distance_from_the_limit():
    ladder = made_up([3 + 2 ** (-0.75 * k) for k in range(5)], own_noise=0)
    assert convergence.bias(ladder, 1).value == pytest.approx(2**-3, rel=1e-4)


@pytest.mark.parametrize(("own_noise", "pays"), [(0.05, True), (3, False)])
def test_multilevel_pays_only_where_the_levels_stay_close(own_noise, pays):
    plan = allocate_samples(made_up([4, 2, 1], own_noise), error=0.01)
    assert (plan.saving > 1) == pays


def test_planned_counts_extend_the_run_to_their_tolerance():
    changes = {"fluid__p": 2, "time__step": [2**-5, 2**-6, 2**-7], "solver__stepper": "batched"}
    solve(**changes, ensemble__samples=32)
    (ladder,) = results_of().ladders
    before = multilevel_energy(ladder)
    tolerance = before.error / before.value / 3
    row = next(multilevel(Selection(results_of()), tolerance)).rows[0]
    assert ergoflow.run(
        load(**changes, ensemble__samples=ast.literal_eval(row["samples"])), "results.h5"
    ).complete
    after = multilevel_energy(results_of().ladders[0])
    assert after.error / after.value == pytest.approx(tolerance, rel=0.35)


@pytest.mark.slow
def test_intervals_cover_the_exact_value_as_often_as_they_claim(tmp_path):
    seeds, samples, steps = 200, 12, 16
    # One run, through which each seed's own paths pass.
    streams = itertools.product(range(seeds), range(samples))
    np.save("dW.npy", [wiener_increments(*s, 0, 2**-7, steps)[:, None] for s in streams])
    job = load(
        EXPERIMENTS[2],
        fluid__p=2,
        time__step=2**-7,
        time__end=steps * 2**-7,
        time__burn_in=0,
        ensemble__samples=seeds * samples,
        ensemble__wiener_increments=str(tmp_path / "dW.npy"),
    )
    ergoflow.run(job, "results.h5")
    averages = cases("results.h5")["p2_n16"]["time_averages/stationary/kinetic_energy"]
    exact = reference("exact_p2.json")[3]["mean_energy_of_16_steps"]
    estimates = [Estimate.mean(np.arange(samples), one) for one in averages.reshape(seeds, -1)]
    covered = np.mean([abs(e.value - exact) <= e.half_width() for e in estimates])
    assert 0.91 <= covered <= 0.99
