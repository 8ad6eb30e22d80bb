"""A sample's step of EXP-1 with p = 3 on finer meshes, beside a plain Firedrake solver.

Each way has a process of its own. They take turns over the same steps, after an untimed first one.
"""

import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import reporting

SNES, SHORT = {"solver.stepper": "snes"}, {"time.step": 2**-12}
WAYS = {
    "baseline": SNES,
    "snes": SNES,
    "batched": {"solver.stepper": "batched"},
    "split at 2⁻¹²": SHORT | {"solver.stepper": "batched", "time.scheme": "split"},
}
# This program takes as many steps as each line of its input says.
SERVER = """
import json, resource, sys, time
way, path, settings = json.loads(sys.argv.pop())
from mpi4py import MPI
from ergoflow import load_job
from ergoflow.ensemble.block import Block, SavedBlock
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.solvers.simulation import open_simulation
job = load_job(path, settings)
(case,) = job.settings.cases
with open_simulation(job, MPI.COMM_SELF.Dup()) as simulation:
    width = simulation.width(case)
    block = Block((case.name,), (case.name,), tuple(range(width)))
    advance = RunningBlock(job, simulation, SavedBlock(block, 0, {})).advance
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


def in_turns(cells, turns):
    def ask(server, steps):
        print(steps, file=server.stdin, flush=True)
        return [*map(float, server.stdout.readline().split())]

    with ExitStack() as stack:
        servers = []
        for way, settings in WAYS.items():
            settings = {"fluid.p": 3, "time.step": 2**-9, "mesh.cells": [cells] * 2} | settings
            argument = json.dumps([way, str(reporting.EXPERIMENTS[0]), settings])
            server = subprocess.Popen(
                [sys.executable, "-c", SERVER, argument],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=Path(__file__).parent,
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
            "times as fast as the baseline": costs[0] / costs[k]
            if "time.step" not in WAYS[way]
            else None,
            "peak, MB": rounds[-1][k][1],
        }


def plot(rows, figure):
    for axes, column in zip(figure.subplots(1, 2), ("step, ms", "peak, MB"), strict=True):
        for way in WAYS:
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
    options = reporting.parse(parser)
    rows = [row for cells in options.cells for row in in_turns(cells, options.turns)]
    reporting.write(options.folder, "mesh-sizes", rows, lambda figure: plot(rows, figure))


if __name__ == "__main__":
    main()
