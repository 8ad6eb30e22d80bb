"""Full disks, damaged files, errors in the middle of a run, and lost samples."""

import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ergoflow
from launching import slow, with_patch
from support import (
    DATA,
    ERGOFLOW,
    assert_same,
    cases,
    command,
    load,
    needs,
    quick,
    read,
    shell,
    solve,
    steps_saved,
    stopping_after,
    write_job,
)


@needs("unshare")
@pytest.mark.parametrize("ranks", [1, slow(2)])
def test_a_full_disk_leaves_the_last_checkpoint(ranks):
    solve()
    with stopping_after(20):
        ergoflow.run(load(), "saved.h5")
    Path("disk").mkdir()
    size = Path("saved.h5").stat().st_size * 3 // 2
    run = shlex.join([*ERGOFLOW, "run", "job.toml", "-o", "disk/job.h5", "-n", str(ranks)])
    script = f"""mount -t tmpfs -o size={size} tmpfs disk && cp saved.h5 disk/job.h5 && {run}
        status=$?; cp -r disk after; exit $status"""
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    said = shell("unshare", "-rm", "sh", "-c", script, status=1, **as_root)

    assert "No space left" in said
    assert [path.name for path in Path("after").iterdir()] == ["job.h5"]
    assert Path("after/job.h5").read_bytes() == Path("saved.h5").read_bytes()
    assert ergoflow.run(load(), "after/job.h5").complete
    assert_same("after/job.h5", "results.h5")


def truncate(path):
    path.write_bytes(path.read_bytes()[:-5000])


def flip_a_bit(path):
    with h5py.File(path, "r+") as file:
        names = []
        file["checkpoint/accumulators"].visit(names.append)
        items = (file["checkpoint/accumulators"][name] for name in names)
        sums = next(i for i in items if isinstance(i, h5py.Dataset) and i.dtype == float and i.size)
        sums[...] = np.nextafter(sums[()], np.inf)


def make_foreign(path):
    with h5py.File(path, "w") as file:
        file["temperature"] = [1.0]


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


@pytest.mark.parametrize(
    "damage",
    [truncate, flip_a_bit, make_foreign, make_newer, lambda path: path.write_text("my notes")],
)
def test_a_damaged_file_is_named_and_left_as_it_is(damage):
    path = Path(shutil.copy(DATA / "format-1" / "checkpoint.h5", "bad.h5"))
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"bad\.h5"):
        ergoflow.run(load(DATA / "format-1" / "job.toml"), path)
    for arguments in (["status"], ["report"], ["merge", "-o", "m.h5"], ["export", "--vtk", "f"]):
        assert "bad.h5" in quick(*arguments, path, status=2)
    assert path.read_bytes() == before


@pytest.mark.parametrize("output", ["/proc/results.h5", ".", "job.toml", "job.toml/results.h5"])
def test_an_output_that_cannot_be_written_is_refused(output):
    job = write_job()
    before = job.read_bytes()
    assert output in quick("run", job, "-o", output, status=2)
    assert job.read_bytes() == before


@pytest.mark.slow
def test_lost_samples_give_status_3():
    increments = np.full((2, 16, 2), 0.1)
    increments[1, 3] = 1e300
    np.save("dW.npy", increments)
    job = write_job(ensemble__samples=2, ensemble__wiener_increments="dW.npy")
    said = command("run", job, "-n", 2, status=3)
    assert re.search(r"sample 1 is LOST in the step from t = 0\.046875\. .*increment", said)
    assert "lost" in quick("status", "job.h5").lower()


@pytest.mark.slow
def test_lost_samples_are_told_with_a_time_and_a_cure_that_works_but_not_one_by_one():
    fast = {"fluid__p": 2, "fluid__convection": True, "fluid__viscosity": 1e-3}
    fast |= {"flow__force": ["100*sin(2*pi*y)", "50*x"], "solver__stepper": "batched"}
    # Later the flow outruns this mesh, and rounding decides which paths the smaller step loses.
    fast |= {"time__end": 0.75, "time__burn_in": 0, "ensemble__samples": 8}
    with pytest.warns(UserWarning, match="LOST") as caught:
        assert ergoflow.run(load(**fast, time__step=2**-4), "job.h5").lost_samples == 9
    said = [str(warning.message) for warning in caught]
    (case,) = cases("job.h5").values()

    assert len(said) == 6 and "more samples" in said[-1]
    assert re.search(r"noise-free run is LOST in the step from t = 0\.\d+\. .* this fast", said[0])
    assert f"sample 0 is LOST in the step from t = {case['failures/step'][0] / 16:g}." in said[1]
    advised = float(re.search(r"such as ([\d.]+)", said[1])[1])
    assert ergoflow.run(load(**fast, time__step=[2**-4, advised]), "job.h5").lost_samples == 9
    assert cases("job.h5")["p2_n48"]["@samples"] == 8


