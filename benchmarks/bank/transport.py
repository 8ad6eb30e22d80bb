"""The paper's two flows for p = 2 under its transport noise, whose limits in τ dense.py gives.

They have one mesh, since the truth is that on this mesh.
"""

from bank.problem import SCHEMES, Problem, log_uniform, one_of

FORCE = ["100 * sin(2*pi*x) * sin(4*pi*y)", "-100 * sin(4*pi*x) * sin(2*pi*y)"]
NOISE = [
    "1000 * x**2 * (1 - x)**2 * y * (2 - 6*y + 4*y**2)",
    "-1000 * y**2 * (1 - y)**2 * x * (2 - 6*x + 4*x**2)",
]


def linear_flow_means(cells, strength, forced):
    """Return the exact stationary means of the forced flow, or else of the cavity, as τ → 0."""
    from dense import linear_flow  # only now, since it starts MPI

    return linear_flow(
        cells, strength, forced, lid=not forced, walls_listed=True
    ).stationary_means()


def _problem(chance, strength, longest):
    """`strength` is a share of the paper's noise, and 2^−`longest` the longest step."""
    cells, forced = one_of(chance, 3, 4, 5), chance.random() < 0.5
    job = {
        "mesh.cells": [cells, cells],
        "fluid.p": 2,
        "flow.noise": [[f"{strength} * {part}" for part in NOISE]],
        "time.scheme": one_of(chance, *SCHEMES),
        "time.step": [2.0 ** -(longest + k) for k in range(one_of(chance, 3, 4))],
        "time.end": one_of(chance, 0.5, 0.75),
        "ensemble.samples": one_of(chance, 8, 16, 32),
        "ensemble.seed": int(chance.integers(1, 2**31)),
    }
    job |= {"flow.force": FORCE} if forced else {"boundary.top": [1, 0]}
    means = linear_flow_means(cells, strength, forced)
    return Problem(job, {(name, "mean"): value for name, value in means.items()})


def weak(chance):
    return _problem(chance, log_uniform(chance, 0.02, 0.25), one_of(chance, 7, 8, 9))


def strong(chance):
    return _problem(chance, log_uniform(chance, 0.25, 1), one_of(chance, 8, 9, 10))
