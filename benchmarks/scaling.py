"""Strong scaling: a fixed ensemble over rank counts, and one large trajectory over group sizes.

The phases are means over the groups. Start-up is all of the wall time that is no other phase.
"""

import os

import numpy as np

import reporting
from ergoflow.cluster.local import usable_cores


def timed_run(options, ranks, group, **settings):
    by_srun = options.mpi != "mpiexec"
    arguments = ["--ranks-per-trajectory", group, *([] if by_srun else ["-n", ranks])]
    launcher = ["srun", f"--mpi={options.mpi}", f"--ntasks={ranks}"] if by_srun else []
    job = reporting.EXPERIMENTS[0]
    return reporting.timed_run(job, options.folder, *arguments, launcher=launcher, **settings)[0]


def study(name, options, counts, grouped, **settings):
    cores = int(os.environ.get("SLURM_NTASKS") or usable_cores())
    rows, first = [], None
    for ranks in counts:
        times = timed_run(options, ranks, ranks if grouped else 1, **settings)
        first = first or times
        speed_up = first["wall, s"] / times["wall, s"] if ranks <= cores else None
        efficiency = speed_up and speed_up * counts[0] / ranks
        scaling = {"speed-up": speed_up, "efficiency": efficiency, "oversubscribed": ranks > cores}
        rows.append({"study": name, "ranks": ranks, **scaling, **times})
    return rows


def plot(studies, figure):
    axes, phases = figure.subplots(1, 2)
    for rows in studies:
        real = [row for row in rows if not row["oversubscribed"]]
        ranks = [row["ranks"] for row in real]
        axes.loglog(ranks, [row["speed-up"] for row in real], "o-", label=rows[0]["study"], base=2)
    ranks = sorted({r["ranks"] for rows in studies for r in rows if not r["oversubscribed"]})
    axes.plot(ranks, np.divide(ranks, ranks[0]), "k:", label="ideal")
    axes.set(xlabel="ranks (oversubscribed points left out)", ylabel="speed-up")
    axes.legend()
    rows = [row for rows in studies for row in rows if not row["oversubscribed"]]
    labels, left = [f"{row['study']}, {row['ranks']}" for row in rows], np.zeros(len(rows))
    for phase in ("start-up", *reporting.PHASES):
        seconds = [row[f"{phase}, s"] for row in rows]
        phases.barh(labels, seconds, left=left, label=phase)
        left += seconds
    phases.set(xlabel="wall time, s", xlim=(0, 1.45 * left.max()))
    phases.invert_yaxis()
    phases.legend(loc="center right")


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--groups", type=int, nargs="+", help="default: as --ranks, up to 32")
    parser.add_argument("--samples", type=int, default=128, help="of the ensemble, for each p")
    parser.add_argument("--end", type=float, default=1.0, help="of the ensemble's trajectories")
    parser.add_argument("--cells", type=int, default=64, help="a side of the large mesh")
    parser.add_argument("--steps", type=int, default=3, help="of the large trajectory")
    parser.add_argument("--mpi", default="mpiexec", help="a plugin, to launch with srun")
    options = reporting.parse(parser)
    groups = options.groups or [ranks for ranks in options.ranks if ranks <= 32]

    ensemble = {"time__step": 2**-7, "time__end": options.end, "time__burn_in": 0}
    ensemble["ensemble__samples"] = options.samples
    large = reporting.first_steps(options.steps) | {
        "mesh__cells": [options.cells] * 2,
        "ensemble__samples": 1,
        "solver__stepper": "snes",
    }
    for stepper in ("snes", "batched"):  # so that no point pays for compiling
        timed_run(options, 1, 1, **large | {"mesh__cells": [12, 12], "solver__stepper": stepper})
    studies = [
        study("ensemble", options, options.ranks, False, **ensemble),
        study("trajectory", options, groups, True, **large),
    ]
    rows = [row for rows in studies for row in rows]
    reporting.write(options.folder, "scaling", rows, lambda figure: plot(studies, figure))


if __name__ == "__main__":
    main()
