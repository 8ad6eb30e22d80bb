"""A sample's step and the peak memory on finer meshes, for four ways to solve EXP-1 with p = 3.

Each way has a process of its own, and times the same steps after an untimed first one.
"""

import argparse
import sys
import time

import reporting
from ergoflow.loading import load
from ergoflow.sampling.brownian import block_increments
from step_cost import first_block

METHODS = ("plain", "baseline", "snes", "batched")


def step_cost(method, cells):
    from ergoflow.fem.scheme import open_scheme
    from mpi4py import MPI

    from baseline import Baseline

    steps = max(1, 4608 // cells**2)
    settings = reporting.first_steps(steps + 1) | {"mesh__cells": [cells] * 2}
    settings["solver__stepper"] = "batched" if method == "batched" else "snes"
    job = load(reporting.EXPERIMENTS[0], reporting.overrides(settings))
    (case,) = job.settings.cases

    def timed(advance, width):
        advance()
        start = time.process_time()
        for _ in range(steps):
            advance()
        return 1e3 * (time.process_time() - start) / steps / width, width, job.unknowns

    if method in ("plain", "baseline"):
        solver = Baseline(job, case, reuse=method == "baseline")
        increments = iter(block_increments(job, case, [0], 1).ravel())
        return timed(lambda: solver.advance(next(increments)), 1)
    with open_scheme(job, MPI.COMM_SELF.Dup()) as scheme:
        return timed(first_block(job, scheme, case).advance, scheme.stepper.width)


def plot(rows, figure):
    for axes, column in zip(figure.subplots(1, 2), ("step, ms", "peak, MB"), strict=True):
        for method in METHODS:
            ours = [row for row in rows if row["method"] == method]
            axes.loglog(
                [r["unknowns"] for r in ours], [r[column] for r in ours], "o-", label=method
            )
        axes.set(xlabel="unknowns", ylabel=column)
        axes.legend()


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[12, 24, 48, 96])
    parser.add_argument("--method", help=argparse.SUPPRESS)
    options = reporting.parse(parser)
    if options.method:
        print(*step_cost(options.method, options.cells[0]))
        return
    rows = []
    for cells in options.cells:
        for method in METHODS:
            alone = [sys.executable, __file__, "--method", method, "--cells", str(cells)]
            output, _, memory = reporting.measured(alone)
            cost, width, unknowns = output.split()
            size = {"cells": cells, "unknowns": int(unknowns), "method": method}
            rows.append(size | {"width": int(width), "step, ms": float(cost), "peak, MB": memory})
    reporting.write(options.folder, "mesh-sizes", rows, lambda figure: plot(rows, figure))


if __name__ == "__main__":
    main()
