"""What a run, its report and the Python functions say of numbers that would mislead."""

import math
import re
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from geometries import between, job_on, meshed
from reports import report_file, table, visible_text
from support import DATA, EXPERIMENTS, SWIRL, needs, quick, solve, write_job

FAST = {"solver__stepper": "batched", "fluid__p": 2}
SETTLED = {"time__end": 1, "time__burn_in": 0.5, "ensemble__samples": 32}
THREE_STEPS = {"time__step": [2**-6, 2**-7, 2**-8], "ensemble__samples": 16}


def report():
    """Write the report of one quantity alone, since figures take most of the time."""
    return quick("report", "results.h5", "--only", "dissipation")


def followed(said):
    """Return the options that a verdict advises, as the shell would split them."""
    return shlex.split(re.search(r"Add to the run's command: (.*)", said)[1])


@pytest.mark.slow
def test_a_first_run_is_told_one_thing_and_its_advice_leads_to_a_limit():
    """The step is no power of two, and the first window is far too short."""
    lid = {"boundary__top": ["16 * x**2 * (1 - x)**2", 0], "flow__noise": [SWIRL]}
    start = {"time__step": "1/640", "time__end": 0.1, "time__burn_in": None, "mesh__cells": [2, 2]}
    command = ["run", write_job(**FAST, **lid, **start, time__scheme=None), "-o", "it's.h5"]
    actions = []
    while "Add to the run's command" in (said := quick(*command)) and len(actions) < 6:
        assert len(re.findall("^ergoflow: warning: ", said, re.M)) == 1 or actions
        assert "Stationary means of each case" not in said or "not settled yet" not in said
        actions.append(re.search(r"Next, (\w+ \w+)", said)[1])
        command += followed(said)
    assert actions[0] == "run twice" and actions[-1] == "add finer"
    assert re.search(r"kinetic energy +[\d.]+ ± [\d.]+", said) and "warning" not in said


@pytest.mark.parametrize(("strength", "advised"), [(1, True), (0.01, False)])
def test_the_split_scheme_is_advised_where_the_noise_changes_the_flow_much_in_one_step(
    strength, advised
):
    job = write_job(**FAST, **SETTLED, flow__noise=[[f"{strength} * sin(pi*y)", "0"]])
    said = quick("run", job, "-o", "results.h5")
    assert "the time step's error is not measured" in said
    assert ("time.scheme=split" in followed(said)) == advised


def test_advice_to_run_longer_says_how_far_a_table_must_reach():
    ramp = {
        "tables__ramp": [[0, 0], [0.25, 1]],
        "flow__force": ["ramp(t) * y", 0],
        "flow__noise": [],
    }
    said = quick("run", write_job(**FAST, **ramp, time__end=0.25), "-o", "results.h5")
    assert "any table over time reaching t = 0.5" in said and "time.end=0.5" in followed(said)


def remarks_everywhere():
    """Return what the terminal, the frame, the page, CSV and LaTeX say of the dissipation."""
    with warnings.catch_warnings(action="ignore"):
        frame = ergoflow.limits("results.h5").set_index("quantity")
    report()
    latex = report_file("limits.tex").read_text()
    texts = frame.remark["dissipation"], visible_text(), table("limits")[0]["remark"], latex
    return [quick("status", "results.h5"), *texts]


def test_an_unmeasured_mesh_error_is_named_wherever_the_limit_is():
    solve(**FAST, **SETTLED | THREE_STEPS, flow__noise=[SWIRL])
    for text in remarks_everywhere():
        assert "The mesh's error is not measured" in text
    assert float(table("limits")[0]["bound"]) > 0


@needs("gmsh")
@pytest.mark.slow
def test_the_limit_of_a_polygon_is_called_so_wherever_it_is():
    meshed(between(2, 0.4), "-format", "msh22")
    steady = {"time__scheme": "implicit-euler", "time__step": [64, 32, 16], "time__end": 1024}
    solve(job_on(**FAST, **steady, flow__force=["-y", "x"], mesh__refinements=[0, 1, 2]))
    for text in remarks_everywhere():
        assert "This is the limit for the mesh's polygon" in text
        assert "-order 2" in text.replace("-{}", "-")  # LaTeX's hyphen is kept from becoming a dash
    assert float(table("limits")[0]["bound"]) > 0


def test_lost_samples_forbid_a_limit_wherever_it_would_be():
    increments = np.random.default_rng(0).normal(0, 2**-4, (16, 256, 1))
    increments[::2, 5] = 1e200
    np.save("increments.npy", increments)
    given = {"flow__noise": [SWIRL], "ensemble__wiener_increments": "increments.npy"}
    quick("run", write_job(**FAST, **SETTLED | THREE_STEPS, **given), "-o", "results.h5", status=3)
    for text in remarks_everywhere():
        assert "No limit: samples were lost" in text
    assert math.isnan(float(table("limits")[0]["bound"]))
    assert "8 samples lost" in table("means")[0]["remark"]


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
def test_a_noise_free_run_that_still_settles_is_marked(end, warned):
    window = {"time__step": 2**-8, "time__end": end, "time__burn_in": end / 2}
    solve(EXPERIMENTS[1], **FAST, **window, mesh__cells=[4, 4], ensemble__samples=16)
    assert ("(not settled)" in quick("status", "results.h5")) == warned
    report()
    assert ("noise-free run has not settled" in visible_text()) == warned


@pytest.mark.parametrize("burn_in", [0, 0.5])
def test_a_mean_that_drifts_is_nowhere_called_stationary(burn_in):
    solve(**FAST, **SETTLED | {"time__burn_in": burn_in})
    report()
    captions = re.findall(r"<(?:figcaption|h3)[^>]*>([^<]*)", Path("report/index.html").read_text())
    for text in (quick("status", "results.h5"), " ".join(captions)):
        assert ("stationary" in text.lower()) == bool(burn_in)
    assert ("not settled" in set(ergoflow.estimates("results.h5").remark)) == (not burn_in)


@pytest.mark.parametrize("function", ["open_results", "estimates", "limits"])
def test_each_function_warns_its_caller_of_an_unfinished_run(function):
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
