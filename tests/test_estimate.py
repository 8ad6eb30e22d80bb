"""`check --estimate`. How close it comes is measured in benchmarks/estimates.py."""

import itertools
import re

import pytest

from ergoflow.estimating import estimate
from support import command, load, write_job


@pytest.fixture
def steps_of_a_second(monkeypatch):
    """A clock that only the steps move."""
    from ergoflow.sampling.trajectory import Trajectory

    ticks, now, advance = itertools.count(1), [0], Trajectory.advance
    monkeypatch.setattr("ergoflow.estimating.time.process_time", lambda: now[0])
    monkeypatch.setattr(
        Trajectory, "advance", lambda t: (now.__setitem__(0, next(ticks)), advance(t))
    )


def test_the_timed_steps_are_scaled_to_every_sample_step_and_twin(steps_of_a_second):
    found = estimate(load(ensemble__samples=29, time__step=["2**-6", "2**-7"]))
    assert found.core_seconds == pytest.approx(30 * (16 + 32))
    assert (found.ranks, found.shards) == (20, 1)
    assert 5e7 < found.rank_bytes <= found.root_bytes


def test_more_samples_than_a_root_holds_well_get_shards(steps_of_a_second):
    assert estimate(load(ensemble__samples=3_000_000)).shards > 2


@pytest.mark.parametrize(
    ("element", "advice"), [("taylor-hood", "take batched"), ("crouzeix-raviart", "keep snes")]
)
def test_it_suggests_the_quicker_stepper_if_that_takes_the_job(element, advice):
    job = write_job(mesh__element=element, ensemble__samples=64)
    said = command("check", job, "--estimate")
    assert re.search(r"time +about \d+ core-", said)
    assert advice in said
