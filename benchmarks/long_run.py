"""The peak memory and the file of a very long run on a small mesh, whose series are thinned.

One rank takes the samples, and the other the noise-free run.
"""

import tempfile
from pathlib import Path

import reporting


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--every", type=int, default=1000)
    options = reporting.parse(parser)
    settings = {"mesh__cells": [2, 2], "fluid__p": 2, "solver__stepper": "batched"}
    settings |= {"time__step": 2**-7, "time__end": options.steps * 2**-7, "ensemble__samples": 32}
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch, "long.h5")
        run = ["run", reporting.EXPERIMENTS[1], "-o", output, "-n", 2]
        command = reporting.ergoflow(*run, **settings, observe__every=options.every)
        _, _, memory = reporting.measured(command)
        size = output.stat().st_size / 1e6
    row = {"steps": options.steps, "samples": 32, "every": options.every}
    reporting.write(
        options.folder, "long-run", [row | {"peak of a rank, MB": memory, "file, MB": size}]
    )


if __name__ == "__main__":
    main()
