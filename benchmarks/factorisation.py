"""The batched factorisation's rate on the paper's mesh, beside this core's dense matrix product."""

import os
import time

for forced in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # they would slow the product down
    os.environ.pop(forced, None)

import numpy as np  # noqa: E402

import reporting  # noqa: E402
from ergoflow.loading import load  # noqa: E402
from step_cost import first_block  # noqa: E402


def best_time(action, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    options = reporting.parse(reporting.parser(__doc__))
    from ergoflow.fem.batched.tables import factor_flops
    from ergoflow.fem.scheme import open_scheme
    from mpi4py import MPI

    job = load(reporting.EXPERIMENTS[0], {"fluid.p": 3, "time.step": 2**-9})
    (case,) = job.settings.cases
    with open_scheme(job, MPI.COMM_SELF.Dup()) as scheme:
        stepper = scheme.stepper
        first_block(job, scheme, case).advance()
        rules = stepper.rules(case)
        flops = factor_flops(stepper.fronts)
        lanes = stepper.kernels.call("refactorise", rules)
        seconds = best_time(lambda: stepper.kernels.call("refactorise", rules), 100) / lanes
    # In single precision, as the factorisation is.
    matrix = np.random.default_rng(0).random((1500, 1500), dtype=np.float32)
    dense = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix, 5)
    row = {"MFLOP": flops / 1e6, "a sample's, ms": 1e3 * seconds, "GFLOP/s": flops / seconds / 1e9}
    row |= {"dense GFLOP/s": dense / 1e9, "share, %": 100 * flops / seconds / dense}
    reporting.write(options.folder, "factorisation", [row])


if __name__ == "__main__":
    main()
