"""The report, its estimates, and its page in a browser."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ergoflow
from ergoflow.analysis import distributions, stationarity
from ergoflow.observers import OBSERVERS
from ergoflow.observers.observer import Observer, Quantity
from ergoflow.store.extracting import read_results
from ergoflow.store.reading import read_run_state
from ergoflow.store.results import ENERGY
from reports import report_file, table, visible_text
from support import DATA, SWIRL, load, needs, quick, read, results_of, shell, solve, stopping_after

FAST = {"solver__stepper": "batched"}
SPACE = {
    "mesh__cells": [2, 2, 2],
    "flow__initial": None,
    "flow__force": None,
    "flow__noise": [[*SWIRL, "0"]],
    "boundary__top": [1, 0, 0],
    "observe__probes": [[0.5, 0.75, 0.4]],
}
CORNER_CASES = {
    "one sample": {
        "ensemble__samples": 1,
        "time__step": [2**-4, 2**-5],
        "observe__convergence": True,
    },
    "no noise, no probes": {"flow__noise": None, "observe__probes": None, "observe__keep_paths": 0},
    "decay": {
        "flow__force": None,
        "boundary__top": None,
        "time__end": 4,
        "time__burn_in": 3,
        "fluid__p": 2,
    },
    "at rest": {
        "flow__force": None,
        "boundary__top": None,
        "flow__initial": None,
        "observe__probes": None,
    },
}


class Extremes(Observer):
    @classmethod
    def declare(cls, settings, case, grid):
        yield Quantity("nodal_extreme", "of all unknowns", {"sign": [-1, 1]}, histogram="linear")

    def on_state(self, velocity):
        return {"nodal_extreme": np.array([velocity.min(axis=0), velocity.max(axis=0)])}


@pytest.mark.slow
def test_tables_figures_and_exports_follow_from_a_declaration(monkeypatch):
    monkeypatch.setattr("ergoflow.ensemble.quantities.OBSERVERS", [*OBSERVERS, Extremes])
    fluid = {"fluid__p": None, "fluid__law": "1 + 1 / (1 + shear)"}  # so nothing names the case
    case = solve(**FAST, **fluid, observe__forces=["top"], observe__every=2)
    quick("report", "results.h5", "--only", "nodal_extreme", "boundary_force")
    quick("export", "results.h5", "--netcdf", "results.nc")

    means = case["time_averages/stationary/nodal_extreme"].mean(axis=0)
    rows = table("nodal_extreme-stationary")
    assert [row["quantity"] for row in rows] == [f"nodal extreme (sign {s})" for s in (-1, 1)]
    np.testing.assert_allclose([float(row["mean"]) for row in rows], means)
    assert report_file("nodal_extreme-0-paths.png") and report_file("nodal_extreme-1-density.pdf")
    assert "boundary force (side top, x)" in visible_text()
    with xr.open_datatree("results.nc") as exported:
        assert exported["cases/n16/paths/nodal_extreme"].dims == ("sample", "time", "sign")


@pytest.mark.parametrize(
    "changes",
    [
        *(pytest.param(changes, id=name) for name, changes in CORNER_CASES.items()),
        pytest.param(SPACE, id="three dimensions"),
    ],
)
@pytest.mark.slow
def test_reports_of_corner_cases(changes):
    results = solve(**FAST, **changes)
    quick("report", "results.h5")
    case = results.get("p3_n8", results)
    row = table("kinetic_energy-stationary")[-1]
    mean = case["time_averages/stationary/kinetic_energy"].mean()
    assert float(row["mean"]) == pytest.approx(mean, rel=1e-9, abs=0)
    assert not re.search(r"\b(nan|inf|None)\b", visible_text())
    for link in re.findall(r'href="([^"#]+)"', Path("report/index.html").read_text()):
        assert link.startswith("data:") or Path("report", link).stat().st_size


def test_unfinished_runs_say_so():
    for name in ("one.h5", "other.h5"):
        with stopping_after(3):
            ergoflow.run(load(), name)
    assert quick("report", "one.h5", "other.h5").count("not a finished run") == 2
    assert visible_text().count("not a finished run") == 2


def test_shards_of_different_formats_are_read_as_one_run():
    old = DATA / "format-1" / "shard-0.h5"
    job = read_run_state(old)[0].job(Path("job.toml"))
    assert ergoflow.run(job, "shard-1.h5", shard=(1, 2)).complete
    assert read(old)["@fingerprint"] != read("shard-1.h5")["@fingerprint"]
    (run,) = read_results([old, Path("shard-1.h5")])
    assert run.finished
    assert [len(r.samples) for r in run.cases] == [case.samples for case in job.settings.cases]


def test_shards_are_one_run_only_if_their_jobs_give_the_same_numbers():
    shards = {"first": (0, {}), "larger": (1, {"ensemble__samples": 8})}
    shards["other"] = 1, {"fluid__viscosity": 3}
    for name, (index, changes) in shards.items():
        assert ergoflow.run(load(**FAST, **changes), f"{name}.h5", shard=(index, 2)).complete
    runs = read_results([Path(f"{name}.h5") for name in ("first", "other", "larger")])
    assert [[file.stem for file in run.files] for run in runs] == [["first", "larger"], ["other"]]


@needs("chromium")
def test_the_page_loads_without_errors_or_requests_and_text_stays_text(tmp_path):
    hostile = "<img src=x onerror=console.error(1)>$\\bad$.h5"
    shutil.copy(DATA / "format-1" / "finished.h5", hostile)
    quick("report", hostile)
    Path("alone.html").write_bytes(Path("report/index.html").read_bytes())
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync enable-logging=stderr dump-dom "
    flags += "log-net-log=net.json user-data-dir=profile" + (
        " no-sandbox" if os.geteuid() == 0 else ""
    )
    said = shell(
        "chromium", *(f"--{flag}" for flag in flags.split()), (tmp_path / "alone.html").as_uri()
    )

    assert "&lt;img src=x onerror" in said
    assert ":CONSOLE" not in said
    sources = re.findall(r'<\w+[^<>]* src="([^"]{1,22})', said)
    assert len(sources) > 5
    assert set(sources) == {"data:image/png;base64,"}
    # The browser's own requests have no initiator; a page's have the page's origin.
    events = json.loads(Path("net.json").read_text())["events"]
    assert {e.get("params", {}).get("initiator") for e in events} <= {None, "not an origin"}


def test_quantiles_distances_and_spread_against_the_kept_paths():
    case = solve(**FAST, time__end=1, time__burn_in=0.5, ensemble__samples=64)
    (results,) = results_of().cases
    integer, midpoint = (
        case[f"paths/{name}"][:, 32:64] for name in ("kinetic_energy", "midpoint_energy")
    )
    levels = (0.05, 0.5, 0.95)
    ours = [estimate.value for estimate in distributions.quantiles(results, ENERGY, levels)]
    np.testing.assert_allclose(ours, np.quantile(integer, levels), rtol=5e-3)
    distance = stats.wasserstein_distance(integer.ravel(), midpoint.ravel())
    assert distributions.measure_gap(results).value == pytest.approx(distance, rel=0.05)
    variance = stationarity.standard_deviation(results, ENERGY).value ** 2
    assert variance == pytest.approx(integer.var(), rel=0.01)


def test_the_autocorrelation_time_of_weak_noise_follows_the_paths():
    case = solve(**FAST, fluid__p=2, time__end=8, time__burn_in=0.5, ensemble__samples=64)
    (results,) = results_of().cases
    energy = case["paths/kinetic_energy"][:, 32:]
    energy = energy - energy.mean()
    rho = [(energy[:, lag:] * energy[:, :-lag]).mean() / energy.var() for lag in range(1, 16)]
    estimate = stationarity.autocorrelation_time(results, ENERGY)
    assert abs(estimate.value - (0.5 + sum(rho)) / 64) < 3 * estimate.error < estimate.value


def test_no_stationary_statistic_takes_a_time_before_the_burn_in():
    case = solve(**FAST, observe__every=100)
    assert case["time"].tolist() == [0, 0.25]
    quick("report", "results.h5", "--only", "kinetic_energy", "dissipation")
    (energy,), (dissipation,) = (
        table(f"{name}-stationary") for name in ("kinetic_energy", "dissipation")
    )
    at_the_end = case["paths/kinetic_energy"][:, -1]
    assert float(energy["standard deviation"]) == pytest.approx(at_the_end.std())
    # The only kept step is the first.
    assert dissipation["standard deviation"] == "nan"
    assert table("stationarity")[1]["autocorrelation time"] == "nan"
    assert float(table("kinetic_energy-quantiles")[0]["50%: standard error"]) > 0


@pytest.mark.parametrize(
    ("name", "quantity", "stem"),
    [
        ("rate", "start_distance", "forgetting"),
        ("separation", "structure_function", "structure-functions"),
        ("dissipation", "dissipation", "means"),
        ("value", "dissipation", "weak-errors-points"),
    ],
)
@pytest.mark.slow
def test_a_parameter_named_like_a_column_keeps_its_values(name, quantity, stem):
    changes = {"observe__second_start": ["y", 0], "observe__separations": 0.25}
    changes |= {f"parameters__{name}": [7, 8], "fluid__p": 2}
    solve(**FAST, **changes, time__step=[2**-3, 2**-4] if name == "value" else 2**-4)
    quick("report", "results.h5", "--only", quantity)
    rows = table(stem)
    assert {float(row[name]) for row in rows} == {7, 8}
    assert not {float(row[f"{name} (result)"]) for row in rows} & {7, 8}
