"""What particles, separations and a second start add to a batched step of EXP-1 with p = 3.

All variants advance one block in turns, so that a change in the machine's speed touches them alike.
A second table has the cost of finding a particle's next cell, on meshes of growing size.
"""

import time

import numpy as np

import reporting
from ergoflow.mesh.locating import Locator, Walker, evenly_spread
from ergoflow.mesh.simplicial import box_mesh
from ergoflow.store.loading import load
from stepping import first_block

VARIANTS = {
    "nothing": {},
    "400 particles": {"observe__particles": {"count": 400}},
    "400 particles, with_noise": {"observe__particles": {"count": 400, "with_noise": True}},
    "8 separations": {"observe__separations": np.geomspace(0.02, 0.5, 8).tolist()},
    "a second start": {"observe__second_start": [0, 0]},
}
TURN = 4  # steps


def of_steps(steps, names):
    from mpi4py import MPI

    from ergoflow.solvers.simulation import open_simulation

    settings = reporting.first_steps(steps + 1)
    jobs = {
        name: load(reporting.EXPERIMENTS[0], reporting.overrides(settings | changes))
        for name, changes in VARIANTS.items()
    }
    with open_simulation(jobs["a second start"], MPI.COMM_SELF.Dup()) as simulation:
        (case,) = jobs["nothing"].settings.cases
        blocks = {name: first_block(jobs[name], simulation, case) for name in ("nothing", *names)}
        seconds, width = dict.fromkeys(blocks, 0.0), simulation.width(case)
        for coupling in blocks.values():
            coupling.advance()
        for _ in range(steps // TURN):
            for name, coupling in blocks.items():
                start = time.process_time()
                for _ in range(TURN):
                    coupling.advance()
                seconds[name] += time.process_time() - start
    return [
        {
            "with": name,
            "a sample's step, ms": 1e3 * spent / (steps // TURN * TURN) / width,
            "added, %": 100 * (spent / seconds["nothing"] - 1),
        }
        for name, spent in seconds.items()
    ]


def of_a_walk(cells, count=10_000, repeats=20):
    """Each point moves by half a cell."""
    mesh = box_mesh([cells, cells], [1, 1])
    walker, locator = Walker(mesh), Locator(mesh)
    points = evenly_spread(locator, count)
    places = walker.places(locator(points)[0], points.T.copy())
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, count)
    ends = places.points + np.array([np.cos(angles), np.sin(angles)]) / (2 * cells)
    start = time.process_time()
    for _ in range(repeats):
        walker.walk(places, ends.copy())
    spent = time.process_time() - start
    return {"triangles": len(mesh.cells), "finding a cell, µs": 1e6 * spent / repeats / count}


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--steps", type=int, default=48)
    parser.add_argument(
        "--variants", nargs="+", choices=VARIANTS, default=["400 particles", "8 separations"]
    )
    options = reporting.parse(parser)
    reporting.write(options.folder, "observers", of_steps(options.steps, options.variants))
    reporting.write(options.folder, "observers-walk", [of_a_walk(n) for n in (12, 48, 192)])


if __name__ == "__main__":
    main()
