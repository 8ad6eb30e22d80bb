"""Steady flows that are chosen first, and then given the force and boundary data that they need.

Each starts from rest. Its true integrals come from Gauss's rule on the true domain.
"""

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy
from scipy.optimize import brentq
from sympy import cos, sin

from bank.problem import SCHEMES, Problem, log_uniform, one_of, plan, solve

x, y, shear = sympy.symbols("x y shear", real=True)
INTEGRALS = {"enstrophy": "(dv_dx - du_dy)**2 / 2", "moment": "(1 + x) * u**2 + y * v**2"}
SIDES = ("left", "right", "bottom", "top")
NEWTONIAN = sympy.Integer(1)


def _gauss(count=48):
    """Return Gauss's rule on the unit square as three flat arrays: two coordinates and weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    s, t = np.meshgrid((points + 1) / 2, (points + 1) / 2)
    return s.ravel(), t.ravel(), np.outer(weights, weights).ravel() / 4


def _waves(chance, count=2):
    """Return a sum of plane waves, with up to one period in a unit length."""
    total = 0
    for _ in range(count):
        angle, k = chance.uniform(0, 2 * math.pi), chance.uniform(2, 2 * math.pi)
        phase = k * math.cos(angle) * x + k * math.sin(angle) * y + chance.uniform(0, 2 * math.pi)
        total += chance.uniform(0.3, 1) / k * sin(phase)
    return total


def _curl(stream):
    return sympy.Matrix([stream.diff(y), -stream.diff(x)])


def _strain(velocity):
    gradient = velocity.jacobian([x, y])
    return (gradient + gradient.T) / 2


def _force(velocity, pressure, law):
    """Return ∇π − div S as formulas, where S = 2 law(shear) εu."""
    strain = _strain(velocity)
    stress = 2 * law.subs(shear, sympy.sqrt(2 * sum(e**2 for e in strain))) * strain
    rows = (stress[i, 0].diff(x) + stress[i, 1].diff(y) for i in range(2))
    return [str(pressure.diff(along) - row) for along, row in zip((x, y), rows, strict=True)]


def _truths(velocity, law, quadrature, probes):
    X, Y, weights = quadrature
    (u, v), squared = velocity, 2 * sum(e**2 for e in _strain(velocity))
    integrands = {
        "kinetic_energy": (u**2 + v**2) / 2,
        "dissipation": law.subs(shear, sympy.sqrt(squared)) * squared,
        "enstrophy": (v.diff(x) - u.diff(y)) ** 2 / 2,
        "moment": (1 + x) * u**2 + y * v**2,
    }
    truths = {
        (name, "mean"): float(weights @ sympy.lambdify((x, y), integrand, cse=True)(X, Y))
        for name, integrand in integrands.items()
    }
    for k, (at_x, at_y) in enumerate(probes):
        for component, value in enumerate(velocity.subs({x: at_x, y: at_y})):
            truths[f"probe_velocity[{k},{component}]", "mean"] = float(value)
    return truths


def _problem(chance, velocity, law, quadrature, probes, keys, geometry=""):
    """Return a run that lasts 12 to 30 times the slowest relaxation time of the unit square."""
    job = plan(chance, log_uniform(chance, 12, 30) / 52, 32, 1) | {
        "fluid.law": str(law),
        "observe.probes": probes,
        "observe.integrals": INTEGRALS,
    }
    return Problem(job | keys, _truths(velocity, law, quadrature, probes), geometry)


def square(element, chance, law=NEWTONIAN):
    velocity, pressure = _curl(_waves(chance)), 10 * _waves(chance, 1)
    fewest = {"taylor-hood": 3, "scott-vogelius": 2}.get(element, 4)
    probes = chance.uniform(0.05, 0.95, (3, 2)).tolist()
    keys = {
        "mesh.cells": chance.integers(fewest, fewest + 3, 2).tolist(),
        "mesh.element": element,
        "flow.force": _force(velocity, pressure, law),
        "observe.probe_pressure": True,
        **{f"boundary.{side}": list(map(str, velocity)) for side in SIDES},
    }
    problem = _problem(chance, velocity, law, _gauss(), probes, keys)
    X, Y, weights = _gauss()
    at = sympy.lambdify((x, y), pressure)
    for k, probe in enumerate(probes):
        problem.truths[f"probe_pressure[{k}]", "mean"] = at(*probe) - weights @ at(X, Y)
    return problem


def other_fluid(chance):
    """A Carreau fluid that thins or thickens, on Taylor–Hood or MINI elements."""
    law = (1 + shear**2 / 4) ** one_of(chance, -0.25, 0.5)
    return square(one_of(chance, "taylor-hood", "taylor-hood", "mini"), chance, law)


def sudden_start(chance):
    """The longest step is 1 to 1000 times the slowest relaxation time."""
    problem, scheme = square("taylor-hood", chance), one_of(chance, "auto", *SCHEMES)
    steps = one_of(chance, 8, 16, 32)
    job = problem.job | plan(chance, steps * log_uniform(chance, 1, 1000) / 52, steps, 1)
    return replace(problem, job=job if scheme == "auto" else job | {"time.scheme": scheme})


def _polar(radius, angle):
    return [radius * math.cos(angle), radius * math.sin(angle)]


def curved(chance):
    """A forced flow in an ellipse, or Couette flow between circles, from a file of order 1 or 2."""
    s, t, weights = _gauss()
    angle, turns = 2 * math.pi * t, chance.uniform(0, 2 * math.pi, 2)
    geometry = 'SetFactory("OpenCASCADE");\n'
    if chance.random() < 0.5:
        a, b = chance.uniform(0.6, 0.8), chance.uniform(0.4, 0.6)
        velocity = _curl((1 - (x / a) ** 2 - (y / b) ** 2) ** 2 * (1 + chance.uniform(0, 1) * x))
        keys = {"flow.force": _force(velocity, 10 * _waves(chance, 1), NEWTONIAN)}
        rule = a * s * np.cos(angle), b * s * np.sin(angle), 2 * math.pi * a * b * s * weights
        geometry += f"Disk(3) = {{0, 0, 0, {a}, {b}}};\n"
        points = [_polar(chance.uniform(0, b), turn) for turn in turns]
        size = chance.uniform(0.2, 0.3)
    else:
        a = chance.uniform(0.35, 0.6)
        velocity = a**2 / (1 - a**2) * (1 / (x**2 + y**2) - 1) * sympy.Matrix([-y, x])
        keys, r = {"boundary.inner": ["-y", "x"]}, a + (1 - a) * s
        rule = r * np.cos(angle), r * np.sin(angle), 2 * math.pi * (1 - a) * r * weights
        geometry += f"""Disk(1) = {{0, 0, 0, 1}}; Disk(2) = {{0, 0, 0, {a}}};
            BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
            Physical Curve("inner") = Curve In BoundingBox{{-0.7, -0.7, -1, 0.7, 0.7, 1}};\n"""
        points = [_polar(chance.uniform(a + 0.05, 0.95), turn) for turn in turns]
        size = chance.uniform(0.28, 0.4)
    geometry += f"""Physical Surface("fluid") = {{3}}; Mesh.ElementOrder = {one_of(chance, 1, 2)};
        Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};\n"""
    return _problem(chance, velocity, NEWTONIAN, rule, points, keys, geometry)


def corner(chance):
    """Dean and Montagnon's singular flow past a re-entrant corner, with a smooth flow added.

    The walls lie at the angles ±α. The singular velocity grows as r^λ, where sin 2αλ = −λ sin 2α,
    so that integrals converge with the order 2λ, which is little over 1.
    """
    alpha = math.pi * chance.uniform(0.62, 0.9)
    power = brentq(lambda q: math.sin(2 * alpha * q) + q * math.sin(2 * alpha), 0.5, 0.99)
    theta, squared = sympy.atan2(y, x), x**2 + y**2
    profile = sum(
        sign * cos(k * theta) / math.cos(k * alpha) for sign, k in [(1, power + 1), (-1, power - 1)]
    )
    singular = _curl(squared ** ((power + 1) / 2) * profile * math.cos((power + 1) * alpha))
    smooth = log_uniform(chance, 0.1, 10) * _curl(_waves(chance))
    outline = [_polar(0.7, angle) for angle in np.linspace(-alpha, alpha, 5)]
    # A fan of triangles, whose points crowd towards the corner, where the gradient is infinite.
    s, t, weights = _gauss()
    fan = [
        [
            *(np.outer(p, 1 - t) + np.outer(q, t)) * s**4,
            (p[0] * q[1] - p[1] * q[0]) * 4 * s**7 * weights,
        ]
        for p, q in itertools.pairwise(outline)
    ]
    size = chance.uniform(0.25, 0.4)
    geometry = "".join(
        f"Point({k}) = {{{at_x}, {at_y}, 0, {size}}};\n"
        for k, (at_x, at_y) in enumerate([[0, 0], *outline], 1)
    )
    geometry += "".join(f"Line({k}) = {{{k}, {k % 6 + 1}}};\n" for k in range(1, 7))
    geometry += """Curve Loop(1) = {1:6}; Plane Surface(1) = {1}; Physical Surface("fluid") = {1};
        Physical Curve("walls") = {1, 6}; Physical Curve("rim") = {2:5};\n"""
    keys = {
        "flow.force": _force(smooth, 10 * _waves(chance, 1), NEWTONIAN),
        "boundary.walls": list(map(str, smooth)),
        "boundary.rim": list(map(str, smooth + singular)),
    }
    probes = []
    for turn in chance.uniform(-0.9, 0.9, 2) * alpha:
        radius = chance.uniform(0.1, 0.6)
        rim = 0.7 * math.cos(alpha / 4) / math.cos(turn % (alpha / 2) - alpha / 4)
        probes.append(_polar(radius if radius < rim else radius / 2, turn))
    return _problem(chance, smooth + singular, NEWTONIAN, np.hstack(fan), probes, keys, geometry)


def cancelling(chance):
    """Sums of two integrals, weighted so that their changes on the finest mesh cancel to 30%.

    A first run finds those changes. The flows are those whose errors have more than one order.
    """
    problem = one_of(chance, corner, curved)(chance)
    results = solve(problem)
    step, names = max(problem.job["time.step"]), ["kinetic_energy", "moment", "enstrophy"]
    middle, fine = (r for r in results.cases if r.case.step == step and r.case.refinements)
    change = {
        name: fine.series[scalar].mean[-1] - middle.series[scalar].mean[-1]
        for name in names
        for scalar in results.scalars[name]
    }
    integrands = INTEGRALS | {"kinetic_energy": "(u**2 + v**2) / 2"}
    job, truths = problem.job | {"observe.integrals": {}}, {}
    for k, name in enumerate(2 * names[:2]):
        weight = float(-change[name] / change["enstrophy"] * chance.uniform(0.7, 1.3))
        job[f"parameters.weight{k}"] = weight
        job["observe.integrals"][f"sum{k}"] = (
            f"{integrands[name]} + weight{k} * {integrands['enstrophy']}"
        )
        exact = problem.truths[name, "mean"] + weight * problem.truths["enstrophy", "mean"]
        truths[f"sum{k}", "mean"] = exact
    return replace(problem, job=job, truths=truths)
