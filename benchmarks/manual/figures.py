"""The manual's figures and tables, from reports of the jobs. Runs that have finished are reused."""

import shutil
import sys
from pathlib import Path

from PIL import Image

sys.path.insert(0, str(Path(__file__).parents[1]))
import reporting

DOCS = reporting.CHECKOUT / "docs"
STUDY = ["kinetic_energy-stationary.csv", "increments.csv", "measures.csv"]
SHOWN = {
    "exp1-forced": [*STUDY, "kinetic_energy-paths.png", "measures-against-step.png"],
    "exp2-cavity": [*STUDY, "streamlines.png"],
    "noise-strength": ["kinetic_energy-against-strength.png"],
    "cylinder": ["boundary_force-0-paths.png"],
    "narrowing": ["streamlines.png"],
    "ito-convergence": ["convergence.png", "convergence.csv"],
    "turbulence": ["energy-spectrum.png"],
}
# These jobs run once more with these options, and what is shown compares the two runs.
SECOND_RUN = {"ito-convergence": ("--set", "time.scheme=crank-nicolson")}
# Of these jobs' reports, only a part is made.
ONLY = dict.fromkeys(["narrowing", "ito-convergence"], ("--only", "velocity"))
ONLY["cylinder"] = ("--only", "boundary_force")


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("jobs", nargs="*", default=list(SHOWN))
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options = reporting.parse(parser)
    for folder in (options.runs, DOCS / "figures", DOCS / "tables"):
        folder.mkdir(exist_ok=True)
    for name in options.jobs:
        job, report = reporting.JOBS / f"{name}.toml", options.runs / f"{name}-report"
        runs = {options.runs / f"{name}.h5": ()}
        if name in SECOND_RUN:
            runs[options.runs / f"{name}-second.h5"] = SECOND_RUN[name]
        for output, changes in runs.items():
            reporting.measured(reporting.ergoflow("run", job, "-o", output, "-n", "auto", *changes))
        reporting.measured(reporting.ergoflow("report", *runs, "-o", report, *ONLY.get(name, ())))
        folder = report / ("comparison" if name in SECOND_RUN else name)
        for file in SHOWN[name]:
            kind = "figures" if file.endswith(".png") else "tables"
            source, copy = folder / kind / file, DOCS / kind / f"{name}-{file}"
            if kind == "tables":
                shutil.copy(source, copy)
            else:
                image = Image.open(source).convert("RGB")
                image.thumbnail((1100, 1100), Image.LANCZOS)
                image.quantize(256, dither=Image.Dither.NONE).save(copy, optimize=True)


if __name__ == "__main__":
    main()