@pytest.mark.parametrize(("ranks", "group"), [(1, 1), slow(2, 1), slow(2, 2)])
def test_data_that_turn_non_finite_end_the_run_with_all_work_saved(ranks, group):
    # With a = 1, the force has a pole at the middle of the seventh step.
    force = ["1 / (64*t - 6.5*a)", 0]
    job = write_job(parameters__a=[-1, 1], flow__force=force, ensemble__samples=1)
    count = """
from ergoflow.ensemble.trajectory import RunningBlock
advance = RunningBlock.advance
def counted(self):
    advance(self)
    print(rank, file=open('steps', 'a'))
RunningBlock.advance = counted
"""
    run = [*with_patch(count), "run", job, "--ranks-per-trajectory", group]
    said = shell("mpiexec", "-n", ranks, *run, status=2)

    assert said.count("not finite") == 1 and "ABORT" not in said
    assert re.search(r"flow\.force.* t = 0\.10.*saved in job\.h5.*another output", said)
    taken = len(Path("steps").read_text().split()) // group
    assert steps_saved("job.h5") == taken >= 16 + 6


@pytest.mark.parametrize(
    ("ranks", "group", "faulty"), [slow(1, 1, 0), (2, 1, 1), slow(4, 2, 3), slow(4, 2, 0)]
)
def test_an_unforeseen_error_costs_only_the_block_that_it_strikes(ranks, group, faulty):
    solve(ensemble__samples=2)
    # One rank fails between a step and its observers, once any other group is in mid-block too.
    patch = f"""
from ergoflow.parallel.leaders import Root, Worker
from ergoflow.ensemble.quantities import SeriesRecorder
advance, steps = SeriesRecorder.advance, []
def failing(self):
    steps.append(1)
    if rank == {faulty} and len(steps) == {20 if ranks == 1 else 4}:
        while {ranks > 1} and not os.path.exists('waiting'):
            time.sleep(0.01)
        raise MemoryError
    advance(self)
def held(poll):
    def polled(self, position):
        while not (order := poll(self, position)) and position.step == 5:
            open('waiting', 'w')
            time.sleep(0.01)
        return order
    return polled
SeriesRecorder.advance = failing
if {ranks > 1}:
    Root.poll, Worker.poll = held(Root.poll), held(Worker.poll)
"""
    run = [*with_patch(patch), "run", "job.toml", "--ranks-per-trajectory", group, "--overwrite"]
    said = shell("mpiexec", "-n", ranks, *run, status=1)

    assert said.count("out of memory") == 1
    assert "saved in job.h5" in said and "without --overwrite" in said
    assert steps_saved("job.h5") == (16 if ranks == 1 else 5)
    assert ergoflow.run(load("job.toml"), "job.h5").complete
    assert_same("job.h5", "results.h5", tolerance=1e-6 if group > 1 else None)


FAILING_WRITE = """
import h5py
def failing(*arguments, **options):
    raise OSError('MPI_ERR_IO')
if rank == 1:
    h5py.Dataset.write_direct = failing
"""


@pytest.mark.parametrize(
    ("patch", "output", "cause"),
    [
        slow("", "plain.h5", None),
        ("os.environ['OMPI_MCA_io'] = 'romio341'", "12:30/job.h5", "open"),
        slow(FAILING_WRITE, "job.h5", "MPI_ERR_IO"),
    ],
    ids=["no fault", "a colon under ROMIO", "one rank cannot write"],
)
def test_the_root_writes_alone_if_and_only_if_mpi_io_fails(patch, output, cause):
    solve(ensemble__samples=2)
    all_in_slabs = "\nimport ergoflow.parallel.collective as collective; collective.LARGE = 8"
    run = [*with_patch(patch + all_in_slabs), "run", "job.toml", "-o", output]
    said = shell("mpiexec", "-n", 2, *run)

    assert re.search(f"MPI-IO failed: .*{cause}", said) if cause else "MPI-IO" not in said
    assert read(output)["@complete"]
    assert_same(output, "results.h5")


@pytest.mark.slow
def test_a_run_that_dies_in_the_parallel_write_is_finished_by_the_same_command():
    dying = "import h5py\nh5py.register_driver('mpio', lambda *_, **__: os._exit(9))"
    run = ["mpiexec", "-n", 2, *with_patch(dying), "run", write_job(ensemble__samples=1)]
    shell(*run, status=9)
    shell(*run)
    assert read("job.h5")["@complete"]
