"""Small jobs that are drawn from the whole schema."""

import tomllib

import numpy as np
import tomli_w

from geometries import meshed, solids
from support import load, write_job

STEP, END = 2**-5, 2**-3
# The unit square, with the sides of a rectangle and a round inclusion below its middle.
SQUARE_WITH_DISC = solids(
    0.34,
    """Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.25, 0, 0.15};
    BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}
    e = 1e-3; Mesh.MinimumCirclePoints = 8;
    left() = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
    right() = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 1 + e, e};
    Physical Curve("left") = left(); Physical Curve("right") = right();
    Physical Curve("top") = Curve In BoundingBox{-e, 1 - e, -e, 1 + e, 1 + e, e};
    Physical Surface("fluid") = {3}; Physical Surface("disc") = {2};""",
)
PAIRED = "Periodic Curve{right(0)} = {left(0)} Translate{1, 0, 0};"


def choices(dimension):
    """For each key or table, the values to draw from. None leaves it out."""

    def vector(*components):
        return [*components, "0.1*x"][:dimension]

    swirl, middle = vector("0.5 - y", "x - 0.5"), [0.5] * dimension
    lid = ["4*x*(1 - x)", 0, 0][:dimension]
    box = {"cells": [3, 4] if dimension == 2 else [2, 2, 2]}
    long_box = box | {"shape": "rectangle" if dimension == 2 else "box"}
    long_box |= {"size": [1, 1.25, 1][:dimension]}
    files = [
        {"file": "mesh.msh", "regions": ["fluid"]},
        {"file": "mesh.msh", "regions": ["fluid"], "curved": False},
        {"file": "mesh.msh", "regions": True},
    ]
    return {
        "mesh": [box, box, long_box, *(files if dimension == 2 else [])],
        "mesh__element": ["taylor-hood", "mini", "scott-vogelius", "crouzeix-raviart"],
        "mesh__degree": [None, None, None, 3] if dimension == 2 else [None],
        "mesh__refinements": [0, 0, [0, 1]] if dimension == 2 else [0],
        "mesh__periodic": [None, None, ["x"]],
        "fluid": [
            {"p": 3},
            {"p": 2, "viscosity": "a"},
            {"p": 1.5, "kappa": 1, "convection": True},
            {"law": "1 + shear"},
        ],
        "fluid__drag": [None, 0.5, "1 + x"],
        "parameters__a": [1, 1, [1, 0.5]],
        "tables__beat": [[[0, 1], [0.04, 3], [0.1, 1]]],
        "flow__initial": [None, swirl],
        "flow__force": [vector("a * sin(6*y)", "x"), vector("cos(9*t)", "a * x")],
        "flow__noise": [None, [swirl], [swirl, vector("sin(pi*y)", 0)]],
        "flow__kraichnan": [None, None, {"wavenumbers": [1, 1], "slope": 1, "diffusivity": 0.01}],
        "flow__additive_noise": [None, [vector("y", 0)]],
        "flow__random_force": [None, None, {"wavenumbers": [1, 1], "power": 0.1}],
        "flow__multiplicative_noise": [None, ["x"]],
        "flow__ito_noise": [None, [vector("sqrt(1 + u**2) * sin(pi*x)", "sin(9*t) * v")]],
        "flow__leaky_corners": [None, True],
        "boundary": [
            {},
            {"top": lid},
            {"top": [f"tanh(9*t) * {lid[0]}", *lid[1:]]},
            {"top": ["free", 0, "free"][:dimension]},
            {"left": ["y*(1 - y)", *lid[1:]], "right": "outflow"},
            {"left": {"pressure": "beat(t % 0.1)"}, "right": {"pressure": "y"}},
        ],
        "time__scheme": ["auto", "crank-nicolson", "split", "implicit-euler"],
        "time__damped_start": [None, False, True],
        "time__step": [STEP, [STEP, STEP / 2]],
        "time__end": [END],
        "time__burn_in": [None, END / 4],
        "ensemble__samples": [2],
        "ensemble__seed": [None, 7],
        "ensemble__wiener_increments": [None, None, None, None, "increments.npy"],
        "ensemble__keep_states": [False, True],
        "ensemble__control_variates": [None, False, True],
        "accuracy": [{}, {}, {}, {"tolerance": 0.3, "quantities": "dissipation", "budget": "20s"}],
        "plan": [None, None, {"where": {"a": 0.5}, "step": STEP / 2, "end": 2 * END, "samples": 3}],
        "observe__probes": [[middle]],
        "observe__probe_pressure": [False, True],
        "observe__keep_paths": [None, 1],
        "observe__snapshots": [None, [END]],
        "observe__every": [1, 2],
        "observe__convergence": [False, False, True],
        "observe__exact": [None, vector("t * y", "x")],
        "observe__forces": [None, ["top"]],
        "observe__torques": [None, {"top": middle}],
        "observe__integrals": [None, {"work": "pressure * u"}],
        "observe__second_start": [None, vector("y", 0)],
        "observe__separations": [None, [0.3]],
        "observe__particles": [None, {"count": 8}, {"positions": [middle], "with_noise": True}],
        "observe__spectrum": [False, False, False, True],
        "solver__tolerance": [1e-10],
        "solver__quadrature_degree": [None, None, None, 6],
        "solver__petsc": [None] * 7 + [{"snes_max_it": 60}],
        "W in": [None, None, "force", "observers", "boundary"],
    }


