"""The root's real hand-out, reduction and checkpoints on many ranks, and a MODEL for 10,000.

One real block of each of a paper job's cases is solved, timed and recorded. On the ranks, a block
then sleeps and gives the recorded result, and its steps are shortened until the root saturates.
The root has one core, and all other ranks share the rest. The model knows of no network.
"""

import contextlib
import json
import math
import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import reporting
from ergoflow.cluster import local
from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import state_quotas
from ergoflow.ensemble.statistics import CaseStatistics, Rows
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.store.loading import load

WIDTH = 32
BLOCK_SECONDS = [0.8, 0.2, 0.1, 0.05, 0.025, 0.0125]
INTERVAL = 4.0  # seconds between the checkpoints of a trial
RANKS, USUAL_INTERVAL = 10_000, 300  # of the model


@dataclass
class Recording:
    """A case's first block, and its noise-free run."""

    seconds: float
    midway: SavedBlock
    statistics: CaseStatistics
    noise_free: CaseStatistics

    def result(self, block, job):
        """The recorded result, under a block's own sample numbers."""
        samples, statistics = np.array(block.samples), self.statistics
        kept = samples[samples < job.settings.observe.keep_paths]
        if block.samples == (NOISE_FREE,):
            return self.noise_free
        state = self.noise_free.last_states[NOISE_FREE]  # as large as a sample's, and always kept
        quota = state_quotas(job)[block.cases[0]]
        return replace(
            statistics,
            time_averages=Rows(samples, statistics.time_averages.values.copy()),
            stretches=Rows(samples, statistics.stretches.values.copy()),
            paths=Rows(kept, statistics.paths.values[: len(kept)]),
            wiener_increments=Rows(kept, statistics.wiener_increments.values[: len(kept)]),
            last_states={
                k: state._replace(numbers=state.numbers.copy()) for k in block.samples if k < quota
            },
        )


def record(job):
    from mpi4py import MPI

    from ergoflow.solvers.simulation import open_simulation

    def solve(case, samples):
        start = SavedBlock(Block((case.name,), (case.name,), samples), 0, {})
        block, began = RunningBlock(job, simulation, start), time.process_time()
        while not block.finished:
            if block.step == case.steps // 2:
                midway = block.save()
            block.advance()
        statistics = block.finish()[case.name]
        return time.process_time() - began, midway, statistics

    with open_simulation(job, MPI.COMM_SELF.Dup()) as simulation:
        return {
            case.name: Recording(*solve(case, tuple(range(WIDTH))), solve(case, (NOISE_FREE,))[2])
            for case in job.settings.cases
        }


class SleepingBlock:
    """In place of a `RunningBlock`. It takes its time in steps of at most 50 ms."""

    def __init__(self, job, simulation, start):
        self.block, self.step, self.finished = start.block, 0, False
        self._recording = simulation.recordings[start.block.cases[0]]
        self._job, self._end = job, time.monotonic()
        self._end += simulation.seconds

    def advance(self):
        time.sleep(min(max(self._end - time.monotonic(), 0), 0.05))
        self.step, self.finished = self._recording.midway.step, time.monotonic() > self._end

    def save(self):
        return replace(self._recording.midway, block=self.block)

    def finish(self):
        return {self.block.cases[0]: self._recording.result(self.block, self._job)}


@contextlib.contextmanager
def watching(owner, method, calls):
    """Notes the time and the CPU time before and after each call of a method."""
    master = getattr(owner, method)

    def watched(*arguments):
        before = np.array([time.monotonic(), time.process_time()])
        master(*arguments)
        calls.append((before, np.array([time.monotonic(), time.process_time()])))

    with mock.patch.object(owner, method, watched):
        yield


def trial(comm, job, recordings, output, seconds):
    """A run with blocks of so many seconds, which is stopped after its checkpoints. Collective."""
    from ergoflow.parallel.checkpoints import Checkpoints
    from ergoflow.parallel.leaders import Root
    from ergoflow.parallel.options import Options
    from ergoflow.parallel.run import run_ensemble

    simulation = SimpleNamespace(versions={}, warnings=[], recordings=recordings, seconds=seconds)
    simulation.width, simulation.cost = lambda case: WIDTH, lambda case, samples: 0.001
    simulation.take_on = lambda job: None
    results, asks, writes, serves, letters = [], [], [], [], []

    def stop_when_due(_):
        # Endless blocks are worth their files only at the second checkpoint.
        if len(writes) > 1 + math.isinf(seconds) and time.monotonic() > writes[-1][1][0] + 1:
            options.stop.wall_time = 0

    options = Options(output, checkpoint_every=INTERVAL, overwrite=True, on_progress=stop_when_due)
    with (
        mock.patch("ergoflow.parallel.group.RunningBlock", SleepingBlock),
        mock.patch("ergoflow.parallel.run._open", lambda *_: simulation),
        mock.patch("ergoflow.parallel.leaders.MANY_GROUPS", 0),
        watching(Root, "deliver", results),
        watching(Root, "_ask", asks),
        watching(Root, "_serve", serves),
        watching(Root, "_receive", letters),
        watching(Checkpoints, "write", writes),
    ):
        run_ensemble(job, options, comm)
    if comm.rank:
        return None
    # Results count from when the groups are in their stride until the first checkpoint.
    steady = [after for _, after in results if 0 < asks[0][0][0] - after[0] < INTERVAL - 1.6]
    cpu = (steady[-1][1] - steady[0][1]) / len(steady) if steady else None
    # Not the idle polls while the ranks take their turns on one core, which no group causes.
    asked, written = asks[0][0][0], writes[1][0][0]
    events = np.array([asked, *(t for (t, _), _ in letters if asked < t < written)])
    busy = [(a, b) for a, b in serves if ((a[0] <= events) & (events <= b[0])).any()]
    asking = sum(min(after[1], writes[1][0][1]) - before[1] for before, after in busy)
    return {
        "a block, s": None if math.isinf(seconds) else seconds,
        "results offered, 1/s": (comm.size - 1) / seconds,
        "taken, 1/s": len(steady) / (INTERVAL - 1.6),
        "root's CPU a result, ms": cpu and 1e3 * cpu,
        "asking all groups, CPU ms": 1e3 * asking,
        "last checkpoint, s": (writes[-2][1] - asks[-2][0])[0],
        "stop, s": (writes[-1][1] - asks[-1][0])[0],
        "block files": len(list(output.parent.glob("*.blocks/*"))),
    }


