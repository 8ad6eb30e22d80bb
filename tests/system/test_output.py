"""An output that is taken away, or taken over, while its run goes on."""

import contextlib
import fcntl
import itertools
import shutil
from pathlib import Path
from unittest import mock

import pytest

import ergoflow
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.store.output import ResultsWriter
from support import assert_same, load, solve, steps_saved


@contextlib.contextmanager
def meanwhile(action):
    """Acts before the twentieth step of a run in this process."""
    advance, count = RunningBlock.advance, itertools.count(1)

    def counted(self):
        if next(count) == 20:
            action()
        return advance(self)

    with mock.patch.object(RunningBlock, "advance", counted):
        yield


@pytest.mark.parametrize("inside", [False, True])
def test_a_removed_folder_is_made_again(inside, tmp_path, monkeypatch):
    solve()
    job, folder = load(), tmp_path / "out"
    folder.mkdir()
    monkeypatch.chdir(folder if inside else tmp_path)
    with meanwhile(lambda: shutil.rmtree(folder)):
        assert ergoflow.run(job, "job.h5" if inside else "out/job.h5").complete
    assert_same(folder / "job.h5", tmp_path / "results.h5")


@pytest.mark.parametrize("other_run", ["has ended", "has only locked"])
def test_a_run_gives_way_to_one_that_has_taken_its_name(other_run):
    solve()
    with contextlib.ExitStack() as stack:

        def take_over():
            shutil.rmtree("out")
            Path("out").mkdir()
            if other_run == "has ended":
                Path("out/job.h5").write_text("the other's results")
            else:
                stack.enter_context(ResultsWriter(Path("out/job.h5")))

        with meanwhile(take_over), pytest.raises(RuntimeError, match="another run") as refusal:
            ergoflow.run(load(), "out/job.h5", checkpoint_every=1e-3)
        (rescued,) = Path("out").glob("rescued-*")
        (others,) = Path("out").glob("job.h5*")
        assert others.read_text().startswith(("the other's", "process"))
    assert rescued.name in str(refusal.value)
    assert steps_saved(rescued) >= 19
    assert ergoflow.run(load(), rescued).complete
    assert_same(rescued, "results.h5")


def test_a_file_system_without_locks_gets_a_warning():
    """Cray's DVS answers with an error number of its own."""
    with (
        mock.patch.object(fcntl, "flock", side_effect=OSError(524, "Unknown error 524")),
        pytest.warns(UserWarning, match="no locks"),
    ):
        assert ergoflow.run(load(), "job.h5").complete
