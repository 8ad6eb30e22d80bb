"""The cost of EXP-1's stationary energy for p = 2, by multilevel and by plain sampling.

The levels start at τ = 2⁻⁷. A pilot plans both ways for one standard error, and both plans then run
on other paths.
"""

import tempfile
import tomllib
from pathlib import Path

import reporting
from ergoflow.analysis.convergence import by_step
from ergoflow.analysis.estimates import mean_of, telescoped, time_averages
from ergoflow.planning.multilevel import allocate_samples
from ergoflow.report.words import plus_minus
from ergoflow.store.extracting import read_results
from ergoflow.store.results import ENERGY

JOB = reporting.EXPERIMENTS[0]
TRIALS = ((1, 9), (0.1, 9), (0.1, 11))  # the noise's strength, and −log₂ of the finest step


def ladder(folder, strength, **settings):
    (mode,) = tomllib.loads(JOB.read_text())["flow"]["noise"]
    settings |= {"fluid__p": 2, "flow__noise": [[f"{strength} * ({part})" for part in mode]]}
    output = Path(folder, "run.h5")
    reporting.measured(
        reporting.ergoflow("run", JOB, "-o", output, "-n", "auto", "--overwrite", **settings)
    )
    return read_results([output])[0].ladders[0]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--pilot", type=int, default=64, help="its samples")
    parser.add_argument("--plain", type=int, default=256, help="the samples that set the error")
    options, rows = reporting.parse(parser), []
    with tempfile.TemporaryDirectory() as folder:
        for strength, finest in TRIALS:
            steps = [2**-k for k in range(7, finest + 1)]
            pilot = ladder(folder, strength, ensemble__samples=options.pilot, time__step=steps)
            error = mean_of(pilot[-1], ENERGY).error * (options.pilot / options.plain) ** 0.5
            plan = allocate_samples(by_step(pilot, ENERGY), error)
            for method, settings in {
                "multilevel": {"ensemble__samples": plan.samples, "time__step": steps},
                "plain": {"ensemble__samples": options.plain, "time__step": steps[-1]},
            }.items():
                levels = ladder(folder, strength, ensemble__seed=2, **settings)
                row = {"noise": strength, "finest step": f"2**-{finest}", "method": method}
                row["samples"] = [r.case.samples for r in levels]
                row["steps"] = sum(r.case.samples * r.case.steps for r in levels)
                mean = telescoped([time_averages(r, ENERGY) for r in levels])
                estimate = plus_minus(mean.value, mean.error)
                rows.append(row | {"planned error": error, "estimate": estimate})
    reporting.write(options.folder, "multilevel", rows)


if __name__ == "__main__":
    main()