def draw(seed):
    """One choice for each key, whether they go together or not. Every fifth job is in 3D."""
    random = np.random.default_rng(seed)
    dimension = 3 if seed % 5 == 4 else 2
    options = choices(dimension)
    drawn = {key: values[random.integers(len(values))] for key, values in options.items()}
    if place := drawn.pop("W in"):
        drawn["flow__additive_noise"] = options["flow__additive_noise"][-1]
    if place == "force":
        drawn["flow__force"] = [f"(1 + W[0]) * {f} + sin(x*W[0])" for f in drawn["flow__force"]]
    elif place == "observers":
        drawn["observe__exact"] = ["W[0] * y"] * dimension
        drawn["observe__integrals"] = {"work": "t * W[0] * u"}
    elif place == "boundary":
        drawn["boundary"] = {"top": ["W[0] * x*(1 - x)", 0, 0][:dimension]}
    return drawn


def reconciled(drawn):
    """The same without the choices that contradict each other."""
    drawn, element = dict(drawn), drawn["mesh__element"]
    is_3d = len(drawn["observe__probes"][0]) == 3
    if element in ("mini", "crouzeix-raviart"):
        drawn["mesh__degree"] = None
        if is_3d:
            drawn["flow__random_force"] = None  # its waves would have two nodes
    if "file" in drawn["mesh"]:
        drawn["observe__spectrum"] = False
    if drawn["observe__spectrum"]:
        drawn |= {"mesh__periodic": True, "boundary": {}}
        drawn |= {"observe__forces": None, "observe__torques": None}
    if "left" in drawn["boundary"]:
        drawn["mesh__periodic"] = None
    if drawn["time__scheme"] == "split" and drawn["mesh__degree"] and drawn["boundary"]:
        drawn["time__scheme"] = "auto"  # the noise crosses any free side, too far for these steps
    if drawn["mesh__degree"]:
        drawn["mesh__refinements"] = 0  # to be quick
    if drawn["observe__convergence"]:
        drawn |= {"time__step": [STEP, STEP / 2], "plan": None, "accuracy": {}}
    if drawn["accuracy"]:
        drawn |= {"time__step": None, "mesh__refinements": 0, "plan": None}
    if drawn["plan"]:
        drawn["parameters__a"] = [1, 0.5]
    if drawn["accuracy"] or drawn["plan"]:
        drawn["ensemble__wiener_increments"] = None
    return drawn


def written(drawn):
    """Write the job, and the files that it names."""
    if "file" in drawn["mesh"]:
        meshed(SQUARE_WITH_DISC + (PAIRED if drawn["mesh__periodic"] else ""), "-order", "2")
    if drawn["ensemble__wiener_increments"]:
        settings = load(written(drawn | {"ensemble__wiener_increments": None})).settings
        steps = max(case.steps for case in settings.cases)
        steps *= 2 if drawn["time__scheme"] == "split" else 1
        modes = settings.flow.modes(len(drawn["observe__probes"][0]))
        np.save("increments.npy", np.random.default_rng(0).normal(0, 0.1, (3, steps, modes)))
    changes = {"mesh__cells": None, "fluid__p": None, "boundary__top": None}
    for key, value in drawn.items():
        if "__" in key:
            changes[key] = value
        elif key != "plan":
            changes |= {f"{key}__{name}": entry for name, entry in value.items()}
    path = write_job(**changes, solver__stepper=None)
    if drawn["plan"]:
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | {"plan": [drawn["plan"]]}))
    return path
