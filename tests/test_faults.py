"""Full disks, and files that are not what they should be."""

import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ergoflow
from support import (
    DATA,
    ERGOFLOW,
    assert_same,
    command,
    load,
    needs,
    quick,
    shell,
    solve,
    stopping_after,
    write_job,
)


@needs("unshare")
@pytest.mark.parametrize("ranks", [1, 2])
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
    assert output in command("run", job, "-o", output, status=2)
    assert job.read_bytes() == before


def test_lost_samples_give_status_3():
    increments = np.full((2, 16, 2), 0.1)
    increments[1, 3] = 1e300
    np.save("dW.npy", increments)
    job = write_job(ensemble__samples=2, ensemble__wiener_increments="dW.npy")
    assert "sample 1" in command("run", job, "-n", 2, status=3)
    assert "lost" in quick("status", "job.h5").lower()
