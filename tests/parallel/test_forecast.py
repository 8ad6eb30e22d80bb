"""The time left, against a clock of our own."""

from types import SimpleNamespace

import pytest

from ergoflow.ensemble.block import NOISE_FREE, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.parallel.backlog import Backlog, Forecast
from ergoflow.parallel.group import Position
from ergoflow.solvers.costs import step_seconds
from support import load


@pytest.mark.parametrize("p", [3, [1.5, 2, 3]])
def test_the_time_left_is_right_within_a_factor_of_two_once_a_tenth_is_done(p):
    job = load(fluid__p=p, time__end=2, ensemble__samples=128, solver__stepper="batched")
    guess = SimpleNamespace(width=lambda case: 32, cost=lambda case, n: step_seconds(job, case, n))
    run_state = RunState.blank(job, Shard())
    backlog = Backlog(run_state, guess)
    forecast, now, said = Forecast(run_state, backlog, groups=1), 0.0, []
    blocks = (backlog.take().block for _ in range(len(backlog)))
    for block in blocks:
        case, began = job.settings.case(block.cases[0]), now
        is_noise_free = block.samples == (NOISE_FREE,)
        assert is_noise_free or now  # the noise-free run goes first
        # On this slow machine, that run costs a third of 32 samples, and sets its case up.
        step = (0.02 if "p2_" in case.name else 0.05) * (1 if is_noise_free else 3)
        for n in range(1, case.steps + 1):
            now += step + 2 * (is_noise_free and n == 1)
            forecast.note(Position(block, n, now - began), finished=n == case.steps)
            said.append((now, forecast.progress().seconds_left))
    ratios = [left / (now - then) for then, left in said if 0.1 * now < then < 0.99 * now]
    assert 0.5 < min(ratios) <= max(ratios) < 2


@pytest.mark.parametrize("width", [1, 32])
def test_a_quick_noise_free_run_does_not_shorten_the_time_left(width):
    run_state = RunState.blank(load(ensemble__samples=64), Shard())
    backlog = Backlog(run_state, SimpleNamespace(width=lambda case: width, cost=lambda case, n: n))
    forecast = Forecast(run_state, backlog, groups=1)
    # The samples take a second a step, as guessed. The noise-free flow is at rest, and is quicker.
    forecast.note(Position(backlog.take().block, 16, 0.05 * 16), finished=True)
    assert forecast.progress().seconds_left == pytest.approx(64 * 16)
    forecast.note(Position(backlog.take().block, 1, width))
    assert forecast.progress().seconds_left == pytest.approx(64 * 16 - width)
