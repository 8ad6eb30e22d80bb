"""Statistics, checkpoints, merges, exports and the report follow from what is declared."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ergoflow
from ergoflow.observers import OBSERVERS
from support import assert_same, in_attempts, load, quick, solve
from trial_observer import Journey


@pytest.fixture
def listed():
    """Add the trial observer to the engine's, for one test."""
    OBSERVERS.append(Journey)
    yield
    OBSERVERS.remove(Journey)


@pytest.mark.usefixtures("listed")
@pytest.mark.parametrize("stepper", [pytest.param("snes", marks=pytest.mark.slow), "batched"])
def test_a_new_observer_is_counted_saved_and_merged(stepper):
    case = solve(solver__stepper=stepper, ensemble__samples=3)
    steps = np.sqrt(case["paths/velocity_increment"])
    np.testing.assert_allclose(case["journey/length"], steps.sum(axis=1), rtol=1e-12)
    np.testing.assert_allclose(case["paths/displacement"][:, 1], steps[:, 0], rtol=1e-12)
    assert case["histograms/integer/displacement/counts"].sum() == 3 * 8

    for k in range(2):
        assert in_attempts(load("job.toml"), f"{k}.h5", 11, shard=(k, 2)) > 2
    quick("merge", "0.h5", "1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "results.h5")


@pytest.mark.usefixtures("listed")
def test_a_new_observer_is_opened_exported_and_reported():
    case = solve(solver__stepper="batched")
    mean = ergoflow.estimates("results.h5").set_index("quantity")["mean"]["displacement"]
    assert mean == pytest.approx(case["paths/displacement"][:, 8:16].mean(), rel=1e-12)
    opened = ergoflow.open_results("results.h5")["cases/p3_n16"]
    assert opened["moments/displacement"].attrs["definition"] == "‖uⁿ − u⁰‖"
    quick("export", "results.h5", "--netcdf", "results.nc")
    with xr.open_datatree("results.nc") as exported:
        assert exported["cases/p3_n16/journey/length"].sel(sample=2) == case["journey/length"][2]
    quick("report", "results.h5", "--only", "displacement")
    assert "displacement" in Path("report/index.html").read_text()
    assert list(Path("report").rglob("*displacement*.png"))


def test_an_integral_keeps_its_name_until_the_job_has_such_a_quantity(request):
    assert load(observe__integrals={"displacement": "u"})
    request.getfixturevalue("listed")
    with pytest.raises(ValueError, match=r"observe\.integrals\.displacement"):
        load("job.toml")
