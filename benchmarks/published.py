"""Flows without noise, against the published values of three benchmarks.

The cavity's are Botella and Peyret's. The cylinder is Schäfer and Turek's, with the values that
later and finer computations have given it; those for the inflow that rises and falls are John's.
Those for the square arrays of rods are Sangani and Acrivos's. Gmsh must be installed. Runs that
have finished are reused.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import curved_walls
import ergoflow
import reporting

CAVITY = reporting.JOBS / "cavity-navier-stokes.toml"
CYLINDER = reporting.JOBS / "cylinder.toml"
DIAMETER = 0.1
STEADY_DRAG = 5.57953523
CALM = {"flow__noise": [], "ensemble__samples": 1, "solver__stepper": "snes"}


def solved(job, output, **settings):
    """The results, and their only case."""
    reporting.measured(reporting.ergoflow("run", job, "-o", output, **settings))
    results = ergoflow.open_results(output)
    (case,) = results["cases"].children.values()
    return results, case


def extremes(places, values):
    """The least and the largest value of the spline through these."""
    order = np.argsort(places)
    spline = CubicSpline(places[order], values[order])
    turns = spline(spline.derivative().roots(extrapolate=False))
    return turns.min(), turns.max()


def cavity(output, **settings):
    results, case = solved(CAVITY, output, **settings)
    x, y = results["mesh/velocity/points"].values.T
    u, v = case["fields/stationary/velocity/mean"].values.T
    upright, level = np.isclose(x, 0.5), np.isclose(y, 0.5)
    least_u, _ = extremes(y[upright], u[upright])
    least_v, largest_v = extremes(x[level], v[level])
    return {"least u": least_u, "largest v": largest_v, "least v": least_v}


def coefficients(force, top_speed):
    return 2 * force.sel(side="cylinder").values / (DIAMETER * (2 * top_speed / 3) ** 2)


def steady_cylinder(output):
    inlet = ["4 * U * y * (0.41 - y) / 0.41**2 * tanh(t)**2", 0]
    settings = {"parameters__U": 0.3, "boundary__inlet": inlet, "boundary__cylinder": [0, 0]}
    settings |= {"observe__probes": [[0.15, 0.2], [0.25, 0.2]], "observe__probe_pressure": True}
    settings |= {"time__step": 0.5, "time__end": 14, "time__burn_in": 12}
    # The lift is 1/500 of the drag, and on the example's own mesh it is 6% off.
    _, case = solved(CYLINDER, output, **CALM, **settings, mesh__refinements=1)
    means = case["time_averages/stationary"].isel(sample=0)
    drag, lift = coefficients(means["boundary_force"], 0.3)
    front, back = means["probe_pressure"].values
    return {"drag": drag, "lift": lift, "pressure difference": front - back}


def shedding_cylinder(output):
    times = {"time__step": 0.01, "time__end": 4, "time__burn_in": 3}
    _, case = solved(CYLINDER, output, **CALM, **times, parameters__U=1.5)
    force = case["moments/boundary_force/mean"].sel(midpoint_time=slice(3, 4))
    time, (drag, lift) = force["midpoint_time"].values, coefficients(force, 1.5).T
    crossings = CubicSpline(time, lift).roots(extrapolate=False)
    period = np.diff(crossings[::2]).mean()
    return {
        "Strouhal number": DIAMETER / period,  # the mean inflow is 1
        "largest drag": extremes(time, drag)[1],
        "largest lift": extremes(time, lift)[1],
    }


def pulsed_cylinder(output):
    inlet = ["6 * sin(pi*t/8) * y * (0.41 - y) / 0.41**2", 0]
    settings = CALM | {"boundary__inlet": inlet, "boundary__cylinder": [0, 0]}
    settings |= {"observe__probes": [[0.15, 0.2], [0.25, 0.2]], "observe__probe_pressure": True}
    settings |= {"time__step": 0.01, "time__end": 8, "mesh__refinements": 1}
    settings |= {"solver__stepper": "batched", "solver__tolerance": 1e-5}
    _, case = solved(CYLINDER, output, **settings)
    time = case["midpoint_time"].values
    drag, lift = coefficients(case["moments/boundary_force/mean"], 1.5).T
    front, back = case["moments/probe_pressure/mean"].values.T
    return {
        "largest drag": extremes(time, drag)[1],
        "largest lift": extremes(time, lift)[1],
        # The last pressure is that of half a step earlier.
        "last pressure difference": np.polyval(np.polyfit(time[-2:], (front - back)[-2:], 1), 8),
    }


def cavity_at_100(output):
    return cavity(output, parameters__Re=100, time__end=40, time__burn_in=32)


# For each quantity, the published value and the error allowed, in per cent.
FLOWS = {
    "cavity, Re = 100": (
        cavity_at_100,
        {"least u": (-0.2140424, 0.1), "largest v": (0.1795728, 0.1), "least v": (-0.2538030, 0.1)},
    ),
    "cavity, Re = 1000": (
        cavity,
        {"least u": (-0.3885698, 1), "largest v": (0.3769447, 1), "least v": (-0.5270771, 1)},
    ),
    "cylinder, Re = 20": (
        steady_cylinder,
        {
            "drag": (STEADY_DRAG, 0.3),
            "lift": (0.01061895, 3),
            "pressure difference": (0.11752017, 0.3),
        },
    ),
    "cylinder, Re = 100": (
        shedding_cylinder,
        {"Strouhal number": (0.302, 2), "largest drag": (3.227, 2), "largest lift": (0.987, None)},
    ),
    "cylinder, Re = 0 to 100": (
        pulsed_cylinder,
        {
            "largest drag": (2.950922, 0.5),
            "largest lift": (0.47795, 5),
            "last pressure difference": (-0.1116, None),
        },
    ),
}


def rods(folder):
    """Yield the limits of the flow rate that a unit pressure gradient drives through the rods."""
    for share, drag, digit in ((0.1, 24.83, 0.01), (0.3, 102.9, 0.1)):
        shapes = f"""Rectangle(1) = {{0, 0, 0, 1, 1}};
        Disk(2) = {{0.5, 0.5, 0, Sqrt({share} / Pi)}};
        BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};"""
        results = curved_walls.solved(
            curved_walls.meshed(folder / f"rods-{100 * share:g}", 0.1, shapes),
            [1, 2, 3],
            mesh={"periodic": ["x", "y"]},
            flow={"force": [1, 0]},
            observe={"integrals": {"flow_rate": "u"}},
        )
        rounding = digit / 2 / drag**2
        yield from curved_walls.compared(
            f"rods that fill {share}", results, {"flow_rate": 1 / drag}, rounding
        )


def cylinder_limit(folder):
    """Yield the limit of the force along the channel at Re = 20, which is the drag times ½ Ū² d."""
    output, inlet = folder / "published-cylinder_limit.h5", ["4 * U * y * (0.41 - y) / 0.41**2", 0]
    settings = CALM | {"boundary__inlet": inlet, "boundary__cylinder": [0, 0], "parameters__U": 0.3}
    settings |= {f"time__{key}": value for key, value in curved_walls.STEADY.items()}
    settings |= {"mesh__refinements": [0, 1, 2], "solver__tolerance": 1e-8}
    settings["ensemble__samples"] = [[1, 1, 1], [1, 1, 0], [1, 0, 0]]
    reporting.measured(reporting.ergoflow("run", CYLINDER, "-o", output, **settings))
    force = {"boundary_force[cylinder,0]": STEADY_DRAG * DIAMETER * 0.2**2 / 2}
    yield from curved_walls.compared("cylinder, Re = 20", ergoflow.open_results(output), force)


def main():
    parser = reporting.parser(__doc__)
    parser.add_argument("--runs", type=Path, default=Path("study"), help="the folder for results")
    options = reporting.parse(parser)
    options.runs.mkdir(exist_ok=True)
    rows = []
    for flow, (compute, published) in FLOWS.items():
        found = compute(options.runs / f"published-{compute.__name__}.h5")
        for quantity, (value, allowed) in published.items():
            values = {"published": f"{value:.5g}", "ergoflow": f"{found[quantity]:.5g}"}
            errors = {"error, %": 100 * abs(found[quantity] / value - 1), "allowed, %": allowed}
            rows.append({"flow": flow, "quantity": quantity} | values | errors)
    reporting.write(options.folder, "published", rows)
    limits = [*rods(options.runs), *cylinder_limit(options.runs)]
    reporting.write(options.folder, "published-limits", limits)
    if not all(row["holds"] for row in limits):
        sys.exit("a bound does not hold the published value")
    if any(row["error, %"] > (row["allowed, %"] or np.inf) for row in rows):
        sys.exit("an error is larger than allowed")


if __name__ == "__main__":
    main()
