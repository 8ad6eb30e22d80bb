"""What a run, its report and the Python functions say of numbers that would mislead."""

import math
import re
import shutil
import warnings
from pathlib import Path

import pytest

import ergoflow
from reports import table, visible_text
from support import DATA, EXPERIMENTS, cases, quick, solve, write_job

FAST = {"solver__stepper": "batched", "fluid__p": 2}
SETTLED = {"time__end": 1, "time__burn_in": 0.5, "ensemble__samples": 128}


def report():
    """Write the report of one quantity alone, since figures take most of the time."""
    return quick("report", "results.h5", "--only", "dissipation")


def test_one_step_size_is_said_to_leave_its_error_unmeasured():
    closing = quick("run", write_job(**FAST), "-o", "results.h5")
    (case,) = cases("results.h5").values()
    increment, energy = (
        case[f"time_averages/stationary/{name}"].mean()
        for name in ("velocity_increment", "kinetic_energy")
    )
    for said in (closing, quick("status", "results.h5"), report(), visible_text()):
        assert "The step's error is not measured" in said
        share = float(re.search(r"the flow changes by ([\d.]+)%", said)[1])
        assert share == pytest.approx(100 * math.sqrt(increment / (2 * energy)), rel=0.05)
        assert "Add 2⁻⁷ and 2⁻⁸ to time.step" in said


@pytest.mark.parametrize(("strength", "advised"), [(1, True), (0.01, False)])
def test_the_split_scheme_is_advised_where_the_noise_changes_the_flow_much_in_one_step(
    strength, advised
):
    job = write_job(**FAST, flow__noise=[[f"{strength} * sin(pi*y)", "0"]])
    assert ('scheme = "split"' in quick("run", job, "-o", "results.h5")) == advised


def test_two_steps_give_no_bias():
    solve(**FAST, time__step=[2**-5, 2**-6])
    report()
    (row,) = table("multilevel-stationary")
    assert math.isnan(float(row["bias left"]))


def test_nothing_unknown_has_a_standard_error():
    solve(**FAST, time__step=[2**-5, 2**-6], ensemble__samples=2)
    report()
    unknown = [
        row[f"{column}: standard error"]
        for path in Path("report").glob("*/tables/*.csv")
        for row in table(path.stem)
        for column, cell in row.items()
        if cell == "nan" and f"{column}: standard error" in row
    ]
    assert set(unknown) == {"nan"}


@pytest.mark.parametrize(("end", "warned"), [(0.125, True), (1, False)])
def test_a_noise_free_run_that_still_settles_gets_a_warning(end, warned):
    window = {"time__step": 2**-8, "time__end": end, "time__burn_in": end / 2}
    solve(EXPERIMENTS[1], **FAST, **window, mesh__cells=[4, 4], ensemble__samples=16)
    for said in (quick("status", "results.h5"), report()):
        assert ("noise-free run is still settling" in said) == warned


@pytest.mark.parametrize("warned", [True, False])
def test_a_short_burn_in_and_a_coarse_step_get_warnings(warned):
    hasty = {"time__step": [2**-5, 2**-6], "time__burn_in": 0}
    solve(**FAST, **SETTLED | (hasty if warned else {}))
    said = quick("status", "results.h5")
    assert ("burn-in is too short" in said) == warned
    assert ("not converged" in said) == warned


@pytest.mark.parametrize("function", ["open_results", "estimates", "limits"])
def test_unfinished_results_do_not_look_finished(function):
    read = getattr(ergoflow, function)
    with pytest.warns(UserWarning, match=r"checkpoint.h5: This is not a finished run") as caught:
        read(DATA / "format-1" / "checkpoint.h5")
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        read(DATA / "format-1" / "finished.h5")


def test_opened_results_stand_for_their_file_until_it_changes():
    shutil.copy(DATA / "format-1" / "finished.h5", "results.h5")
    results = ergoflow.open_results("results.h5")
    assert ergoflow.estimates(results).equals(ergoflow.estimates("results.h5"))
    shutil.copy(DATA / "format-1" / "checkpoint.h5", "results.h5")
    with pytest.raises(ValueError, match="changed since it was opened"):
        ergoflow.estimates(results)
