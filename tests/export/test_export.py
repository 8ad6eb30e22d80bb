"""Results in other people's tools."""

import re
import resource
from pathlib import Path

import meshio
import netCDF4
import numpy as np
import pytest
import xarray as xr

import ergoflow
from support import DATA, cases, needs, quick, shell, solve

FINISHED = DATA / "format-1" / "finished.h5"


@needs("ncdump")
def test_netcdf_holds_all_results_with_named_dimensions():
    quick("export", FINISHED, "--netcdf", "results.nc")
    header = shell("ncdump", "-h", "results.nc")
    assert "double probe_velocity(sample, time, probe, component)" in header
    assert "phony_dim" not in header
    with xr.open_datatree("results.nc") as exported:
        for case, arrays in cases(FINISHED).items():
            for name in (name for name in arrays if "@" not in name):
                np.testing.assert_array_equal(exported[f"cases/{case}/{name}"], arrays[name])
        energy = exported["cases/p3_n8/paths/kinetic_energy"].sel(sample=1, time=0.25)
        assert energy == ergoflow.open_results(FINISHED)["cases/p3_n8/paths/kinetic_energy"][1, -1]
        assert exported["cases/p3_n8"].attrs["p"] == 3


def test_netcdf_can_append_to_an_export():
    quick("export", FINISHED, "--netcdf", "results.nc")
    with netCDF4.Dataset("results.nc", "a") as exported:
        exported.createVariable("mine", "f8")[...] = 3
    assert xr.load_datatree("results.nc")["mine"] == 3


def test_an_export_without_room_leaves_the_earlier_one():
    Path("results.nc").write_text("earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        said = quick("export", FINISHED, "--netcdf", "results.nc", status=2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "results.nc: cannot write there" in said
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"results.nc": "earlier"}


def test_an_export_never_replaces_the_results():
    Path("results.h5").write_bytes(FINISHED.read_bytes())
    quick("export", "results.h5", "--netcdf", "results.h5", status=2)
    assert Path("results.h5").read_bytes() == FINISHED.read_bytes()


@pytest.mark.parametrize(("element", "nodes"), [("taylor-hood", 6), ("mini", 10)])
def test_vtk_has_the_fields_at_full_order(element, nodes):
    probe = [0.25, 0.375] if nodes == 6 else [0.25, 0.25 + 1 / 12]  # inside an edge
    case = solve(
        mesh__element=element,
        observe__snapshots=[0.125],
        observe__probes=[probe],
        ensemble__samples=2,
    )
    quick("export", "results.h5", "--vtk", "fields")
    series = re.findall(r'timestep="(.*?)".*?file="(.*?)"', Path("fields/p3_n16.pvd").read_text())
    assert [float(time) for time, _ in series] == [0.125, 0.25]
    grid = meshio.read(Path("fields", series[-1][1]))
    assert grid.cells[0].data.shape == (32, nodes)
    nearest = np.linalg.norm(grid.points[:, :2] - probe, axis=1).argmin()
    velocity = grid.point_data["velocity_mean"][nearest, :2]
    np.testing.assert_allclose(velocity, case["moments/probe_velocity/mean"][-1, 0], rtol=1e-10)


def test_flags_are_booleans_and_a_parameter_of_such_a_name_keeps_its_value():
    solve(parameters__polygonal=3, fluid__p=2, time__step=2**-3, ensemble__samples=1)
    results = ergoflow.open_results("results.h5")
    case = results["cases/p2_n2"]
    assert case.attrs["polygonal"] == 3
    assert results.attrs["polygonal"] is False
    assert case["histograms/integer/kinetic_energy"].attrs["logarithmic"] is True
