"""Orders of convergence in the mesh size and in the step."""

import numpy as np
import pytest
import sympy

import fields
from support import SWIRL, load, solve


def manufactured(dimension, p):
    """A smooth solenoidal flow, and the force under which it is steady."""
    axes = x, y, *rest = sympy.symbols("x y z")[:dimension]
    flow = [sympy.sin(x + 1) * sympy.cos(2 * y), -sympy.cos(x + 1) * sympy.sin(2 * y) / 2]
    if rest:
        flow = [flow[0] + sympy.cos(rest[0]), flow[1], sympy.sin(x + y)]
    u = sympy.Matrix(flow)
    strain = (u.jacobian(axes) + u.jacobian(axes).T) / 2
    stress = (1 + sum(entry**2 for entry in strain)) ** ((sympy.Rational(p) - 2) / 2) * strain
    force = [
        sympy.cos(x * y).diff(axis) - sum(stress[i, j].diff(axes[j]) for j in range(dimension))
        for i, axis in enumerate(axes)
    ]
    return list(map(str, flow)), list(map(str, force)), sympy.lambdify(axes, flow)


@pytest.mark.parametrize(
    ("dimension", "element", "degree", "p", "order", "sizes"),
    [
        (2, "taylor-hood", 2, 1.5, 3, (4, 8, 16)),
        (2, "taylor-hood", 2, 3, 3, (4, 8, 16)),
        (2, "taylor-hood", 3, 3, 4, (4, 8, 16)),
        (2, "mini", 1, 1.5, 2, (8, 16, 32)),
        (2, "scott-vogelius", 2, 3, 3, (4, 8, 16)),
        (2, "crouzeix-raviart", 1, 2, 2, (8, 16, 32)),
        (2, "crouzeix-raviart", 1, 1.5, 2, (8, 16, 32)),
        (3, "taylor-hood", 2, 3, 3, (2, 3, 4)),
    ],
)
@pytest.mark.slow
def test_order_in_the_mesh_size(dimension, element, degree, p, order, sizes):
    flow, force, exact = manufactured(dimension, p)
    sides = ["left", "right", "bottom", "top", "front", "back"][: 2 * dimension]
    errors = []
    for cells in sizes:
        # The midpoint of one endless step solves the steady equations.
        case = solve(
            mesh__cells=[cells] * dimension,
            mesh__element=element,
            mesh__degree=degree,
            fluid__p=p,
            fluid__kappa=1,
            flow__initial=flow,
            flow__force=force,
            flow__noise=None,
            time__step=1e6,
            time__end=1e6,
            time__burn_in=0,
            ensemble__samples=1,
            observe__probes=None,
            observe__snapshots=[0],
            solver__tolerance=1e-10,
            **{f"boundary__{side}": flow for side in sides},
        )
        job, steady = load("job.toml"), case["fields/snapshots/velocity/deterministic"].mean(axis=0)
        gap = fields.values(job, steady) - np.stack(
            exact(*np.moveaxis(fields.points(job), 2, 0)), 2
        )
        errors.append(np.sqrt(fields.integral(job, gap**2).sum()))
    assert -np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(
    ("scheme", "damped", "order"),
    [("crank-nicolson", False, 2), ("crank-nicolson", True, 2), ("implicit-euler", False, 1)],
)
def test_order_in_the_step_without_noise(stepper, scheme, damped, order):
    results = solve(
        flow__initial=SWIRL,
        boundary__top=None,
        fluid__viscosity=0.02,
        time__step=[2**-9, 2**-10, 2**-11],
        time__end=2**-5,
        time__burn_in=0,
        time__scheme=scheme,
        time__damped_start=damped,
        ensemble__samples=1,
        solver__tolerance=1e-12,
        solver__stepper=stepper,
    )
    coarse, middle, fine = (
        results[f"p3_n{n}"]["fields/snapshots/velocity/deterministic"][-1] for n in (16, 32, 64)
    )
    ratio = np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)
    assert np.log2(ratio) == pytest.approx(order, abs=0.05)
