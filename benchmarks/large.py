"""One trajectory of EXP-1 with p = 3 on a large mesh, on groups of growing size.

The first step counts as start-up, since MUMPS analyses the matrix there.
"""

import json
import resource
import subprocess
import sys
import time

import reporting
from ergoflow.cluster import local
from stepping import first_block, one_case


def on_each_rank(options):
    from mpi4py import MPI

    from ergoflow.solvers.simulation import open_simulation

    comm, began = MPI.COMM_WORLD, time.monotonic()
    settings = {"fluid__p": 3, "time__step": options.step, "mesh__cells": [options.cells] * 2}
    job, case = one_case(reporting.EXPERIMENTS[0], **settings, solver__stepper="snes")
    with open_simulation(job, comm.Dup()) as simulation:
        trajectory = first_block(job, simulation, case).finest
        trajectory.advance()
        started = time.monotonic()
        steps = [trajectory.advance() for _ in range(options.steps)]
        seconds = (time.monotonic() - started) / options.steps
    peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
    unknowns = job.flow(job.settings.cases[0]).unknowns
    row = {"unknowns": unknowns, "ranks": comm.size, "start-up, s": started - began}
    for name in ("factorisations", "iterations"):
        row[name] = sum(int(getattr(step, name)[0]) for step in steps) / options.steps
    if comm.rank == 0:
        print(json.dumps(row | {"a step, s": seconds, "peak of a rank, MB": peak * 1024e-6}))


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, default=237)
    parser.add_argument("--step", type=float, default=2**-9)
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--as-rank", action="store_true", help="for the ranks that this starts")
    arguments, options = sys.argv[1:], reporting.parse(parser)
    if options.as_rank:
        return on_each_rank(options)
    rows = []
    for ranks in options.ranks:
        start, variables = local.mpiexec(ranks)
        command = [*start, sys.executable, __file__, *arguments, "--as-rank"]
        rows.append(json.loads(subprocess.check_output(command, env=variables)))
        rows[-1]["times as fast"] = rows[0]["a step, s"] / rows[-1]["a step, s"]
    reporting.write(options.folder, "large", rows)


if __name__ == "__main__":
    main()
