"""Drag, Itô noise and W shape the time scales and the cost from which a run is planned."""

import math

import pytest

from accurate import WAVE, scales
from ergoflow.solvers.costs import step_seconds


def test_drag_adds_to_the_rate_of_relaxation_and_alone_holds_a_mean_flow():
    assert scales(fluid__drag=9).relaxation_time == pytest.approx(1 / 10)
    pushed = scales(fluid__drag=0.01, flow__force=[f"1 + {WAVE}", 0])
    assert pushed.relaxation_time == pytest.approx(100)


def test_a_drag_in_one_region_does_not_damp_the_rest():
    assert scales(fluid__drag="where(x > 0.5, 1000, 0)").relaxation_time == pytest.approx(1)


def test_half_a_wave_fits_between_slip_walls():
    slip = {"mesh__periodic": ["x"], "boundary__top": ["free", 0], "boundary__bottom": ["free", 0]}
    assert scales(**slip).relaxation_time == pytest.approx(4)


def test_slow_data_do_not_stretch_the_steps_until_the_noise_rings():
    slow = {"flow__force": [f"sin(t / 1000) * {WAVE}", 0]}
    assert scales(**slow).longest_step < 10 < scales(**slow, flow__additive_noise=None).longest_step


def test_ito_noise_counts_as_the_additive_or_multiplicative_noise_that_it_resembles():
    bare, mode = {"flow__additive_noise": None}, [[f"30 * {WAVE}", 0]]
    stirred = scales(**bare, flow__ito_noise=mode)
    assert stirred.estimated == scales(flow__additive_noise=mode).estimated != scales().estimated
    assert stirred.longest_step == scales(flow__additive_noise=mode).longest_step
    step = scales(**bare, flow__multiplicative_noise=3).longest_step
    assert scales(**bare, flow__ito_noise=[["3*u", "3*v"]]).longest_step == pytest.approx(step)


@pytest.mark.parametrize("rate", [1 / 8, 8])
def test_a_random_phase_has_the_time_in_which_it_spreads(rate):
    signal = scales(flow__force=[f"sin({rate} * W[0]) * {WAVE}", 0]).signal
    assert signal.settled < 1 + 20 / rate**2
    assert 0.1 < signal.step * rate**2 < 10


@pytest.mark.parametrize("slow", ["sin(W[0] / 100)", f"mod(W[0], 200 * {math.pi}) / 600"])
def test_a_faint_slow_phase_beside_a_fast_one_is_waited_for(slow):
    signal = scales(flow__force=[f"(sin(3 * W[0]) + {slow} / 10) * {WAVE}", 0]).signal
    assert signal.step < 2 / 3**2 and signal.settled > 5 * 2 * 100**2


def test_multiplicative_noise_slows_the_mean_square():
    assert scales(flow__multiplicative_noise=0.9**0.5).relaxation_time == pytest.approx(1 / 0.2)


def test_only_an_integral_that_is_asked_for_shortens_the_steps():
    integrals = {"observe__integrals": {"locked": f"sin(200*t) * u * {WAVE}"}}
    assert scales(**integrals).longest_step == scales().longest_step
    assert scales(**integrals, accuracy__quantities="locked").longest_step < 2 * math.pi / 200 / 6


def test_noise_that_changes_no_matrix_is_not_priced_as_a_factorisation():
    def price(**noise):
        duct = {"mesh__cells": [8, 6, 6], "flow__force": [1, 0, 0], "flow__additive_noise": None}
        found = scales(**duct | noise)
        return step_seconds(found.job, found.case, 16, "batched")

    mode, quiet = [[WAVE, 0, 0]], price()
    assert price(flow__additive_noise=mode) < 1.5 * quiet > price(flow__ito_noise=mode)
    assert price(flow__multiplicative_noise=1) > 10 * quiet


def test_a_band_of_waves_counts_as_the_same_modes_written_out():
    band = scales(flow__kraichnan={"wavenumbers": [1, 2], "slope": 1, "diffusivity": 3})
    modes = [[component.text for component in mode] for mode in band.job.flow(band.case).noise]
    assert band.longest_step == pytest.approx(scales(flow__noise=modes).longest_step)
    assert band.longest_step < scales().longest_step
