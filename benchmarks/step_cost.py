"""A sample's step on the paper's mesh: the baseline beside both steppers, in one process.

All three follow whole trajectories, and take turns every few steps, so that a change in the
machine's speed touches them alike. The steppers' times include every observable and histogram.
"""

import time
from contextlib import ExitStack

import numpy as np

import reporting
from ergoflow.loading import load
from ergoflow.sampling.block import Block, Flight
from ergoflow.sampling.brownian import block_increments
from ergoflow.sampling.coupling import Coupling

STEPPERS = ("snes", "batched")
TURN = 8  # steps


def first_block(job, scheme, case):
    block = Block((case.name,), (case.name,), tuple(range(scheme.stepper.width)))
    return Coupling(job, scheme, Flight(block, 0, {}))


def measure(jobs, schemes, case):
    from baseline import Baseline

    baseline = Baseline(jobs["snes"], case, reuse=True)
    dW = block_increments(jobs["snes"], case, [0], 1).ravel()
    baseline.advance(dW[0])  # compiles
    baseline.restart()
    for name in STEPPERS:
        first_block(jobs[name], schemes[name], case).advance()

    seconds = dict.fromkeys(("baseline", *STEPPERS), 0.0)

    def timed(name, action, *arguments):
        start = time.process_time()
        result = action(*arguments)
        seconds[name] += time.process_time() - start
        return result

    blocks = {name: timed(name, first_block, jobs[name], schemes[name], case) for name in STEPPERS}
    for turn in dW.reshape(-1, TURN):
        for increment in turn:
            timed("baseline", baseline.advance, increment)
        for name in STEPPERS:
            for _ in turn:
                timed(name, blocks[name].advance)
    row = {"p": case.p, "baseline, ms": 1e3 * seconds["baseline"] / case.steps}
    for name in STEPPERS:
        tally = timed(name, blocks[name].tallies)[case.name]
        assert not len(tally.failed)
        row[f"{name}, ms"] = 1e3 * seconds[name] / case.steps / schemes[name].stepper.width
        row[f"{name}, times as fast"] = row["baseline, ms"] / row[f"{name}, ms"]
    _, iterations, factorisations = tally.effort / case.steps / len(tally.time_averages)
    return row | {"iterations": iterations, "factorisations": factorisations}


def plot(rows, figure):
    axes = figure.subplots()
    x = np.arange(len(rows))
    for k, name in enumerate(("baseline", *STEPPERS)):
        axes.bar(x + 0.27 * (k - 1), [row[f"{name}, ms"] for row in rows], 0.27, label=name)
    labels = [f"{row['job'][:4]}\n{row['step']}\np = {row['p']:g}" for row in rows]
    axes.set(yscale="log", ylabel="a sample's step, ms", xticks=x, xticklabels=labels)
    figure.legend(loc="outside right center")


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", default=["exp1-forced", "exp2-cavity"])
    parser.add_argument("--steps", nargs="+", default=["2**-9", "2**-7"])
    options = reporting.parse(parser)
    from ergoflow.fem.scheme import open_scheme
    from mpi4py import MPI

    rows = []
    for name in options.jobs:
        for step in options.steps:
            path = reporting.JOBS / f"{name}.toml"
            jobs = {s: load(path, {"time.step": step, "solver.stepper": s}) for s in STEPPERS}
            with ExitStack() as stack:
                schemes = {
                    stepper: stack.enter_context(open_scheme(job, MPI.COMM_SELF.Dup()))
                    for stepper, job in jobs.items()
                }
                for case in jobs["snes"].settings.cases:
                    rows.append({"job": name, "step": step} | measure(jobs, schemes, case))
    reporting.write(options.folder, "step-cost", rows, lambda figure: plot(rows, figure))


if __name__ == "__main__":
    main()
