"""Steady flows along curved walls against exact values, and the cost of refinement.

Each mesh is coarse, and is refined along its wall. Couette flow between circles or spheres has
exact values. The ellipse has no circle in it, so it shows the error of the wall's reconstruction
beside its estimate. Gmsh must be installed. Runs that have finished are reused.
"""

import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tomli_w

import ergoflow
import reporting
from ergoflow.mesh.curving import refined_along
from ergoflow.mesh.gmsh import read_gmsh
from ergoflow.mesh.outline import Outline
from ergoflow.mesh.wall import Wall

# The torque on the inner wall equals the dissipation, since that wall turns at the rate 1.
TORQUE = {2: 4 * math.pi / 3, 3: 8 * math.pi / 7}
# Long steps of implicit Euler reach the steady flow at once. A limit needs three of them.
STEADY = {"scheme": "implicit-euler", "step": [64, 32, 16], "end": 1024, "burn_in": 512}


def meshed(path, size, shapes, *options):
    """Mesh some of OpenCASCADE's shapes with cells of one size, and return the file."""
    sizes = f"Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};"
    path.with_suffix(".geo").write_text(f'SetFactory("OpenCASCADE"); {sizes}\n{shapes}\n')
    subprocess.run(["gmsh", "-3", "-v", "1", path.with_suffix(".geo"), *options], check=True)
    return path.with_suffix(".msh")


def shell(dimension):
    """The fluid between two circles or spheres, whose radii are ½ and 1."""
    shape, fluid, wall = [("Disk", "Surface", "Curve"), ("Sphere", "Volume", "Surface")][
        dimension - 2
    ]
    return f"""{shape}(1) = {{0, 0, 0, 1}}; {shape}(2) = {{0, 0, 0, 0.5}};
    BooleanDifference(3) = {{{fluid}{{1}}; Delete;}}{{{fluid}{{2}}; Delete;}};
    Physical {fluid}("fluid") = {{3}};
    Physical {wall}("inner") = {wall} In BoundingBox{{-0.6, -0.6, -0.6, 0.6, 0.6, 0.6}};"""


def turning(dimension):
    """The tables of a job whose inner wall turns about the z axis, and records its torque."""
    velocity, torques = ["-y", "x", 0][:dimension], {"inner": [0] * dimension}
    return {"boundary": {"inner": velocity}, "observe": {"torques": torques}}


def solved(file, refinements, **tables):
    """Run a job, by default with μ = 1, on a mesh file, and return its results."""
    job = {"fluid": {"p": 2, "viscosity": 2}, "time": STEADY, "ensemble": {"samples": 1}} | tables
    job["mesh"] = job.get("mesh", {}) | {"file": file.name, "refinements": refinements}
    file.with_suffix(".toml").write_text(tomli_w.dumps(job))
    output = file.with_suffix(".h5")
    reporting.measured(reporting.ergoflow("run", file.with_suffix(".toml"), "-o", output))
    return ergoflow.open_results(output)


def compared(flow, results, exact, rounding=0.0):
    """Yield a row for each exact value. `rounding` is half of a unit in its last digit."""
    limits = ergoflow.limits(results).set_index("quantity")
    for quantity, value in exact.items():
        limit, bound = limits.loc[quantity, ["limit", "bound"]]
        means = ergoflow.estimates(results).query("quantity == @quantity")
        by_mesh = means.groupby("refinements")["mean"].last()
        *_, coarse, middle, fine = by_mesh
        yield {
            "flow": flow,
            "refinements": f"{by_mesh.index[0]} to {by_mesh.index[-1]}",
            "quantity": quantity,
            "exact": f"{value:.6g}",
            "limit": f"{limit:.6g}",
            "error, %": 100 * abs(limit / value - 1),
            "bound, %": 100 * bound / abs(value),
            "order": math.log2(abs((middle - coarse) / (fine - middle))),
            "wall_error": float(results.attrs["wall_error"]),
            "holds": bool(abs(limit - value) <= bound + rounding),
        }


