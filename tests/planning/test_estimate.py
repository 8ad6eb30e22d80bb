"""`check --estimate`. How close it comes is measured in benchmarks/estimates.py."""

import re
from types import SimpleNamespace

import pytest

from ergoflow.planning.estimate import estimate
from support import load, quick, write_job


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the steps move, by `step` seconds each."""
    from ergoflow.ensemble.trajectory import Trajectory

    clock, advance = SimpleNamespace(now=0, step=1), Trajectory.advance

    def timed_advance(trajectory):
        clock.now += clock.step
        advance(trajectory)

    monkeypatch.setattr("ergoflow.planning.estimate.time.process_time", lambda: clock.now)
    monkeypatch.setattr(Trajectory, "advance", timed_advance)
    return clock


def test_the_timed_steps_are_scaled_to_every_sample_step_and_noise_free_run(clock):
    found = estimate(load(ensemble__samples=29, time__step=["2**-6", "2**-7"]))
    assert found.core_seconds == pytest.approx(30 * (16 + 32))
    assert (found.ranks, found.shards) == (20, 1)
    assert 5e7 < found.rank_bytes <= found.root_bytes


def test_more_samples_than_a_root_holds_well_get_shards(clock):
    clock.step = 3600  # so that results come too seldom to busy a root
    assert estimate(load(ensemble__samples=2_500_000)).shards == 3


def test_results_that_come_faster_than_a_root_takes_them_get_shards(clock):
    job = load(ensemble__samples=3000)
    assert estimate(job).shards == 1
    clock.step = 0.01
    assert estimate(job).shards > 1


@pytest.mark.parametrize(
    ("element", "advice"),
    [
        ("taylor-hood", 'take solver.stepper = "auto"'),
        ("crouzeix-raviart", 'keep solver.stepper = "snes"'),
    ],
)
def test_it_suggests_the_quicker_stepper_if_that_takes_the_job(element, advice):
    job = write_job(mesh__element=element, ensemble__samples=64)
    said = quick("check", job, "--estimate")
    assert re.search(r"time +about \d+ core-", said)
    assert advice in said
