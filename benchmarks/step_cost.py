"""A sample's step of EXP-1 on the paper's mesh, by the baseline and by each stepper.

The ways that are compared take turns every few steps of one trajectory, so that a change in the
machine's speed touches them alike. The first turn is not timed.
"""

from contextlib import ExitStack

import numpy as np

import reporting
from stepping import first_block, milliseconds, one_case, plain_steps, simulation_of

TURN = 8  # steps
CARREAU = "0.05 + 0.5 * (1 + (shear / 0.45)**2)**-0.15"


def in_turns(ways, turns):
    """The milliseconds for a sample's step of each way, which is given by its settings."""
    with ExitStack() as stack:
        advances, widths = [], []
        for name, settings in ways.items():
            job, case = one_case(reporting.EXPERIMENTS[0], **{"time__step": 2**-9} | settings)
            if name == "baseline":
                advances.append(plain_steps(job, case))
                widths.append(1)
            else:
                block = first_block(job, stack.enter_context(simulation_of(job)), case)
                advances.append(block.advance)
                widths.append(len(block.block.samples))
        times = [[milliseconds(advance, TURN) for advance in advances] for _ in range(turns + 1)]
    return dict(zip(ways, (np.mean(times[1:], axis=0) / widths).tolist(), strict=True))


def steppers(p, convection, turns):
    fluid = {"fluid__p": p, "fluid__convection": convection}
    ways = {"baseline": fluid, "snes": fluid | {"solver__stepper": "snes"}, "batched": fluid}
    times, row = in_turns(ways, turns), {"p": p, "convection": "yes" if convection else "no"}
    row |= {f"{name}, ms": cost for name, cost in times.items()}
    return row | {f"{s}, times as fast": times["baseline"] / times[s] for s in ("snes", "batched")}


def pair(label, one, other, turns):
    first, second = in_turns({"one": one, "other": other}, turns).values()
    return {"batched": label, "first, ms": first, "second, ms": second, "ratio": second / first}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--turns", type=int, default=8, help=f"of {TURN} steps each")
    options = reporting.parse(parser)
    fluids = [(1.5, False), (2, False), (3, False), (2, True), (3, True)]
    rows = [steppers(*fluid, options.turns) for fluid in fluids]
    reporting.write(options.folder, "step-cost", rows)

    rows = []
    for p in (1.5, 2, 3):
        paper = {"fluid__p": p, "time__step": 2**-12, "flow__initial": [0, 0]}
        label = f"Crank–Nicolson and split, p = {p}, τ = 2⁻¹²"
        rows.append(pair(label, paper, paper | {"time__scheme": "split"}, 3 * options.turns))
    carreau = {"fluid": {"law": CARREAU}}
    rows.append(pair("p = 1.7 and Carreau", {"fluid__p": 1.7}, carreau, 3 * options.turns))
    reporting.write(options.folder, "step-ratios", rows)


if __name__ == "__main__":
    main()
