"""Strong scaling: a fixed ensemble over rank counts, and one large trajectory over group sizes.

The phases are means over the groups. Start-up is all of the wall time that is no other phase.
"""

import json
import os
import tempfile
import time
from pathlib import Path

import numpy as np
import reporting

from ergoflow.cluster.local import usable_cores

PHASES = ("solving", "waiting", "reducing", "writing")
JOB = reporting.JOBS / "exp1-forced.toml"


def timed_run(options, ranks, group, **settings):
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:  # one that all nodes see
        timings = Path(folder, "timings.json")
        arguments = ["run", JOB, "-o", Path(folder, "run.h5"), "--timings", timings]
        command = reporting.ergoflow(*arguments, "--ranks-per-trajectory", group, **settings)
        srun = ["srun", "--mpi=pmix", f"--ntasks={ranks}", "--distribution=block,Pack"]
        start = time.monotonic()
        reporting.call([*srun, *command] if options.srun else [*command, "-n", str(ranks)])
        wall = time.monotonic() - start
        groups = json.loads(timings.read_text())
    phases = {f"{name}, s": float(np.mean([g[name] for g in groups])) for name in PHASES}
    return {"wall, s": wall, "start-up, s": wall - sum(phases.values()), **phases}


def study(name, options, counts, grouped, **settings):
    cores = int(os.environ["SLURM_NTASKS"]) if options.srun else usable_cores()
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
    for phase in ("start-up", *PHASES):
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
    parser.add_argument("--samples", type=int, default=256, help="of the ensemble, for each p")
    parser.add_argument("--cells", type=int, default=96, help="a side of the large mesh")
    parser.add_argument("--steps", type=int, default=4, help="of the large trajectory")
    parser.add_argument("--srun", action="store_true", help="launch inside a SLURM allocation")
    options = reporting.parse(parser)
    options.folder.mkdir(parents=True, exist_ok=True)
    groups = options.groups or [ranks for ranks in options.ranks if ranks <= 32]

    ensemble = {"time__step": "2**-7", "ensemble__samples": options.samples}
    large = {
        "mesh__cells": [options.cells] * 2,
        "fluid__p": 3,
        "time__step": "2**-9",
        "time__end": options.steps / 512,
        "time__burn_in": 0,
        "ensemble__samples": 1,
        "solver__stepper": "snes",
    }
    timed_run(options, 1, 1, **large | {"mesh__cells": [12, 12], "solver__stepper": "batched"})
    studies = [
        study("ensemble", options, options.ranks, False, **ensemble),
        study("trajectory", options, groups, True, **large),
    ]
    rows = [row for rows in studies for row in rows]
    reporting.write(options.folder, "scaling", rows, lambda figure: plot(studies, figure))


if __name__ == "__main__":
    main()
