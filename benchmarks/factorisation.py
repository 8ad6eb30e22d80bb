"""The batched factorisation's rate on the paper's mesh, beside this core's dense matrix product."""

import os
import time

for forced in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the product down
    os.environ.pop(forced, None)

import numpy as np  # noqa: E402

import reporting  # noqa: E402
from stepping import first_block, one_case, simulation_of  # noqa: E402


def best_time(action, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    options = reporting.parse(reporting.parser(__doc__))

    job, case = one_case(reporting.EXPERIMENTS[0], fluid__p=3, time__step=2**-9)
    with simulation_of(job) as simulation:
        first_block(job, simulation, case).advance()
        kernels, rules = simulation.solver.kernels, simulation.solver.rules(case.step)
        sizes = [(len(f.pivots), len(f.rest)) for f in simulation.setup.batched.layout.fronts]
        flops = sum(2 * k**3 / 3 + 2 * k * r * (k + r) for k, r in sizes)
        context = kernels.problem, rules, kernels.work
        seconds = best_time(lambda: kernels.call("refactorise", *context), 100) / kernels.lanes
    # In single precision, as the factorisation is.
    matrix = np.random.default_rng(0).random((1500, 1500), dtype=np.float32)
    dense = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix, 5)
    row = {"MFLOP": flops / 1e6, "a sample's, ms": 1e3 * seconds, "GFLOP/s": flops / seconds / 1e9}
    row |= {"dense GFLOP/s": dense / 1e9, "share, %": 100 * flops / seconds / dense}
    reporting.write(options.folder, "factorisation", [row])


if __name__ == "__main__":
    main()
