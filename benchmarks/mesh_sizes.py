"""A sample's step and the peak memory on finer meshes, for four ways to solve EXP-1 with p = 3.

Each way has a process of its own, and times the same steps after an untimed first one.
"""

import argparse
import sys

import reporting
from stepping import first_block, milliseconds, one_case, plain_steps, simulation_of

METHODS = ("plain", "baseline", "snes", "batched")


def step_cost(method, cells):
    steps = max(1, 4608 // cells**2)
    settings = reporting.first_steps(steps + 1) | {"mesh__cells": [cells] * 2}
    settings["solver__stepper"] = "batched" if method == "batched" else "snes"
    job, case = one_case(reporting.EXPERIMENTS[0], **settings)

    def timed(advance, width):
        advance()
        return milliseconds(advance, steps) / width, width, job.unknowns

    if method in ("plain", "baseline"):
        return timed(plain_steps(job, case, reuse=method == "baseline"), 1)
    with simulation_of(job) as simulation:
        return timed(first_block(job, simulation, case).advance, simulation.width(case))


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
