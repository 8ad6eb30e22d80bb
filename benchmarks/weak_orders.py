"""The split scheme's weak orders, from paired differences of stationary means between steps.

Each order comes from three neighbouring steps, and is listed under the finest of them. Runs that
have finished are reused.
"""

from pathlib import Path

import reporting
from ergoflow.analysis import convergence
from ergoflow.analysis.extrapolation import local_orders
from ergoflow.report.words import plus_minus
from ergoflow.store.extracting import read_results
from ergoflow.store.results import Scalar

FORCED = reporting.EXPERIMENTS[0]
MANY_MODES = reporting.JOBS / "many-modes.toml"
FLOWS = {  # the job, its changes, −log₂ of the steps, and the samples
    "EXP-1, p = 2": (FORCED, {"fluid__p": 2, "flow__initial": [0, 0]}, range(8, 13), 64),
    "many-modes on 8 × 8 cells, p = 2": (
        MANY_MODES,
        {"fluid__p": 2, "mesh__cells": [8, 8]},
        range(7, 12),
        32,
    ),
}


def ladder(output, job, changes, exponents, samples):
    settings = changes | {
        "time__scheme": "split",
        "time__step": [2**-k for k in exponents],
        "time__burn_in": 0.125,
        "time__end": 0.25,
        "ensemble__samples": samples,
        "observe__probes": [],
    }
    reporting.measured(reporting.ergoflow("run", job, "-o", output, **settings))
    return read_results([output])[0].ladders[0]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options, rows = reporting.parse(parser), []
    options.runs.mkdir(exist_ok=True)
    for number, (label, flow) in enumerate(FLOWS.items()):
        cases = ladder(options.runs / f"weak-orders-{number}.h5", *flow)
        for name in ("kinetic_energy", "dissipation"):
            averages = convergence.by_step(cases, Scalar(name))
            decay = convergence.weak(averages)
            orders = local_orders(list(averages)[:-1], decay.sizes)
            row = {"flow": label, "quantity": name}
            row |= {f"2**-{k}": None for k in range(9, 13)}
            for k, exponent in enumerate(flow[2][2:]):
                order, sizes = orders[k], decay.sizes[k : k + 2]
                clear = all(size.is_resolved for size in sizes)
                turns = sizes[0].value * sizes[1].value < 0
                found = "changes sign" if turns else plus_minus(order.value, order.error)
                row[f"2**-{exponent}"] = found if clear else "in the noise"
            rows.append(row)
    reporting.write(options.folder, "weak-orders", rows)


if __name__ == "__main__":
    main()