def on_each_rank(path, scratch):
    from mpi4py import MPI

    comm, cores = MPI.COMM_WORLD, sorted(os.sched_getaffinity(0))
    job = load(path, {"ensemble.samples": 2**19})
    recordings = pickle.loads((scratch / "recordings").read_bytes())
    comm.Barrier()
    os.sched_setaffinity(0, (cores[1:] or cores) if comm.rank else cores[:1])
    rows = [trial(comm, job, recordings, scratch / "run.h5", s) for s in [*BLOCK_SECONDS, math.inf]]
    if comm.rank == 0:
        print(json.dumps(rows))


def full_checkpoint(path, recordings, samples, scratch):
    """The seconds to write the checkpoint of a nearly finished run, and this process's peak GB."""
    from ergoflow.store.layout import lay_out
    from ergoflow.store.output import ResultsWriter

    job = load(path, {"ensemble.samples": samples})
    run_state = RunState.blank(job, Shard())
    for batch in run_state.pending():
        for block in batch.blocks(WIDTH):
            run_state.enter(
                block, {name: recordings[name].result(block, job) for name in block.cases}
            )
    start = time.monotonic()
    with ResultsWriter(scratch / "full.h5") as output:
        output.write(lay_out(run_state, complete=False))
    return time.monotonic() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def model(trials, groups, recordings, samples, writing, memory):
    """Each cost of the trials grows in proportion to the groups."""
    from ergoflow.parallel.leaders import HELD
    from ergoflow.parallel.mailbox import MOST_ARRIVING

    block = statistics.fmean(recording.seconds for recording in recordings.values())
    result = 1 / max(row["taken, 1/s"] for row in trials)
    asking = 1e-3 * trials[-1]["asking all groups, CPU ms"] * RANKS / groups
    blocks = len(recordings) * (samples // WIDTH + 1)
    return {
        "samples": samples,
        "a block, s": block,
        "groups fed": int(block / result),
        "writing, s": writing,
        "asking, s": asking,
        "checkpoints, % of the time": 100 * (asking + writing) / USUAL_INTERVAL,
        # At worst, every group has finished all the blocks that it holds.
        "stop, s": 2 * asking + min(HELD * RANKS, blocks) * result + writing,
        "root, GB": memory + MOST_ARRIVING / 1e9,
    }


def plot(rows, figure):
    axes = figure.subplots()
    offered, taken = ([r[key] for r in rows[:-1]] for key in ("results offered, 1/s", "taken, 1/s"))
    axes.loglog(offered, offered, ":", color="grey", label="all")
    axes.loglog(offered, taken, "o-", label="measured")
    axes.set(
        xlabel="results a second that the groups could give", ylabel="those that the root takes"
    )
    axes.legend()


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--ranks", type=int, default=128)
    parser.add_argument("--job", type=Path, default=reporting.EXPERIMENTS[0])
    parser.add_argument("--samples", type=int, nargs="+", default=[1024, 180_000])
    parser.add_argument("--rank-in", type=Path, help="for the ranks that this script starts")
    options = reporting.parse(parser)
    if options.rank_in:
        return on_each_rank(options.job, options.rank_in)
    start, variables = local.mpiexec(options.ranks)
    with tempfile.TemporaryDirectory() as name:
        scratch, recordings = Path(name), record(load(options.job, {}))
        (scratch / "recordings").write_bytes(pickle.dumps(recordings))
        ranks = [*start, sys.executable, __file__, "--job", options.job, "--rank-in", scratch]
        trials = json.loads(subprocess.check_output(ranks, env=variables))
        reporting.write(options.folder, "root", trials, lambda figure: plot(trials, figure))
        rows = []
        for samples in sorted(WIDTH * math.ceil(count / WIDTH) for count in options.samples):
            costs = full_checkpoint(options.job, recordings, samples, scratch)
            rows.append(model(trials, options.ranks - 1, recordings, samples, *costs))
    reporting.write(options.folder, "root-model", rows)


if __name__ == "__main__":
    main()
