"""The time to EXP-1's stationary energy for p = 2 on the paper's mesh, in the limit of τ."""

import json
import os
from pathlib import Path

import ergoflow
import reporting

EXACT = json.loads((reporting.CHECKOUT / "tests" / "data" / "limits.json").read_text())["limit"]
SETTINGS = {
    "fluid__p": 2,
    "flow__initial": [0, 0],
    "time__scheme": "split",
    "time__step": [2**-11, 2**-12, 2**-13],
    "time__burn_in": 1 / 16,
    "time__end": 5 / 16,
    "ensemble__samples": [512, 192, 96],
}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options = reporting.parse(parser)
    options.runs.mkdir(exist_ok=True)
    job, output = reporting.EXPERIMENTS[0], options.runs / "limit.h5"
    command = reporting.ergoflow("run", job, "-o", output, "-n", "auto", "--overwrite", **SETTINGS)
    _, seconds, _ = reporting.measured(command)
    busy = os.times().children_user + os.times().children_system
    found = ergoflow.limits(output).set_index("quantity")
    (exact,) = (row for row in EXACT if (row["flow"], row["cells"]) == ("exp1", 12))
    rows = []
    for name in ("kinetic_energy", "dissipation"):
        row = found.loc[name]
        values = {"exact": f"{exact[name]:.5g}", "limit": f"{row.limit:.5g}"}
        errors = {"true error": abs(row.limit - exact[name])}
        errors |= {part: row[part] for part in ("bound", "sampling_error", "step_error")}
        shares = {f"{part}, %": 100 * error / exact[name] for part, error in errors.items()}
        rows.append({"quantity": name} | values | shares | {"wall, s": seconds, "CPU, s": busy})
    reporting.write(options.folder, "limit", rows)


if __name__ == "__main__":
    main()
