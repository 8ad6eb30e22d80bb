"""Control variates have the mean 0, so taking them out narrows a bound and moves no mean."""

import itertools
import signal
from dataclasses import replace

import numpy as np
import pytest

import accurate
import ergoflow
from ergoflow.analysis.explained import PathRegression
from ergoflow.analysis.window import Profile
from ergoflow.ensemble import controls
from ergoflow.ensemble.controls import ControlMeans
from ergoflow.store.results import ENERGY, Scalar
from support import assert_same, load, results_of

BY_HAND = {
    "accuracy__tolerance": None,
    "ensemble__control_variates": True,
    "ensemble__samples": [32, 16],
    "time__step": [1 / 4, 1 / 8],
    "time__end": 16,
    "time__burn_in": 6,
}
# Noise that shifts the wave along y. Its amplitudes then turn, as in dz = (1 − z) dt + 2iz ∘ dW.
SHIFTED = {"flow__additive_noise": None, "flow__noise": [[0, 1 / np.pi]], "mesh__cells": [2, 8]}


def solved(**changes):
    ergoflow.run(load(accurate.write(**BY_HAND | changes)), "shear.h5", overwrite=True)
    return results_of("shear.h5")


@pytest.mark.parametrize("substeps", [1, 2])
def test_each_control_variate_has_the_mean_zero_from_the_first_step_on(substeps):
    two_modes = {"flow__noise": [[0, 1]], "time__step": 1 / 4, "ensemble__samples": 1}
    settings = load(accurate.write(**BY_HAND | two_modes)).settings
    chance, lanes = np.random.default_rng(0), 20_000

    def increments(n):
        return chance.normal(0, np.sqrt(1 / 4 / substeps), (substeps, 2, lanes))

    means = ControlMeans(settings, settings.cases[0], 2, [1, 2, 4, 16], increments).finish()
    assert means.shape == (2 + 12 + 18, 3, lanes)
    errors = means.std(axis=2) / np.sqrt(lanes)
    assert (np.abs(means.mean(axis=2)) <= 4 * errors + 1e-14).all()


@pytest.mark.parametrize("convergence", [False, True])
@pytest.mark.slow
def test_a_run_stops_amid_its_control_variates_and_goes_on_with_its_bits(convergence, monkeypatch):
    few = {"ensemble__samples": 3, "observe__convergence": convergence}
    job = load(accurate.write(**BY_HAND | few))
    ergoflow.run(job, "at-once.h5")
    advance, calls = ControlMeans.advance, itertools.count(1)

    def signalling(self):
        if next(calls) == 2:
            signal.raise_signal(signal.SIGUSR1)
        advance(self)

    monkeypatch.setattr(controls, "STEPS_AT_ONCE", 10)
    monkeypatch.setattr(ControlMeans, "advance", signalling)
    assert not ergoflow.run(job, "stopped.h5").complete
    assert next(calls) == 3  # none has followed the one with the signal
    assert ergoflow.run(job, "stopped.h5").complete
    assert_same("stopped.h5", "at-once.h5")


@pytest.mark.parametrize(
    ("changes", "energy"),
    [({}, accurate.ENERGY), (SHIFTED, 1 / 4 / (1 + 2**2 / 2))],
    ids=["additive", "transport"],
)
def test_the_energy_gets_a_far_smaller_error_that_still_covers_the_truth(changes, energy):
    cases = solved(**{"mesh__cells": [2, 8], "time__step": [1 / 8, 1 / 16]} | changes).cases
    raw, left = (
        Profile.of(cases[-1], ENERGY).mean,
        PathRegression(cases).unexplained(ENERGY)[cases[-1]],
    )
    assert left.mean.error < raw.error / 4
    # The mesh and the step leave about half a percent.
    assert abs(left.mean.value - energy) < left.mean.half_width(0.999) + 0.01 * energy


def test_the_force_on_a_wall_is_nearly_all_explained():
    channel = {"mesh__periodic": ["x"], "flow__force": [1, 0], "observe__forces": ["top"]}
    cases = solved(**channel, flow__additive_noise=[[1, 0]], fluid__viscosity=1).cases
    force = Scalar("boundary_force", (0, 0))
    left = PathRegression(cases).unexplained(force)[cases[-1]].mean
    assert left.error < Profile.of(cases[-1], force).mean.error / 20
    assert abs(left.value - 1 / 2) < left.half_width(0.999)  # each wall takes half of the force


def test_what_is_taken_from_a_sample_does_not_depend_on_that_sample():
    cases, change = solved().cases, np.random.default_rng(0).normal(size=20)
    before = PathRegression(cases).unexplained(ENERGY)
    for case in cases:
        means = case.series[ENERGY].stretches.means
        means[3] += change[: means.shape[1]]
    for case, after in PathRegression(cases).unexplained(ENERGY).items():
        moved = after.means - before[case].means
        np.testing.assert_allclose(moved[3], change[: len(after)], atol=1e-12)
        assert np.abs(moved[4]).max() > 1e-6  # though it has moved the others' fit


def test_controls_that_explain_nothing_add_little_noise():
    case = solved().cases[-1]
    junk = np.random.default_rng(0).normal(
        size=(len(case.samples), 50, len(case.controls.edges) - 1)
    )
    case = replace(case, controls=replace(case.controls, means=junk))
    left = PathRegression([case]).unexplained(ENERGY)[case]
    assert left.mean.error == pytest.approx(Profile.of(case, ENERGY).mean.error, rel=0.05)


def test_a_later_burn_in_keeps_the_controls_in_step_with_the_means():
    cases = solved().after(11).cases
    left = PathRegression(cases).unexplained(ENERGY)[cases[-1]]
    assert left.mean.error < Profile.of(cases[-1], ENERGY).mean.error / 4
