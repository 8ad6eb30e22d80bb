"""What Itô noise, drag, a force in W, a spectrum and a random force add to a batched step.

Each line compares two jobs on the paper's mesh of 12 × 12 cells, with τ = 2⁻⁹. A job's time is the
CPU time of a whole block of 256 steps, with its noise and its observers. The jobs take turns every
few steps, and the least of several rounds counts.
"""

from contextlib import ExitStack

import numpy as np

import reporting
from stepping import first_block, milliseconds, one_case, simulation_of

STEPS, TURN = 256, 8
PAIRS = [(j, k) for j in (1, 2, 3) for k in (1, 2, 3)]
FORCE = ["100 * sin(2*pi*x) * sin(4*pi*y)", "-100 * sin(4*pi*x) * sin(2*pi*y)"]
SHAPES = [f"sin({j}*pi*x) * sin({k}*pi*y) / {10 * j * k}" for j, k in PAIRS]
NINE_MODES = [[f"sqrt(1 + {u}**2) * {shape}" for u in "uv"] for shape in SHAPES]
NINE_FUNCTIONS = [[f"sqrt({n} + {u}**2) * {s}" for u in "uv"] for n, s in enumerate(SHAPES, 1)]
TORUS = {"mesh__periodic": True, "flow__noise": [], "flow__initial": [0, 0]}


def band(low, high):
    return TORUS | {"flow__random_force": {"wavenumbers": [low, high], "power": 1}}


WAYS = {
    "EXP-1": {},
    "nine Itô modes with one function of u": {"flow__ito_noise": NINE_MODES},
    "nine Itô modes, each with its own": {"flow__ito_noise": NINE_FUNCTIONS},
    "drag, and the force times 1 + W[0]/10": {
        "fluid__drag": 0.1,
        "flow__force": [f"(1 + W[0]/10) * {component}" for component in FORCE],
    },
    "a force with sin(2πx + W[0]/10)": {
        "flow__force": [FORCE[0].replace("2*pi*x", "2*pi*x + W[0]/10"), FORCE[1]]
    },
    "a force with sin(2πx (1 + W[0]/10))": {
        "flow__force": [FORCE[0].replace("2*pi*x", "2*pi*x * (1 + W[0]/10)"), FORCE[1]]
    },
    "a band of 8 modes": band(1, 1.5),
    "a spectrum": band(1, 1.5) | {"observe__spectrum": True},
    "a band of 196 modes": band(1, 8),
}


def one_round(ways):
    """The milliseconds for a sample's step of each way, given as its job, case and simulation."""
    blocks = [first_block(job, simulation, case) for job, case, simulation in ways]
    turns = [[milliseconds(b.advance, TURN) for b in blocks] for _ in range(STEPS // TURN)]
    return np.mean(turns, axis=0) / [len(block.block.samples) for block in blocks]


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--p", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    options = reporting.parse(parser)
    common = reporting.first_steps(STEPS) | {"fluid__p": options.p, "solver__stepper": "batched"}
    with ExitStack() as stack:
        jobs = [one_case(reporting.EXPERIMENTS[0], **common | way) for way in WAYS.values()]
        ways = [(job, case, stack.enter_context(simulation_of(job))) for job, case in jobs]
        least = np.min([one_round(ways) for _ in range(options.rounds)], axis=0)
    times, rows = dict(zip(WAYS, least.tolist(), strict=True)), []
    for name, way in WAYS.items():
        base = "a band of 8 modes" if "mesh__periodic" in way else "EXP-1"
        if name != base:
            row = {"with": name, "against": base, "without, ms": times[base]}
            rows.append(row | {"with, ms": times[name], "ratio": times[name] / times[base]})
    reporting.write(options.folder, f"terms-p{options.p:g}", rows)


if __name__ == "__main__":
    main()
