"""How often the bound of `ergoflow.limits` holds the exact limit in τ, for three linear flows.

One run of each flow is cut into disjoint sets of samples. Samples are independent, so each set
stands for a run with a seed of its own. A set that gets no limit counts as a miss.
"""

import tempfile
import tomllib
from pathlib import Path

import numpy as np

import reporting
from ergoflow.analysis.answers import best_step_order
from ergoflow.analysis.estimates import PerSample
from ergoflow.analysis.limits import limit
from ergoflow.analysis.runs import read_runs

FORCED, CAVITY = reporting.EXPERIMENTS
WALLS = {"boundary__left": [0, 0], "boundary__right": [0, 0]}
FLOWS = {  # the job, its changes, and the same flow for the dense formula
    "EXP-1": (FORCED, {"flow__initial": [0, 0]}, {"cells": 4, "forced": True}),
    "EXP-2": (CAVITY, {}, {"cells": 6, "lid": True}),
    "EXP-2, walls listed": (CAVITY, WALLS, {"cells": 4, "lid": True, "walls_listed": True}),
}
# The noise's strength, and the burn-in that it needs. At these steps, Crank–Nicolson is too far
# from its limit under the paper's noise to get one.
SCHEMES = {"split": (1, 0.125), "crank-nicolson": (0.25, 0.25)}
WINDOW = 0.25


def sampled(job, changes, cells, scheme, options):
    (mode,), (strength, burn_in) = tomllib.loads(job.read_text())["flow"]["noise"], SCHEMES[scheme]
    settings = changes | {
        "mesh__cells": [cells, cells],
        "fluid__p": 2,
        "flow__noise": [[f"{strength} * ({part})" for part in mode]],
        "time__scheme": scheme,
        "time__step": [2**-k for k in options.steps],
        "time__burn_in": burn_in,
        "time__end": burn_in + WINDOW,
        "ensemble__samples": options.seeds * options.samples,
        "observe__probes": [],
    }
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "run.h5")
        reporting.measured(reporting.ergoflow("run", job, "-o", output, **settings))
        return read_runs([output])[0]


def coverage(run, name, truth, seeds):
    def cut(whole, seed):
        return PerSample(whole.samples[seed::seeds], whole.values[seed::seeds])

    found = []
    for seed in range(seeds):
        means = {(0, r.case.step): cut(r.averages(name), seed) for r in run.cases}
        drifts = {(0, r.case.step): cut(r.drifts(name), seed) for r in run.cases}
        found.append(limit(means, drifts, best_step_order(run)))
    errors, bounds = np.array([(abs(f.estimate.value - truth), f.bound) for f in found]).T
    return {
        "exact limit": f"{truth:.6g}",
        "no limit": int(np.isnan(bounds).sum()),
        f"held, of {seeds}": int((errors <= bounds).sum()),
        "median bound, %": float(100 * np.nanmedian(bounds) / truth),
        "over the rms error": float(np.nanmedian(bounds) / np.sqrt(np.nanmean(errors**2))),
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--samples", type=int, default=16, help="for each seed")
    parser.add_argument("--steps", type=int, nargs="+", default=[9, 10, 11], help="as −log₂ τ")
    parser.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    options, rows = reporting.parse(parser), []
    runs = {
        (scheme, label): sampled(job, changes, flow["cells"], scheme, options)
        for scheme in options.schemes
        for label, (job, changes, flow) in FLOWS.items()
    }
    from dense import linear_flow  # only now, since it starts MPI in this process

    for (scheme, label), run in runs.items():
        flow = FLOWS[label][2]
        exact = linear_flow(**flow, strength=SCHEMES[scheme][0]).stationary_means()
        for name, truth in exact.items():
            row = {"scheme": scheme, "flow": label, "cells": flow["cells"], "quantity": name}
            rows.append(row | coverage(run, name, truth, options.seeds))
    reporting.write(options.folder, "bounds", rows)


if __name__ == "__main__":
    main()
