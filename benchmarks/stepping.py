"""Trajectories to time in this process, one step at a call."""

import time
from contextlib import contextmanager

import reporting
from ergoflow.ensemble.block import Block, SavedBlock
from ergoflow.ensemble.brownian import wiener_increments
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.store.loading import load


def one_case(job, **settings):
    job = load(job, reporting.overrides(settings))
    (case,) = job.settings.cases
    return job, case


@contextmanager
def simulation_of(job):
    from mpi4py import MPI

    from ergoflow.solvers.simulation import open_simulation

    with open_simulation(job, MPI.COMM_SELF.Dup()) as simulation:
        yield simulation


def first_block(job, simulation, case):
    """With every observable and histogram, as in a run."""
    block = Block((case.name,), (case.name,), tuple(range(simulation.width(case))))
    return RunningBlock(job, simulation, SavedBlock(block, 0, {}))


def plain_steps(job, case):
    """A function that takes the baseline a step further along the first sample's path."""
    from baseline import Baseline

    baseline = Baseline(job, case)
    increments = iter(wiener_increments(job.settings.ensemble.seed, 0, 0, case.step, case.steps))
    return lambda: baseline.advance(next(increments))


def milliseconds(advance, steps):
    """Of CPU time, for each of so many steps."""
    start = time.process_time()
    for _ in range(steps):
        advance()
    return 1e3 * (time.process_time() - start) / steps
