"""The batched factorisation beside this core's dense product, and its solve beside the memory."""

import os
import time

for forced in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the product down
    os.environ.pop(forced, None)

import numpy as np  # noqa: E402

import reporting  # noqa: E402
from stepping import first_block, one_case, simulation_of  # noqa: E402


def best_time(action, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def machine():
    """Operations a second in single precision, as in the factorisation, and bytes a second."""
    matrix, long = np.ones((1500, 1500), dtype=np.float32), np.ones(2**26)
    dense = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix)
    return dense, long.nbytes / best_time(lambda: long @ long)


def rates(cells):
    # So small a step is solved at once, and its factors cost what any others do.
    settings = {"fluid__p": 3, "time__step": 2**-20, "time__end": 2**-19, "time__burn_in": 0}
    job, case = one_case(reporting.EXPERIMENTS[0], **settings, mesh__cells=[cells] * 2)
    with simulation_of(job) as simulation:
        first_block(job, simulation, case).advance()
        kernels, rules = simulation.solver.kernels, simulation.solver.rules(case.step)
        sizes = [(len(f.pivots), len(f.rest)) for f in simulation.setup.batched.layout.fronts]
        flops = sum(2 * k**3 / 3 + 2 * k * r * (k + r) for k, r in sizes)
        factorise = best_time(lambda: kernels.run("refactorise", rules)) / kernels.lanes
        solve = best_time(lambda: kernels.run("resubstitute", rules)) / kernels.lanes
    dense, bandwidth = machine()
    return {
        "cells": cells,
        "a sample's factorisation, ms": 1e3 * factorise,
        "GFLOP/s": flops / factorise / 1e9,
        "of the dense product, %": 100 * flops / factorise / dense,
        "its solve, ms": 1e3 * solve,
        "GB/s": (traffic := 4 * kernels.problem.fronts.storage / solve) / 1e9,
        "of the memory's, %": 100 * traffic / bandwidth,
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[12, 24, 48, 96])
    options = reporting.parse(parser)
    reporting.write(options.folder, "factorisation", list(map(rates, options.cells)))


if __name__ == "__main__":
    main()
