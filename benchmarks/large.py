"""One sample of EXP-1 with p = 3 on a large mesh, on groups of growing size.

It is a whole run, with its noise-free run, so the first rank is the root too, which gathers the
fields and writes the results. The run's first step counts as start-up, since MUMPS analyses the
matrix there. A group with more ranks than there are cores gives its memory, and no times.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import ergoflow
import reporting
from ergoflow.cluster import local
from ergoflow.ensemble.block import NOISE_FREE
from ergoflow.ensemble.trajectory import Trajectory
from stepping import one_case

TIMES = ("start-up, s", "a step, s", "times as fast")


def timed_steps(job, output, ranks):
    """Run the job. Gives when each step ended, and the cost of the sample's after its first."""
    advance, ends, costs = Trajectory.advance, [], []

    def timed(trajectory):
        start, step = time.monotonic(), advance(trajectory)
        ends.append(time.monotonic())
        if trajectory.block.samples != (NOISE_FREE,) and trajectory.n > 1:
            costs.append((step.factorisations[0], step.iterations[0], ends[-1] - start))
        return step

    with mock.patch.object(Trajectory, "advance", timed):
        ergoflow.run(job, output, ranks_per_trajectory=ranks)
    return ends, costs


def on_each_rank(options):
    from mpi4py import MPI

    comm, began = MPI.COMM_WORLD, time.monotonic()
    job, case = one_case(
        reporting.EXPERIMENTS[0],
        fluid__p=3,
        mesh__cells=[options.cells] * 2,
        time__step=options.step,
        time__end=(1 + options.steps) * options.step,
        time__burn_in=0,
        ensemble__samples=1,
        solver__stepper="snes",
    )
    ends, costs = timed_steps(job, options.output_of_ranks, comm.size)
    peaks = comm.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6)
    if comm.rank == 0:
        factorisations, iterations, seconds = np.mean(costs, axis=0).tolist()
        row = {
            "unknowns": job.flow(case).unknowns,
            "ranks": comm.size,
            "start-up, s": ends[0] - began,
            "factorisations": factorisations,
            "iterations": iterations,
            "a step, s": seconds,
            "peak of a rank, MB": max(peaks),
            "peak of the root, MB": peaks[0],
        }
        print(json.dumps(row))


def measure(ranks, arguments, folder):
    start, variables = local.mpiexec(ranks)
    if ranks > local.usable_cores():
        variables["OMPI_MCA_mpi_yield_when_idle"] = "1"  # a rank that waits would else spin
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        as_rank = "--output-of-ranks", Path(scratch, "large.h5")
        command = [*start, sys.executable, __file__, *arguments, *as_rank]
        return json.loads(subprocess.check_output(command, env=variables))


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, default=237)
    parser.add_argument("--step", type=float, default=2**-9)
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 8])
    parser.add_argument("--output-of-ranks", type=Path, help="for the ranks that this starts")
    arguments, options = sys.argv[1:], reporting.parse(parser)
    if options.output_of_ranks:
        return on_each_rank(options)
    rows = [measure(ranks, arguments, options.folder) for ranks in options.ranks]
    first = rows[0]["a step, s"]
    for row in rows:
        row["times as fast"] = first / row["a step, s"]
        if row["ranks"] > local.usable_cores():
            row |= dict.fromkeys(TIMES)
    reporting.write(options.folder, "large", rows)


if __name__ == "__main__":
    main()
