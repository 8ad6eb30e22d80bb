"""A sample's step of EXP-1 with p = 3 on finer meshes, beside the baseline and an earlier release.

Each way has a process of its own. They take turns over the same steps, after an untimed first one.
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import reporting

SNES, SHORT = {"solver.stepper": "snes"}, {"time.step": 2**-12}
# For each way: whether it is the earlier release's, and its settings.
WAYS = {
    "baseline": (False, SNES),
    "snes, 1.0": (True, SNES),
    "snes": (False, SNES),
    "batched, 1.0": (True, {}),
    "batched": (False, {}),
    "batched at 2⁻¹², 1.0": (True, SHORT),
    "split at 2⁻¹²": (False, SHORT | {"time.scheme": "split"}),
}
# Takes as many steps as each line of its input says. Two things had other names in 1.0.
SERVER = """
import contextlib, json, pathlib, resource, sys, time
way, earlier, path, settings = json.loads(sys.argv.pop())
from mpi4py import MPI
from ergoflow import load_job
from ergoflow.ensemble.block import Block
from ergoflow.ensemble.trajectory import Coupling
if earlier:
    from ergoflow.fem.scheme import open_scheme as open_simulation
    from ergoflow.ensemble.block import Flight as SavedBlock
else:
    from ergoflow.ensemble.block import SavedBlock
    from ergoflow.solvers.simulation import open_simulation
job = load_job(path, settings)
(case,) = job.settings.cases
with open_simulation(job, MPI.COMM_SELF.Dup()) as simulation:
    width = simulation.stepper.width if earlier else simulation.width(case)
    block = Block((case.name,), (case.name,), tuple(range(width)))
    advance = Coupling(job, simulation, SavedBlock(block, 0, {})).advance
    if way == "baseline":
        from stepping import plain_steps
        advance = plain_steps(job, case)
    for line in sys.stdin:
        start = time.process_time()
        for _ in range(int(line)):
            advance()
        cost = 1e3 * (time.process_time() - start) / int(line) / width
        print(cost, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6, flush=True)
"""


def in_turns(cells, release, turns):
    def ask(server, steps):
        print(steps, file=server.stdin, flush=True)
        return [*map(float, server.stdout.readline().split())]

    with ExitStack() as stack:
        servers = []
        for way, (earlier, settings) in WAYS.items():
            settings = {"fluid.p": 3, "time.step": 2**-9, "mesh.cells": [cells] * 2} | settings
            paths = (release if earlier else reporting.CHECKOUT) / "engine", Path(__file__).parent
            argument = json.dumps([way, earlier, str(reporting.EXPERIMENTS[0]), settings])
            server = subprocess.Popen(
                [sys.executable, "-c", SERVER, argument],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
            )
            servers.append(stack.enter_context(server))
            ask(server, 1)
        rounds = [[ask(s, max(1, 1152 // cells**2)) for s in servers] for _ in range(turns)]
    costs = [sum(turn[k][0] for turn in rounds) / turns for k in range(len(WAYS))]
    for k, way in enumerate(WAYS):
        yield {
            "cells": cells,
            "way": way,
            "step, ms": costs[k],
            "times as fast as the baseline": costs[0] / costs[k] if k < 5 else None,
            "as the row above": costs[k - 1] / costs[k] if k and k % 2 == 0 else None,
            "peak, MB": rounds[-1][k][1],
        }


def plot(rows, figure):
    for axes, column in zip(figure.subplots(1, 2), ("step, ms", "peak, MB"), strict=True):
        for way in (way for way, (earlier, _) in WAYS.items() if not earlier):
            ours = [row for row in rows if row["way"] == way]
            axes.loglog([r["cells"] for r in ours], [r[column] for r in ours], "o-", label=way)
        axes.set(xlabel="cells a side", ylabel=column)
        axes.set_xticks(cells := sorted({row["cells"] for row in rows}), cells)
        axes.set_xticks([], minor=True)
    axes.legend()


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[12, 24, 48])
    parser.add_argument("--turns", type=int, default=10)
    parser.add_argument("--release", default="abafdc8", help="the commit of 1.0")
    options = reporting.parse(parser)
    with tempfile.TemporaryDirectory() as folder:
        git = ["git", "-C", reporting.CHECKOUT, "archive", options.release]
        subprocess.run(["tar", "x", "-C", folder], input=subprocess.check_output(git), check=True)
        rows = [row for n in options.cells for row in in_turns(n, Path(folder), options.turns)]
    reporting.write(options.folder, "mesh-sizes", rows, lambda figure: plot(rows, figure))


if __name__ == "__main__":
    main()
