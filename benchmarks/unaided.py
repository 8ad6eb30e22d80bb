"""Run flows from outside the bank with a tolerance alone, and hold their answers against the truth.

The wake's mean drag is the middle of the range that Schäfer and Turek's benchmark has converged to.
"""

import math
import time
from pathlib import Path

import reporting
from bank.problem import Problem, solve
from ergoflow.report.accuracy import account

ANNULUS = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface("fluid") = {3};
Physical Curve("inner") = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeMax = 0.3; Mesh.ElementOrder = 2;\n"""
CHANNEL = (reporting.JOBS / "cylinder.geo").read_text()
SWIRL = "20 * (x**2 + y**2 - 1/4) * (1 - x**2 - y**2)"
DUCT = "sin(pi*y) * sin(pi*z)"

FLOWS = {
    # The mean dissipation is the steady flow's, and the noise's power ½ ‖g‖².
    "Couette flow with noise": Problem(
        {
            "fluid.p": 2,
            "fluid.viscosity": 2,
            "boundary.inner": ["-y", "x"],
            "flow.additive_noise": [[f"-y * {SWIRL}", f"x * {SWIRL}"]],
            "accuracy.tolerance": 0.02,
        },
        {"dissipation": 4 * math.pi / 3 + 200 * math.pi * (5 / 8) * 0.75**5 / 30},
        ANNULUS,
    ),
    # Poiseuille flow at Re = 200 through a gap of 2 mm, under gravity, whose top speed is 0.1 m/s.
    "water in SI units": Problem(
        {
            "mesh.cells": [8, 3],
            "mesh.size": [0.01, 0.002],
            "fluid.p": 2,
            "fluid.viscosity": 2e-6,
            "fluid.convection": True,
            "flow.force": [0, -9.81],
            "boundary.left": {"pressure": "0.002 - 9.81 * y"},
            "boundary.right": {"pressure": "-9.81 * y"},
            "accuracy.tolerance": 0.01,
        },
        {"kinetic_energy": 4 / 15 * 0.1**2 * 0.01 * 0.002},
    ),
    "the cylinder's wake": Problem(
        {
            "fluid.p": 2,
            "fluid.viscosity": 0.002,
            "fluid.convection": True,
            "boundary.inlet": ["6 * y * (0.41 - y) / 0.41**2", 0],
            "boundary.outlet": "outflow",
            "observe.forces": "cylinder",
            "accuracy.tolerance": 0.05,
        },
        {"boundary_force[cylinder,0]": (3.164 + 3.227) / 2 * 0.1 / 2},
        CHANNEL + "Mesh.MeshSizeFactor = 3; Mesh.ElementOrder = 2;\n",
    ),
    # The amplitude of the duct's slowest mode follows da = (1 − a) dt + ½ dW.
    "a duct in three dimensions": Problem(
        {
            "mesh.cells": [2, 2, 2],
            "mesh.periodic": ["x"],
            "fluid.p": 2,
            "fluid.viscosity": "1 / pi**2",
            "flow.force": [DUCT, 0, 0],
            "flow.additive_noise": [[f"{DUCT} / 2", 0, 0]],
            "accuracy.tolerance": 0.05,
        },
        {"kinetic_energy": (1 + 1 / 8) / 8},
    ),
    "the dissipation under a lid": Problem(
        {"mesh.cells": [4, 4], "fluid.p": 2, "boundary.top": [1, 0], "accuracy.tolerance": 0.02},
        {"dissipation": math.inf},
    ),
}


def row(name, output):
    problem, started = FLOWS[name], time.process_time()
    ((quantity, truth),) = problem.truths.items()
    job = problem.job | {"accuracy.quantities": quantity}
    record = solve(Problem(job, {}, problem.geometry), output).rounds
    print(f"{name}:", *account(record), flush=True)
    (answer,) = record.last_judged.standings
    return {
        "flow": name,
        "quantity": quantity,
        "tolerance, %": 100 * record.accuracy.tolerance,
        "ending": str(record.ending),
        "bound, %": 100 * answer.share,
        "error, %": 100 * abs(answer.value / truth - 1),
        "rounds": len(record.rounds),
        "seconds": time.process_time() - started,
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--flows", nargs="+", default=[""], help="words from their names")
    parser.add_argument("--kept", type=Path, default=Path("study/unaided"), help="for the runs")
    options = reporting.parse(parser)
    names = [name for name in FLOWS if any(word in name for word in options.flows)]
    rows = [row(name, options.kept / f"{name.split()[-1]}.h5") for name in names]
    reporting.write(options.folder, "unaided", rows)


if __name__ == "__main__":
    main()
