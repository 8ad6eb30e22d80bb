"""Single flows with known answers, of kinds that the bank's families lack. Each has a tolerance.

The wake's mean drag is the middle of the range that Schäfer and Turek's benchmark has converged to.
"""

import cmath
import math

import reporting
from bank.problem import Problem

ANNULUS = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface("fluid") = {3};
Physical Curve("inner") = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};
Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeMax = 0.3; Mesh.ElementOrder = 2;\n"""
CHANNEL = (reporting.JOBS / "cylinder.geo").read_text()
SWIRL = "20 * (x**2 + y**2 - 1/4) * (1 - x**2 - y**2)"
DUCT = "sin(pi*y) * sin(pi*z)"
CELL = ["sin(pi*x) * cos(pi*y)", "-cos(pi*x) * sin(pi*y)"]
GAP = {"mesh.cells": [3, 3], "mesh.periodic": ["x"], "fluid.p": 2, "fluid.viscosity": 0.5}
GAP_RATE = math.pi**2 / 4  # at which sin(πy) decays there, with μ = 1/4
STOKES_LAYER = cmath.sqrt(6j * 4)  # √(iω/μ)

FLOWS = {
    # The mean dissipation is the steady flow's, and the noise's power ½ ‖g‖².
    "Couette flow with noise": Problem(
        {
            "fluid.p": 2,
            "fluid.viscosity": 2,
            "boundary.inner": ["-y", "x"],
            "flow.additive_noise": [[f"-y * {SWIRL}", f"x * {SWIRL}"]],
            "accuracy.tolerance": 0.02,
        },
        {"dissipation": 4 * math.pi / 3 + 200 * math.pi * (5 / 8) * 0.75**5 / 30},
        ANNULUS,
    ),
    # Poiseuille flow at Re = 200 through a gap of 2 mm, under gravity, whose top speed is 0.1 m/s.
    "water in SI units": Problem(
        {
            "mesh.cells": [8, 3],
            "mesh.size": [0.01, 0.002],
            "fluid.p": 2,
            "fluid.viscosity": 2e-6,
            "fluid.convection": True,
            "flow.force": [0, -9.81],
            "boundary.left": {"pressure": "0.002 - 9.81 * y"},
            "boundary.right": {"pressure": "-9.81 * y"},
            "accuracy.tolerance": 0.01,
        },
        {"kinetic_energy": 4 / 15 * 0.1**2 * 0.01 * 0.002},
    ),
    "the cylinder's wake": Problem(
        {
            "fluid.p": 2,
            "fluid.viscosity": 0.002,
            "fluid.convection": True,
            "boundary.inlet": ["6 * y * (0.41 - y) / 0.41**2", 0],
            "boundary.outlet": "outflow",
            "observe.forces": "cylinder",
            "accuracy.tolerance": 0.05,
        },
        {"boundary_force[cylinder,0]": (3.164 + 3.227) / 2 * 0.1 / 2},
        CHANNEL + "Mesh.MeshSizeFactor = 3; Mesh.ElementOrder = 2;\n",
    ),
    # The amplitude of the duct's slowest mode follows da = (1 − a) dt + ½ dW.
    "a duct in three dimensions": Problem(
        {
            "mesh.cells": [2, 2, 2],
            "mesh.periodic": ["x"],
            "fluid.p": 2,
            "fluid.viscosity": "1 / pi**2",
            "flow.force": [DUCT, 0, 0],
            "flow.additive_noise": [[f"{DUCT} / 2", 0, 0]],
            "accuracy.tolerance": 0.05,
        },
        {"kinetic_energy": (1 + 1 / 8) / 8},
    ),
    "the dissipation under a lid": Problem(
        {"mesh.cells": [4, 4], "fluid.p": 2, "boundary.top": [1, 0], "accuracy.tolerance": 0.02},
        {"dissipation": math.inf},
    ),
    # The stress 2^(−p/2) |u'|^(p−1) balances the force, so u = 2^(3/2) (1/8 − |y − ½|³) / 3.
    "a power law without κ": Problem(
        GAP
        | {"fluid.p": 1.5, "fluid.kappa": 0, "fluid.viscosity": 1, "flow.force": [1, 0]}
        | {"accuracy.tolerance": 0.01},
        {"kinetic_energy": 8 / 1792},
    ),
    # The same stress falls like 1/r², and its shear rates add up to the inner wall's speed.
    "a thickening fluid in a viscometer": Problem(
        {
            "fluid.p": 3,
            "fluid.kappa": 0,
            "boundary.inner": ["-y", "x"],
            "observe.torques": {"inner": [0, 0]},
            "accuracy.tolerance": 0.01,
        },
        {"boundary_torque[inner]": -2 * math.pi * 2**-1.5},
        ANNULUS,
    ),
    # Neither convection nor transport noise does work, so the noise's power is all dissipated.
    "a random force with convection": Problem(
        {
            "mesh.cells": [4, 4],
            "mesh.periodic": True,
            "fluid.p": 3,
            "fluid.viscosity": 0.05,
            "fluid.convection": True,
            "flow.random_force": {"wavenumbers": [1, 1.5], "power": 0.3},
            "accuracy.tolerance": 0.05,
        },
        {"dissipation": 0.3},
    ),
    "Kraichnan's noise": Problem(
        {
            "mesh.cells": [4, 4],
            "mesh.periodic": True,
            "fluid.p": 1.7,
            "fluid.viscosity": 0.2,
            "flow.kraichnan": {"wavenumbers": [1, 1], "slope": 1, "diffusivity": 0.02},
            "flow.additive_noise": [["sin(2*pi*y)", 0]],
            "accuracy.tolerance": 0.05,
        },
        {"dissipation": 1 / 4},
    ),
    # The wave's complex amplitude follows da = (1 − λa) dt + 0.8πi a ∘ dW, with λ = π²/5.
    "a wave that noise shifts": Problem(
        {
            "mesh.cells": [4, 4],
            "mesh.periodic": True,
            "fluid.p": 2,
            "fluid.viscosity": 0.1,
            "flow.force": [0, "sin(2*pi*x)"],
            "flow.noise": [[0.4, 0]],
            "accuracy.tolerance": 0.02,
        },
        {"kinetic_energy": 1 / (4 * 0.2 * (0.2 + 0.32) * math.pi**4)},
    ),
    # The vortex's amplitude follows da = (1 − λa) dt + ½ a ∘ dW, with λ = 1 + π²/5.
    "a vortex between slip walls": Problem(
        {
            "mesh.cells": [3, 3],
            "fluid.law": "0.1",
            "fluid.drag": 1,
            "fluid.convection": True,
            "flow.force": CELL,
            "flow.multiplicative_noise": [0.5],
            **{f"boundary.{side}": [0, "free"] for side in ("left", "right")},
            **{f"boundary.{side}": ["free", 0] for side in ("bottom", "top")},
            "observe.integrals": {"enstrophy": "(dv_dx - du_dy)**2 / 2"},
            "accuracy.tolerance": 0.02,
        },
        {"enstrophy": math.pi**2 / 2 / (7 / 8 + math.pi**2 / 5) / (3 / 4 + math.pi**2 / 5)},
    ),
    # The amplitude of sin(πy) follows da = (1 − λa) dt + (1 + a/2) dW.
    "Itô noise in a gap": Problem(
        GAP
        | {"flow.force": ["sin(pi*y)", 0], "flow.ito_noise": [["sin(pi*y) + u/2", "v/2"]]}
        | {"accuracy.tolerance": 0.05},
        {"kinetic_energy": (1 + 3 / GAP_RATE) / (2 * GAP_RATE - 1 / 4) / 4},
    ),
    # The covariance of sin(2W) is ½ exp(−2|t|), which the same amplitude filters.
    "a force that moves with W": Problem(
        GAP
        | {"flow.force": ["sin(2*W[0]) * sin(pi*y)", 0], "flow.additive_noise": [[0, 0]]}
        | {"accuracy.tolerance": 0.03},
        {"kinetic_energy": 1 / (8 * GAP_RATE * (GAP_RATE + 2))},
    ),
    # The wall's mean power is ½ μ Re(k coth k).
    "an oscillating wall": Problem(
        GAP | {"boundary.top": ["cos(6*t)", 0], "accuracy.tolerance": 0.01},
        {"dissipation": (STOKES_LAYER / cmath.tanh(STOKES_LAYER)).real / 8},
    ),
    # The flow is linear, so its mean is Brinkman's profile without the noise.
    "a porous channel under pressure": Problem(
        {
            "mesh.cells": [4, 3],
            "mesh.size": [2, 1],
            "fluid.p": 2,
            "fluid.viscosity": 2,
            "fluid.drag": 25,
            "flow.additive_noise": [["y", "x"]],
            "boundary.left": {"pressure": 50},
            "boundary.right": {"pressure": 0},
            "observe.probes": [[0.7, 0.3]],
            "accuracy.tolerance": 0.01,
        },
        {"probe_velocity[0,0]": 1 - math.cosh(1) / math.cosh(2.5)},
    ),
}
