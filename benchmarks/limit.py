"""EXP-1's stationary energy as τ → 0, extrapolated from a run of jobs/convergence.toml.

The differences between steps are taken to go on falling with their fitted order, or with order one.
"""

import math
from pathlib import Path

import reporting
from ergoflow.analysis import convergence, multilevel
from ergoflow.analysis.runs import read_runs

ENERGY = "kinetic_energy"


def extrapolations(ladder, share):
    decay, finest = convergence.weak(ladder, ENERGY), ladder[-1]
    for order in (decay.order.value, 1.0):
        bias = multilevel.remainder(ladder, decay.sizes[-1], order)
        limit = finest.estimate(ENERGY) - bias
        step = finest.case.step * (share * limit.value / abs(bias.value)) ** (1 / order)
        yield {
            "p": finest.case.p,
            "order": order,
            "at the finest step": str(finest.estimate(ENERGY)),
            "limit": str(limit),
            f"log₂ τ for {share:.0%}": math.log2(step),
        }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("results", type=Path, nargs="?", default=Path("study/convergence.h5"))
    parser.add_argument("--share", type=float, default=0.05, help="the bias that is allowed")
    options = reporting.parse(parser)
    (run,) = read_runs([options.results])
    rows = [row for ladder in run.ladders for row in extrapolations(ladder, options.share)]
    reporting.write(options.folder, "limit", rows)


if __name__ == "__main__":
    main()
