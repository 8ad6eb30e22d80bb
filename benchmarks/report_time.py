"""The time to report a sweep of 100 cases, with a probe."""

import tempfile
from pathlib import Path

import reporting

SWEEP = {
    "parameters__strength": [0.2, 0.4, 0.6, 0.8, 1],
    "fluid__p": [2, 3],
    "fluid__kappa": [0.1, 0.3, 1, 3, 10],
    "time__scheme": "crank-nicolson",
    "time__step": [2**-6, 2**-7],
    "observe__probes": [[0.5, 0.75]],
}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--results", type=Path, help="keep the run here, or reuse it")
    options, rows = reporting.parse(parser), []
    with tempfile.TemporaryDirectory() as folder:
        job, output = reporting.JOBS / "noise-strength.toml", Path(folder, "run.h5")
        output, report = options.results or output, Path(folder, "report")
        reporting.measured(reporting.ergoflow("run", job, "-o", output, "-n", "auto", **SWEEP))
        for only in (["--only", "kinetic_energy"], []):
            command = reporting.ergoflow("report", output, "-o", report, *only)
            _, seconds, memory = reporting.measured(command)
            figures = len(list(report.rglob("*.png")))
            row = {"quantities": only[-1] if only else "all", "figures": figures}
            rows.append(row | {"wall, s": seconds, "memory, MB": memory})
    reporting.write(options.folder, "report-time", rows)


if __name__ == "__main__":
    main()
