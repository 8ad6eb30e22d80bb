"""How often the bound of `ergoflow.limits` holds the exact limit in τ, for three linear flows.

One run of each flow is cut into disjoint sets of samples. Samples are independent, so each set
stands for a run with a seed of its own. Each set is judged with three steps, and again with a
fourth if there is one. Runs that have finished are reused.
"""

import itertools
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import reporting
from ergoflow.analysis import stationarity
from ergoflow.analysis.estimates import PerSample, time_averages
from ergoflow.analysis.limits import limit
from ergoflow.store.results import Scalar, read_results

FORCED, CAVITY = reporting.EXPERIMENTS
WALLS = {"boundary__left": [0, 0], "boundary__right": [0, 0]}
AT_REST = {"flow__initial": [0, 0]}
CELLS, WINDOW = 4, 0.125


class Trial(NamedTuple):
    job: Path
    changes: dict
    dense: dict  # the same flow, for the exact formula
    scheme: str = "split"
    strength: float = 1  # of the paper's noise
    exponents: tuple = (8, 9, 10, 11)  # −log₂ of the steps
    burn_in: float = 0.25
    samples: tuple = (8, 8, 8, 8)  # for each seed and step


TRIALS = {
    "EXP-1": Trial(
        FORCED, AT_REST, {"forced": True}, "split", 1, (9, 10, 11, 12), 0.125, (16, 16, 16, 8)
    ),
    "EXP-2": Trial(CAVITY, {}, {"lid": True}),
    "EXP-2, walls listed": Trial(CAVITY, WALLS, {"lid": True, "walls_listed": True}),
    # At these steps, Crank–Nicolson is too far from its limit under the paper's noise to get one.
    "EXP-2, a quarter of the noise": Trial(
        CAVITY, {}, {"lid": True}, "crank-nicolson", 0.25, (8, 9, 10), samples=(8, 8, 8)
    ),
}


def sampled(trial, seeds, output):
    (mode,) = tomllib.loads(trial.job.read_text())["flow"]["noise"]
    settings = trial.changes | {
        "mesh__cells": [CELLS, CELLS],
        "fluid__p": 2,
        "flow__noise": [[f"{trial.strength} * ({part})" for part in mode]],
        "time__scheme": trial.scheme,
        "time__step": [2**-k for k in trial.exponents],
        "time__burn_in": trial.burn_in,
        "time__end": trial.burn_in + WINDOW,
        "ensemble__samples": [seeds * count for count in trial.samples],
        "observe__probes": [],
    }
    reporting.measured(reporting.ergoflow("run", trial.job, "-o", output, **settings))
    return read_results([output])[0]


def coverage(run, steps, name, truth, seeds):
    def cut(whole, seed):
        return PerSample(whole.samples[seed::seeds], whole.values[seed::seeds])

    found, scalar, cases = [], Scalar(name), run.cases[:steps]
    for seed in range(seeds):
        means = {(0, r.case.step): cut(time_averages(r, scalar), seed) for r in cases}
        drifts = {(0, r.case.step): cut(stationarity.drifts(r, scalar), seed) for r in cases}
        found.append(limit(means, drifts, run.settings.scheme.weak_order(run.settings.flow)))
    errors, bounds = np.array([(abs(f.estimate.value - truth), f.bound) for f in found]).T
    return {
        "exact limit": f"{truth:.6g}",
        f"held, of {seeds}": int((errors <= bounds).sum()),
        "missed": int((errors > bounds).sum()),
        "no limit": int(np.isnan(bounds).sum()),
        "median bound, %": float(100 * np.nanmedian(bounds) / truth),
        "over the rms error": float(np.nanmedian(bounds) / np.sqrt(np.nanmean(errors**2))),
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options, rows = reporting.parse(parser), []
    options.runs.mkdir(exist_ok=True)
    runs = [
        sampled(trial, options.seeds, options.runs / f"bounds-{k}.h5")
        for k, trial in enumerate(TRIALS.values())
    ]
    from dense import linear_flow  # only now, since it starts MPI in this process

    for (label, trial), run in zip(TRIALS.items(), runs, strict=True):
        exact = linear_flow(CELLS, trial.strength, **trial.dense).stationary_means()
        for (name, truth), steps in itertools.product(exact.items(), range(3, len(run.cases) + 1)):
            row = {"flow": label, "scheme": trial.scheme, "quantity": name, "steps": steps}
            rows.append(row | coverage(run, steps, name, truth, options.seeds))
    reporting.write(options.folder, "bounds", rows)


if __name__ == "__main__":
    main()