def couette(folder):
    newtonian = {"kinetic_energy": math.pi * (math.log(2) - 33 / 64) / 9, "dissipation": TORQUE[2]}
    thinning = {"kinetic_energy": 0.040461, "dissipation": 1.87401}
    for exact in (newtonian, thinning):
        exact["boundary_torque[inner]"] = -exact["dissipation"]
    fluids = [({"p": 2, "viscosity": 2}, newtonian), ({"p": 1.5, "viscosity": 1}, thinning)]
    for order in (1, 2):
        for fluid, exact in fluids:
            mesh = meshed(
                folder / f"couette-{order}-{10 * fluid['p']:g}", 0.3, shell(2), "-order", str(order)
            )
            results = solved(mesh, [0, 1, 2, 3], fluid=fluid, **turning(2))
            yield from compared(f"Couette, p = {fluid['p']}, order {order}", results, exact)


def ellipse(folder):
    """The flow that a force drives round inside an ellipse with the half axes 1 and b.

    With s = 1 − x² − (y/b)², its stream function is s², and the force is a multiple of (−y, x).
    """
    b = 0.6
    curl = 24 + 16 / b**2 + 24 / b**4  # Δ²(s²)
    dissipation = curl * math.pi * b / 3  # that times the integral of s²
    energy = math.pi * b * (1 + 1 / b**2) / 3
    for order in (1, 2):
        shapes = f"Disk(1) = {{0, 0, 0, 1, {b}}};"
        mesh = meshed(folder / f"ellipse-{order}", 0.4, shapes, "-order", str(order))
        results = solved(mesh, [2, 3, 4], flow={"force": [f"{-curl / 2} * y", f"{curl / 2} * x"]})
        exact = {"kinetic_energy": energy, "dissipation": dissipation}
        yield from compared(f"ellipse, order {order}", results, exact)


def spheres(folder):
    """Return the torque's error on each mesh. A single long step gives the steady flow."""
    once = {"scheme": "implicit-euler", "step": 1e6, "end": 1e6, "burn_in": 0}
    mesh = meshed(folder / "spheres", 0.5, shell(3))
    results = solved(mesh, [0, 1, 2], time=once, **turning(3))
    cases = sorted(results["cases"].children.values(), key=lambda case: case.attrs["refinements"])
    torques = np.array([case["paths/boundary_torque"].values.flat[-1] for case in cases])
    errors = np.abs(-torques / TORQUE[3] - 1)
    orders = [None, *np.log2(errors[:-1] / errors[1:]).tolist()]
    return [
        {"refinements": k, "torque's error, %": 100 * error, "order": orders[k]}
        for k, error in enumerate(errors.tolist())
    ]


def refinement_times(folder):
    """Yield the CPU time of one refinement of two sizes of mesh, in both ways."""
    layer = """Field[1] = BoundaryLayer; Field[1].CurvesList = {1, 2}; Field[1].Size = 1e-6;
    Field[1].Ratio = 1.5; Field[1].Thickness = Mesh.MeshSizeMax; BoundaryLayer Field = 1;"""
    pipe = (
        """Disk(1) = {0, 0, 0, 0.5}; Extrude{0, 0, 1}{Surface{1}; Layers{1 / Mesh.MeshSizeMax};}"""
    )
    for name, shapes, sizes in (
        ("circles", shell(2), (0.03, 0.0095)),
        ("circles with thin layers", shell(2) + layer, (0.04, 0.008)),
        ("spheres", shell(3), (0.15, 0.067)),
        ("pipe with thin layers", pipe + layer.replace("1, 2", "1"), (0.33, 0.11)),
    ):
        for size in sizes:
            mesh = read_gmsh(meshed(folder / "timed", size, shapes).read_bytes())
            seconds = {}
            for way, refine in (
                ("along the wall", lambda mesh: refined_along(Wall(Outline(mesh)), 1)),
                ("polygon", lambda mesh: mesh.refined()),
            ):
                times = [cpu_time(refine, mesh) for _ in range(2)]
                seconds[f"{way}, µs a cell"] = 1e6 * min(times) / len(mesh.cells)
            yield {"mesh": name, "cells": len(mesh.cells)} | seconds


def cpu_time(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options = reporting.parse(parser)
    folder = options.runs / "curved_walls"
    folder.mkdir(parents=True, exist_ok=True)
    rows = [*couette(folder), *ellipse(folder)]
    reporting.write(options.folder, "curved-walls", rows)
    reporting.write(options.folder, "curved-spheres", spheres(folder))
    reporting.write(options.folder, "curved-refinement", list(refinement_times(folder)))
    if not all(row["holds"] for row in rows):
        sys.exit("a bound does not hold the exact value")


if __name__ == "__main__":
    main()
