"""A job without noise is solved once, and has the results of solving its noise-free run apart."""

from pathlib import Path
from unittest import mock

import pytest

import ergoflow
from ergoflow.ensemble.block import NOISE_FREE
from ergoflow.job.tables import FlowTable
from ergoflow.store.reading import read_run_state
from support import assert_same, counting_steps, in_attempts, load, quick, stopping_after

QUIET = {"fluid__p": 2, "solver__stepper": "batched", "flow__noise": None, "ensemble__samples": 1}
QUIET |= {"observe__forces": "top", "observe__snapshots": [0.0625]}
LADDER = {"time__step": [2**-5, 2**-6], "observe__convergence": True}


def solving_apart():
    """Solves the noise-free run by itself, as earlier releases did."""
    return mock.patch.object(FlowTable, "deterministic", False)


def steps_of_run(job, output, **options):
    with counting_steps() as steps:
        assert ergoflow.run(job, output, **options).complete
    return sum(steps.values())


@pytest.mark.parametrize(("changes", "steps"), [({}, 16), (LADDER, 8 + 16)])
def test_it_is_solved_once_even_if_it_is_stopped_and_lengthened(changes, steps):
    longer = load(**QUIET | changes, time__end=0.5)
    with solving_apart():
        assert steps_of_run(longer, "apart.h5") == 4 * steps
    with counting_steps() as taken:
        assert in_attempts(load(**QUIET | changes), "once.h5", steps=10) > 1
    assert sum(taken.values()) == steps == int(quick("status", "--steps", "once.h5"))

    assert steps_of_run(longer, "once.h5") == steps

    assert_same("once.h5", "apart.h5")
    once, apart = (read_run_state(name)[0].by_case for name in map(Path, ("once.h5", "apart.h5")))
    for name, statistics in once.items():
        ours, theirs = statistics.last_states[NOISE_FREE], apart[name].last_states[NOISE_FREE]
        assert ours.ending == theirs.ending
        assert (ours.array("velocity") == theirs.array("velocity")).all()


@pytest.mark.parametrize("stopped_after", [5, 16 + 5])
def test_a_checkpoint_with_the_noise_free_run_apart_goes_on(stopped_after):
    job = load(**QUIET)
    with solving_apart(), stopping_after(stopped_after):
        assert not ergoflow.run(job, "continued.h5").complete
    assert steps_of_run(job, "continued.h5") == 2 * 16 - stopped_after
    ergoflow.run(job, "once.h5")
    assert_same("continued.h5", "once.h5")


def test_a_shard_without_a_sample_still_has_the_noise_free_run():
    job, shards = load(**QUIET), ["run.shard-0-of-2.h5", "run.shard-1-of-2.h5"]
    for index, shard in enumerate(shards):
        assert steps_of_run(job, shard, shard=(index, 2)) == 16
    quick("merge", *shards, "-o", "merged.h5")
    ergoflow.run(job, "once.h5")
    assert_same("merged.h5", "once.h5")


def test_a_sample_that_starts_from_a_noisy_run_is_not_the_noise_free_run():
    ergoflow.run(load(fluid__p=2, solver__stepper="batched", ensemble__samples=1), "noisy.h5")
    later = {"flow__initial": {"results": "noisy.h5"}, "time__end": 0.5, "time__burn_in": 0.25}
    assert steps_of_run(load(**QUIET | later), "later.h5") == 2 * 16
    (statistics,) = read_run_state(Path("later.h5"))[0].by_case.values()
    assert (statistics.noise_free.series[0] != statistics.series.mean[0]).any()
