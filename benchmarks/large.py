"""One sample of a cavity on a large mesh, on a group of two ranks. Its twin is solved too."""

import reporting
from ergoflow.loading import load

MESHES = {"exp2-cavity": [237, 237], "cavity-3d": [14, 13, 13]}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--steps", type=int, default=1)
    parser.add_argument("--p", type=float, default=3)
    options = reporting.parse(parser)
    rows = []
    for name, cells in MESHES.items():
        job = reporting.JOBS / f"{name}.toml"
        settings = reporting.first_steps(options.steps, options.p)
        settings |= {"mesh__cells": cells, "ensemble__samples": 1, "solver__stepper": "snes"}
        group = ["-n", 2, "--ranks-per-trajectory", 2]
        times, memory = reporting.timed_run(job, options.folder, *group, **settings)
        unknowns = load(job, reporting.overrides(settings)).unknowns
        rows.append(
            {"job": name, "p": options.p, "unknowns": unknowns, **times}
            | {"a step, s": times["solving, s"] / options.steps / 2, "peak of a rank, MB": memory}
        )
    reporting.write(options.folder, "large", rows)


if __name__ == "__main__":
    main()
