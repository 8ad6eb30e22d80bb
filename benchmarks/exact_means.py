"""Means of many samples for p = 2, against the exact ones, in standard errors."""

import json
import sys
from pathlib import Path

import numpy as np

import ergoflow
import reporting

EXACT = json.loads((reporting.CHECKOUT / "tests" / "data" / "exact_p2.json").read_text())


def gaps(case, exact):
    samples, row = case.attrs["samples"], {}
    for label, path, key in (
        ("stationary energy", "stationary/kinetic_energy", "stationary_energy"),
        ("c(τ) from time 0", "whole/velocity_increment", "mean_increment"),
    ):
        averages = case[f"time_averages/{path}"].values
        row[label] = float((averages.mean() - exact[key]) / averages.std(ddof=1) * samples**0.5)
    worst = 0.0
    for name in ("kinetic_energy", "velocity_increment", "probe_velocity"):
        # At time 0 nothing is random yet.
        mean, variance = (
            case[f"moments/{name}/{moment}"].values[:: exact["every"]].squeeze()[1:]
            for moment in ("mean", "variance")
        )
        worst = max(worst, np.abs((mean - exact[name][1:]) / np.sqrt(variance / samples)).max())
    return row | {"worst of the series": float(worst)}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--steps", type=int, nargs="+", default=[128], help="of 128, 256 and 512")
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options, rows = reporting.parse(parser), []
    options.runs.mkdir(exist_ok=True)
    for exact in (exact for exact in EXACT if 1 / exact["step"] in options.steps):
        job, steps = reporting.EXPERIMENTS[exact["experiment"] - 1], round(1 / exact["step"])
        output = options.runs / f"{job.stem}-p2-n{steps}.h5"
        settings = {
            "fluid__p": 2,
            "time__step": exact["step"],
            "ensemble__samples": options.samples,
        }
        reporting.measured(reporting.ergoflow("run", job, "-o", output, "-n", "auto", **settings))
        case = ergoflow.open_results(output)[f"cases/p2_n{steps}"]
        size = {"job": job.stem, "steps": steps, "samples": int(case.attrs["samples"])}
        rows.append(size | gaps(case, exact))
    reporting.write(options.folder, "exact-means", rows)
    sys.exit(not all(abs(v) < 4 for row in rows for v in row.values() if isinstance(v, float)))


if __name__ == "__main__":
    main()
