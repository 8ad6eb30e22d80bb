"""Navier–Stokes flow in a box that additive noise stirs so hard that nearby paths part.

Convection does no work, so whatever the fluid, the mean dissipation is the noise's power ½ Σ ‖g‖².
"""

import math

from bank.problem import Problem, log_uniform, one_of, plan


def stirred_box(chance):
    """Each mode is the curl of A sin²(mπx) sin²(nπy), whose squared norm is 3A²π²(m² + n²)/16."""
    modes, power = [], 0
    for m, n in [(1, 1), (1, 2), (2, 1)]:
        A = log_uniform(chance, 0.5, 1.5) / math.hypot(m, n)
        modes.append([
            f"{A * n} * pi * sin({m}*pi*x)**2 * sin({2 * n}*pi*y)",
            f"{-A * m} * pi * sin({2 * m}*pi*x) * sin({n}*pi*y)**2",
        ])  # fmt: skip
        power += 3 * A**2 * math.pi**2 * (m**2 + n**2) / 32
    job = plan(chance, one_of(chance, 6, 8), 96, 32) | {
        "mesh.cells": [3, 3],
        "fluid.p": 2,
        "fluid.viscosity": 2 * log_uniform(chance, 0.008, 0.02),
        "fluid.convection": True,
        "flow.additive_noise": modes,
    }
    return Problem(job, {("dissipation", "mean"): power})
