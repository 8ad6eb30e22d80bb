"""The cost of EXP-1's stationary energy at τ = 2⁻⁹, for p = 2, by multilevel and plain sampling.

A pilot plans both for one standard error, and both plans then run on other paths.
"""

import tempfile
import tomllib
from pathlib import Path

import reporting
from ergoflow.analysis import multilevel
from ergoflow.analysis.runs import read_runs

JOB, QUANTITY = reporting.EXPERIMENTS[0], ("kinetic_energy", "stationary")


def ladder(folder, strength, **settings):
    (mode,) = tomllib.loads(JOB.read_text())["flow"]["noise"]
    settings |= {"fluid__p": 2, "flow__noise": [[f"{strength} * ({part})" for part in mode]]}
    output = Path(folder, "run.h5")
    reporting.measured(
        reporting.ergoflow("run", JOB, "-o", output, "-n", "auto", "--overwrite", **settings)
    )
    return read_runs([output])[0].ladders[0]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--pilot", type=int, default=64, help="its samples")
    parser.add_argument("--plain", type=int, default=256, help="the samples that set the error")
    options, rows = reporting.parse(parser), []
    with tempfile.TemporaryDirectory() as folder:
        for strength in (1, 0.1):
            pilot = ladder(folder, strength, ensemble__samples=options.pilot)
            error = pilot[-1].estimate(*QUANTITY).error * (options.pilot / options.plain) ** 0.5
            plan = multilevel.plan(pilot, *QUANTITY, error)
            for method, settings in {
                "multilevel": {"ensemble__samples": plan.samples},
                "plain": {"ensemble__samples": options.plain, "time__step": 2**-9},
            }.items():
                levels = ladder(folder, strength, ensemble__seed=2, **settings)
                row = {
                    "noise": strength,
                    "method": method,
                    "samples": [r.case.samples for r in levels],
                }
                row["steps"] = sum(r.case.samples * r.case.steps for r in levels)
                estimate = multilevel.telescoped(levels, *QUANTITY)
                rows.append(row | {"planned error": error, "estimate": str(estimate)})
    reporting.write(options.folder, "multilevel", rows)


if __name__ == "__main__":
    main()
