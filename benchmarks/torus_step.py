"""A sample's batched step of Navier–Stokes flow on the torus, under additive noise.

The speeds are about 1.5. The step is a quarter of the cell size. The last rows have longer ones,
up to where each sample's matrix must be factorised. The first steps are not timed.
"""

import numpy as np

import reporting
from stepping import first_block, milliseconds, one_case, simulation_of

TORUS = {
    "mesh": {"periodic": True},
    "fluid": {"p": 2, "viscosity": 0.002, "convection": True},
    "flow": {
        "initial": ["sin(2*pi*y) + cos(4*pi*y + 1) / 2", "cos(2*pi*x) + sin(6*pi*x) / 2"],
        "additive_noise": [["sin(4*pi*y) / 2", "0"], ["0", "cos(4*pi*x) / 2"]],
    },
    "time": {"end": 4},
    "ensemble": {"samples": 32},
    "solver": {"stepper": "batched"},
}


def step_cost(cells, share, tolerance, steps):
    """`share` is the step over the cell size."""
    sizes = {"mesh__cells": [cells, cells], "time__step": share / cells}
    job, case = one_case(TORUS, **sizes, solver__tolerance=tolerance)
    with simulation_of(job) as simulation:
        block, taken = first_block(job, simulation, case), []
        milliseconds(block.advance, 3)
        cost = milliseconds(lambda: taken.append(block.finest.advance()), steps)
    return {
        "cells a side": cells,
        "step over cell size": share,
        "solver.tolerance": tolerance,
        "a sample's step, ms": cost / len(block.block.samples),
        "iterations": float(np.mean([step.iterations for step in taken])),
        "factorisations": float(np.mean([step.factorisations for step in taken])),
    }


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--steps", type=int, default=16)
    options = reporting.parse(parser)
    ways = [(cells, 0.25, tolerance) for cells in options.cells for tolerance in (1e-8, 1e-5)]
    ways += [(options.cells[0], share, 1e-8) for share in (1.0, 4.0)]
    reporting.write(options.folder, "torus-step", [step_cost(*way, options.steps) for way in ways])


if __name__ == "__main__":
    main()
