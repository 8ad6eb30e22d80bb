"""Files of every released format open and continue, and one that was edited is refused.

The files in tests/data/format-* were written by the released code of their format.
"""

import json
import shutil
import sys
import warnings
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
import xarray as xr

import ergoflow
from support import (
    DATA,
    assert_same,
    cases,
    counting_steps,
    load,
    quick,
    read,
    shell,
    solve,
    steps_saved,
    stopping_after,
    write_job,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*leaves out")
TOLERANCE = 1e-6  # the stored files come from other solvers, or another machine
NOT_RECORDED = ("stretches/", "mesh_errors/")  # by the samples of formats 1 and 2
with_shards = pytest.mark.parametrize("version", [1, 2], indirect=True)

# The lines of CHANGELOG.md with which a new run of an old job gives the old numbers.
OLD_DEFAULTS = {"flow__leaky_corners": True, "solver__stepper": "snes"}


@pytest.fixture(params=[1, 2, 3])
def version(request):
    """Copy the job and the files of a format."""
    shutil.copytree(DATA / f"format-{request.param}", ".", dirs_exist_ok=True)
    assert read("checkpoint.h5")["@format_version"] == request.param
    return request.param


@pytest.mark.filterwarnings("ignore:.*(not a finished run|shard)")
@pytest.mark.parametrize(
    ("version", "file"),
    [(version, file) for version in (1, 2, 3) for file in ("finished.h5", "checkpoint.h5")]
    + [(version, "shard-0.h5") for version in (1, 2)],
    indirect=["version"],
)
def test_each_kind_of_file_in_each_format_opens_whole(version, file):
    tree, stored = ergoflow.open_results(file), cases(file)
    assert stored
    for name, arrays in stored.items():
        for path in (path for path in arrays if "@" not in path):
            opened = tree[f"cases/{name}/{path}"].values
            if opened.dtype.kind == "U":  # the names of the control variates
                opened = np.char.encode(opened)
            assert opened.tobytes() == arrays[path].tobytes()
    assert tree.attrs["complete"] is (file != "checkpoint.h5")


def test_format_1_reports():
    assert "index.html" in quick("report", DATA / "format-1/finished.h5", "--only", "enstrophy")


@pytest.mark.parametrize(
    "path", ["format-1/in-flight.h5", *(f"format-{k}/checkpoint.h5" for k in (1, 2, 3))]
)
def test_a_checkpoint_of_each_format_continues_and_repeats_no_step(path):
    folder = (DATA / path).parent
    shutil.copy(DATA / path, "results.h5")
    in_progress = any(name.startswith("checkpoint/flights/") for name in read("results.h5"))
    assert in_progress == (path != "format-1/checkpoint.h5")
    with counting_steps() as steps:
        left = steps_saved(folder / "finished.h5") - steps_saved("results.h5")
        assert ergoflow.run(load(folder / "job.toml"), "results.h5").complete
    assert steps.total() == left > 0
    assert_same("results.h5", folder / "finished.h5", TOLERANCE, ("mesh_errors/",))


@with_shards
def test_a_shard_of_each_format_merges_with_a_new_one(version):
    """The new shard has the unchanged job, and takes the old defaults from the shard beside it."""
    assert ergoflow.run(load("job.toml"), "shard-1.h5", shard=(1, 2)).complete
    quick("merge", "shard-0.h5", "shard-1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "finished.h5", TOLERANCE, ("mesh_errors/",))


@with_shards
def test_a_finished_file_and_shards_of_each_format_take_more_samples(version):
    more = {"ensemble__samples": {1: 5, 2: [[5, 5], [3, 0]]}[version]}
    scheme = {"time__scheme": {1: "crank-nicolson", 2: "split"}[version]}
    solve("job.toml", **more | scheme | OLD_DEFAULTS)

    assert ergoflow.run(load("job.toml", **more), "finished.h5").complete
    assert_same("finished.h5", "results.h5", TOLERANCE, NOT_RECORDED)
    for k in range(2):
        assert ergoflow.run(load("job.toml", **more), f"shard-{k}.h5", shard=(k, 2)).complete
    quick("merge", "shard-0.h5", "shard-1.h5", "-o", "merged.h5")
    assert_same("merged.h5", "results.h5", TOLERANCE, NOT_RECORDED)


def test_a_file_of_format_1_takes_more_cases():
    """Format 1 had no list for κ, so every case gets a new name."""
    shutil.copytree(DATA / "format-1", ".", dirs_exist_ok=True)
    assert ergoflow.run(load("job.toml", fluid__kappa=[0.1, 1]), "finished.h5").complete
    solve("job.toml", fluid__kappa=[0.1, 1], time__scheme="crank-nicolson", **OLD_DEFAULTS)
    assert_same("finished.h5", "results.h5", TOLERANCE, NOT_RECORDED)


def scale(path):
    def edit(file):
        next(iter(file["cases"].values()))[path][-1] *= 1.01

    return edit


def reword(file):
    file.attrs["job"] = file.attrs["job"].replace("kappa = 0.1", "kappa = 0.2")


def recount(file):
    next(iter(file["cases"].values())).attrs["samples"] = 1000


@pytest.mark.usefixtures("version")
@pytest.mark.parametrize(
    ("edit", "place"),
    [
        (scale("moments/kinetic_energy/mean"), "moments/kinetic_energy/mean"),
        (scale("fields/snapshots/velocity/variance"), "velocity/variance"),
        (scale("deterministic/dissipation"), "deterministic/dissipation"),
        (reword, "attribute job"),
        (recount, "attribute samples"),
    ],
)
def test_an_edited_file_is_refused(edit, place):
    with h5py.File("finished.h5", "r+") as file:
        file.attrs["note"] = "a user's own attribute does no harm"
    quick("status", "finished.h5")
    with h5py.File("finished.h5", "r+") as file:
        edit(file)
    with pytest.raises(ValueError, match=f"edited: .*{place}"):
        ergoflow.open_results("finished.h5")
    assert "edited" in quick("status", "finished.h5", status=2)


@pytest.mark.usefixtures("version")
@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_can_be_read_while_h5py_has_it_open(mode):
    with h5py.File("finished.h5", mode):
        assert ergoflow.open_results("finished.h5").attrs["complete"]


def test_unfinished_results_do_not_look_finished():
    ergoflow.run(load(ensemble__samples=2), "shard.h5", shard=(0, 2))
    quick("merge", "shard.h5", "-o", "partial.h5", "--partial")
    with stopping_after(20):
        ergoflow.run(load("job.toml"), "results.h5")
    for path, partial in (("results.h5", False), ("partial.h5", True)):
        with xr.open_dataset(path) as plain:
            assert (plain.attrs["complete"], plain.attrs["partial_merge"]) == (False, partial)
        with pytest.warns(UserWarning, match="not a finished run"):
            ergoflow.open_results(path)
    ergoflow.run(load("job.toml"), "results.h5")
    with warnings.catch_warnings(action="error", category=UserWarning):
        ergoflow.open_results("results.h5")


def test_the_versions_of_every_attempt_and_shard_are_kept():
    job = load(ensemble__samples=2)
    with stopping_after(3), mock.patch("ergoflow.solvers.simulation.__version__", "0.9"):
        ergoflow.run(job, "0.h5", shard=(0, 2))
    for k in range(2):
        ergoflow.run(job, f"{k}.h5", shard=(k, 2))
    quick("merge", "0.h5", "1.h5", "-o", "merged.h5")
    attempts = json.loads(read("merged.h5")["@sittings"])
    now = ergoflow.__version__
    expected = [("0/2", "0.9"), ("0/2", now), ("1/2", now)]
    assert [(s["shard"], s["versions"]["ergoflow"]) for s in attempts] == expected


@pytest.mark.parametrize("samples_in_file", [2, 130_000], ids=["small", "large"])
def test_increments_that_are_saved_again_never_mix_with_the_first(samples_in_file):
    increments = np.random.default_rng(1).normal(scale=2**-3, size=(samples_in_file, 16, 2))
    np.save("dW.npy", increments)
    job = load(ensemble__samples=2, ensemble__wiener_increments="dW.npy")
    np.save("dW.npy", -increments)
    if samples_in_file > 2:
        with pytest.raises(RuntimeError, match=r"dW\.npy has changed"):
            ergoflow.run(job, "results.h5")
        assert steps_saved("results.h5") == 16  # the noise-free run is not lost
        np.save("dW.npy", increments)
    assert ergoflow.run(job, "results.h5").complete
    (case,) = cases("results.h5").values()
    np.testing.assert_array_equal(case["paths/wiener_increment"], increments[:2])


def test_ranks_that_have_read_different_inputs_do_not_run_together():
    script = (
        "import os, ergoflow\n"
        "seed = int(os.environ['OMPI_COMM_WORLD_RANK'])\n"
        "job = ergoflow.load_job('job.toml', {'ensemble.seed': seed})\n"
        "try: ergoflow.run(job, 'job.h5')\n"
        "except ValueError as error: print(error)"
    )
    write_job()
    assert shell("mpiexec", "-n", 2, sys.executable, "-c", script).count("different jobs") == 2
    assert not Path("job.h5").exists()
