"""The CPU time to the stationary energy of EXP-1 and EXP-2, against the tolerance that is asked.

Each flow is one run, which goes on to ever smaller tolerances, and its times add up from the first
command's start. The plain script is given the same steps on the same meshes for free, though it
would need many more of them: it has neither the split scheme nor control variates.
"""

import functools
import os
from pathlib import Path

import reporting
from ergoflow.store.extracting import read_results
from stepping import milliseconds, one_case, plain_steps

# For each flow: the job with a tolerance, the paper's job for the plain script, and the tolerances.
FLOWS = {
    "EXP-1": ("exp1-limit.toml", reporting.EXPERIMENTS[0], (0.16, 0.08, 0.04)),
    "EXP-2": ("exp2-limit.toml", reporting.EXPERIMENTS[1], (0.08, 0.04, 0.02)),
}
PLAIN_STEPS = 6


@functools.cache
def plain_seconds(job, p, cells):
    """The plain script's time for one step on a mesh, as the least of three turns."""
    settings = {"fluid__p": p, "mesh__cells": [cells, cells], "time__step": 2**-11}
    advance = plain_steps(*one_case(job, flow__initial=[0, 0], **settings))
    return min(milliseconds(advance, PLAIN_STEPS) for _ in range(3)) / 1e3


def rows_of(flow, p, folder):
    (job, papers_job, tolerances), seconds = FLOWS[flow], 0.0
    output = folder / f"time-to-answer-{flow}.h5"
    output.unlink(missing_ok=True)
    for tolerance in tolerances:
        accuracy = {"accuracy__tolerance": tolerance, "accuracy__budget": "1d"}
        before = sum(os.times()[2:4])
        reporting.measured(
            reporting.ergoflow("run", reporting.JOBS / job, "-o", output, fluid__p=p, **accuracy)
        )
        seconds += sum(os.times()[2:4]) - before
        (results,) = read_results([output])
        (answer,), cells = results.rounds.last_judged.standings, results.settings.mesh.cells[0]
        steps = [(r.case.refinements, len(r.samples) * r.case.steps) for r in results.cases]
        plain = sum(count * plain_seconds(papers_job, p, cells << r) for r, count in steps)
        yield {
            "flow": flow,
            "p": p,
            "tolerance, %": 100 * tolerance,
            "energy": f"{answer.value:.4g} ± {answer.bound:.2g}",
            "CPU, s": seconds,
            "steps": sum(count for _, count in steps),
            "plain script, s": plain,
            "times as fast": plain / seconds,
        }


def plot(figure, rows):
    for flow, axes in zip(FLOWS, figure.subplots(1, len(FLOWS), sharey=True), strict=True):
        own = [row for row in rows if row["flow"] == flow]
        tolerances = [row["tolerance, %"] for row in own]
        lines = {"plain script, s": "the same steps in plain Firedrake", "CPU, s": "ergoflow"}
        for column, label in lines.items():
            axes.loglog(tolerances, [row[column] for row in own], "o-", label=label)
        axes.set(xlabel=f"tolerance for the energy of {flow}, %", ylabel="CPU time, s")
        axes.set_xticks(tolerances, [f"{tolerance:g}" for tolerance in tolerances])
        axes.set_xticks([], minor=True)
        axes.invert_xaxis()
        axes.legend()


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--p", type=float, default=2)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options = reporting.parse(parser)
    options.runs.mkdir(exist_ok=True)
    rows = [row for flow in FLOWS for row in rows_of(flow, options.p, options.runs)]
    reporting.write(options.folder, "time-to-answer", rows, functools.partial(plot, rows=rows))


if __name__ == "__main__":
    main()
