"""Small jobs from the whole schema: each gives the same in every way, or is refused by its key."""

import os
import re
import warnings

import h5py
import numpy as np
import pytest

import ergoflow
from drawn_jobs import END, choices, draw, reconciled, written
from ergoflow.errors import InputError
from ergoflow.job.plan import AccuracyTable
from ergoflow.job.schema import Settings
from ergoflow.job.tables import JobTable
from support import cases, command, in_attempts, load, needs, quick, stopping_after

pytestmark = needs("gmsh")
# Each element, law and dimension takes a compilation. Give "200" for more, or "200:210" for others.
SEEDS = range(*map(int, os.environ.get("ERGOFLOW_TEST_JOBS", "4").split(":")))
REFUSAL = r"job\.toml: (\w+)[\w.\[\]]*:( \S+){4,}"  # the file, the key and a cause


def assert_close(path, reference):
    found, compared = cases(path), 0
    for case, arrays in cases(reference).items():
        for name, expected in arrays.items():
            if name.startswith(("paths/", "errors/", "time_averages/")) and "@" not in name:
                slack = 1e-6 * np.abs(np.nan_to_num(expected)).max(initial=1e-6)
                np.testing.assert_allclose(found[case][name], expected, 0, slack, err_msg=name)
                compared += 1
    assert compared


def test_every_key_of_the_schema_is_drawn():
    options = choices(2)
    drawn = {key.replace("__", ".") for key in options}
    for table in ("mesh", "fluid", "accuracy"):
        drawn |= {f"{table}.{key}" for choice in options[table] for key in choice}
    tables = {name: field.annotation for name, field in Settings.model_fields.items()}
    tables |= {"accuracy": AccuracyTable}
    keys = {
        f"{name}.{key}"
        for name, table in tables.items()
        if isinstance(table, type) and issubclass(table, JobTable)
        for key in table.model_fields
    }
    assert keys - drawn == {"solver.stepper"}  # which each job takes in turn
    assert tables.keys() <= {key.partition(".")[0] for key in drawn}


def test_no_job_is_refused_whose_choices_go_together():
    for seed in range(40):
        load(written(reconciled(draw(seed))))


def test_any_other_is_accepted_or_refused_with_a_key_and_a_cause():
    refusals = []
    for seed in range(40):
        try:
            load(written(draw(seed)))
        except InputError as error:
            refusals.append(str(error))
    assert refusals
    for refusal in refusals:
        assert re.match(REFUSAL, refusal)[1] in Settings.model_fields


def run(job, output, **changes):
    with warnings.catch_warnings(action="ignore"):
        outcome = ergoflow.run(load(job, **changes), output)
    assert outcome.complete and not outcome.lost_samples


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_job_runs_alike_on_a_group_on_both_solvers_and_in_attempts(seed):
    drawn = reconciled(draw(seed))
    job = written(drawn)
    goes_on = not (drawn["accuracy"] or drawn["plan"] or "W[" in str(drawn["boundary"]))
    if goes_on and seed % 3 == 2:
        run(job, "earlier.h5")
        later = {"time__end": 2 * END, "time__burn_in": None}
        job = written(drawn | later | {"flow__initial": {"results": "earlier.h5"}})

    # The batched solver lacks one element and W in boundary data. "auto" must then take the other.
    stepper = "auto" if seed % 2 else "batched"
    if drawn["mesh__element"] == "crouzeix-raviart" or "W[" in str(drawn["boundary"]):
        with pytest.raises(InputError, match=r"job\.toml: \w+\.\w+: .*batched"):
            load(job, solver__stepper="batched")
        stepper = "auto"
    assert in_attempts(load(job, solver__stepper=stepper), "attempts.h5", 3) > 1
    assert "attempts.h5: finished" in quick("status", "attempts.h5")

    if drawn["accuracy"]:  # A plan depends on its solver's costs, so repeat the one that was found.
        with h5py.File("attempts.h5") as file:
            job.write_text(file.attrs["job"])
    run(job, "snes.h5", solver__stepper="snes")
    assert_close("attempts.h5", "snes.h5")

    with stopping_after(3):
        assert not ergoflow.run(load(job, solver__stepper="snes"), "group.h5").complete
    group = ["-n", 2, "--ranks-per-trajectory", 2, "--set", "solver.stepper=snes"]
    command("run", job, "-o", "group.h5", *group)
    assert_close("group.h5", "snes.h5")
