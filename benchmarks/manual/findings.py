"""What the study's page needs beyond its reports, for the paper's set-up or for the limit."""

import itertools
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_simpson

import ergoflow

sys.path.insert(0, str(Path(__file__).parents[1]))
import reporting
from exact_means import EXACT, gaps


def on_grid(results, case, field):
    """Return a quadratic field on the square's lattice of nodes, as [y, x, component]."""
    x, y = results[f"{case.attrs['mesh']}/velocity/points"].values.round(9).T
    side = round(len(x) ** 0.5)
    return field.values[np.lexsort((x, y))].reshape(side, side, -1)


def stream_function(velocity):
    return cumulative_simpson(velocity[..., 0], dx=1 / (len(velocity) - 1), axis=0, initial=0)


def vortices(results, case):
    """The main vortex has ψ < 0. Those in the lower corners turn the other way."""
    fields = case["fields/stationary/velocity"]
    error = stream_function(on_grid(results, case, fields["standard_error"]))  # an upper bound
    for name, label in (("deterministic", "noise-free"), ("mean", "mean")):
        psi = stream_function(on_grid(results, case, fields[name]))
        lower = slice(1, len(psi) // 2), slice(1, -1)
        beyond_doubt = psi[lower] > (2 * error[lower] if name == "mean" else 0)
        row = np.unravel_index(psi.argmin(), psi.shape)[0]
        yield {
            "p": case.attrs["p"],
            "flow": label,
            "height of the centre": float(row / (len(psi) - 1)),
            "least ψ": float(psi.min()),
            "largest ψ below": float(psi[lower].max()),
            "area turning back, %": float(100 * beyond_doubt.sum() / (len(psi) - 1) ** 2),
        }


def spread(case):
    """Return root mean squares over the nodes, of the velocity's deviation and of its mean."""
    fields = case["fields/stationary/velocity"]
    mean, variance = (fields[name].values for name in ("mean", "variance"))
    deviation = variance.sum(axis=1).mean() ** 0.5
    speed = (mean**2).sum(axis=1).mean() ** 0.5
    return {
        "p": case.attrs["p"],
        "rms deviation": deviation,
        "rms mean": speed,
        "ratio": deviation / speed,
    }


def of_the_paper(options):
    names = [job.stem for job in reporting.EXPERIMENTS]
    runs = [ergoflow.open_results(options.runs / f"{name}.h5") for name in names]
    finest = [[run[f"cases/p{p}_n512"] for p in (1.5, 2, 3)] for run in runs]

    rows = [row for case in finest[1] for row in vortices(runs[1], case)]
    reporting.write(options.folder, "study-vortices", rows)
    rows = [{"job": names[k]} | spread(case) for k in (0, 1) for case in finest[k]]
    reporting.write(options.folder, "study-spread", rows)
    rows = []
    for exact in EXACT:
        k, steps = exact["experiment"] - 1, round(1 / exact["step"])
        rows.append({"job": names[k], "steps": steps} | gaps(runs[k][f"cases/p2_n{steps}"], exact))
    reporting.write(options.folder, "study-exact", rows)


def beside_the_limit(case, coarser):
    """What a case says of the probe, and with a coarser one of c(τ)."""

    def mean(case, name):
        return case[f"time_averages/stationary/{name}"].values.mean(axis=0)

    late = case["moments/probe_velocity"].to_dataset().isel(probe=0, component=1)
    late = late.isel(time=slice(case.attrs["burn_in_step"], None))
    increments = [float(mean(c, "velocity_increment")) for c in (*coarser[-1:], case)]
    return {
        "probe's mean v": float(mean(case, "probe_velocity")[0, 1]),
        "its deviation": float(late["variance"].mean() + late["mean"].var()) ** 0.5,
        "order of c(τ)": float(np.log2(increments[0] / increments[1])) if coarser else np.nan,
    }


def of_the_limit(options):
    """Fields have no limits of their own, so they come from the finest step of two meshes."""
    spreads, eddies = [], []
    for name in ("exp1-limit", "exp2-limit"):
        run = ergoflow.open_results(options.runs / f"{name}.h5")
        cases = sorted(run["cases"].children.values(), key=lambda case: -case.attrs["step"])
        for p, refinements in itertools.product((1.5, 2, 3), (1, 2)):
            ours = (c for c in cases if (c.attrs["p"], c.attrs["refinements"]) == (p, refinements))
            *coarser, case = ours
            level = {"cells": 6 * 2**refinements, "τ": f"2^{np.log2(case.attrs['step']):.0f}"}
            more = beside_the_limit(case, coarser)
            spreads.append({"job": name} | level | spread(case) | more)
            if name == "exp2-limit":
                eddies += [level | row for row in vortices(run, case)]
    reporting.write(options.folder, "limit-spread", spreads)
    reporting.write(options.folder, "limit-vortices", eddies)


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("study", choices=["paper", "limit"])
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder of results")
    options = reporting.parse(parser)
    {"paper": of_the_paper, "limit": of_the_limit}[options.study](options)


if __name__ == "__main__":
    main()
