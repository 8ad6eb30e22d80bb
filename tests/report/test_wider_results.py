"""What follows a solve, for a flow with a law, periodic and open sides, and forces."""

import meshio
import numpy as np
import pytest
import xarray as xr

import ergoflow
from ergoflow.report.figures import maps
from reports import table
from support import SWIRL, assert_same, load, quick, results_of, solve, stopping_after

CHANNEL = {
    "parameters.K": [1, 2],
    "parameters.n": 0.6,
    "mesh.periodic": "x",
    "fluid.p": None,
    "fluid.law": "K * shear**(n - 1)",
    "flow.force": [3, "-t"],
    "flow.noise": None,
    "flow.kraichnan": {"wavenumbers": [1, 1], "slope": 1, "diffusivity": 0.01},
    "flow.additive_noise": [SWIRL],
    "flow.multiplicative_noise": [0.5],
    "boundary.bottom": ["sin(8*t)", 0],
    "boundary.top": "outflow",
    "time.step": 2**-5,
    "ensemble.samples": 3,
    "observe.forces": ["top", "bottom"],
    "observe.probe_pressure": True,
    "solver.stepper": "batched",
}


@pytest.mark.slow
def test_a_wider_flow_is_continued_merged_replayed_exported_and_reported():
    case, job = solve(**CHANNEL)["K2_n8"], load(**CHANNEL)
    with stopping_after(11):
        assert not ergoflow.run(job, "0.h5", shard=(0, 2)).complete
    for index in (0, 1):
        assert ergoflow.run(job, f"{index}.h5", shard=(index, 2)).complete
    quick("merge", "0.h5", "1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "results.h5")
    assert "K2_n8" in quick("status", "merged.h5")

    # A replay raises if its energy strays from the stored path.
    times = [t for t, _, _ in ergoflow.replay("merged.h5", "K2_n8", sample=1)]
    assert times == case["time"].tolist()

    quick("export", "merged.h5", "--netcdf", "merged.nc", "--vtk", "fields")
    drag = case["time_averages/stationary/boundary_force"][:, 1, 0]
    for tree in (ergoflow.open_results("merged.h5"), xr.load_datatree("merged.nc")):
        force = tree["cases/K2_n8/time_averages/stationary/boundary_force"]
        np.testing.assert_array_equal(force.sel(side="bottom", component=0), drag)
    grid = meshio.read("fields/K2_n8-stationary.vtu")
    left, right = (grid.point_data["velocity_mean"][grid.points[:, 0] == x] for x in (0, 1))
    np.testing.assert_array_equal(np.sort(left, axis=0), np.sort(right, axis=0))

    limits = ergoflow.limits("merged.h5")
    assert {"boundary_force[bottom,0]", "probe_pressure[0]"} <= set(limits.quantity)
    quick("report", "merged.h5", "--only", "boundary_force")
    rows = {(row["quantity"], float(row["K"])): row for row in table("boundary_force-stationary")}
    assert float(rows["boundary force (side bottom, x)", 2]["mean"]) == pytest.approx(drag.mean())

    run = results_of("merged.h5")
    chart = maps.streamlines(run.cases[:1], *maps.planes(run))
    walls = np.array(chart.figure.axes[0].collections[0].get_segments())
    assert len(walls) == 4
    assert not walls[..., 1].any()  # only the bottom is a wall
