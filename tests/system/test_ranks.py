"""Real MPI launches: the rank count changes nothing, and one rank's error ends the run."""

import time
from importlib import metadata
from pathlib import Path

import pytest

from launching import slow, with_patch
from support import (
    ERGOFLOW,
    JOBS,
    assert_same,
    command,
    processes_in,
    quick,
    shell,
    solve,
    write_job,
)

MANY = {"snes": 6, "batched": 100}


@pytest.mark.parametrize(
    ("stepper", "counts"), [("batched", [2]), slow("batched", [3, 5]), slow("snes", [2, 3, 5])]
)
def test_any_number_of_ranks_gives_the_bits_of_one(stepper, counts):
    solve(fluid__p=[2, 3], ensemble__samples=MANY[stepper], solver__stepper=stepper)
    for ranks in counts:
        shell("mpiexec", "-n", ranks, *ERGOFLOW, "run", "job.toml", "-o", f"{ranks}.h5")
        assert_same(f"{ranks}.h5", "results.h5")


@pytest.mark.slow
def test_groups_of_two_survive_a_cold_cache_with_one_slow_rank(tmp_path):
    solve(mesh__cells=[6, 6])
    delay = """
import sys
arguments, sys.argv[1:] = sys.argv[1:], []
import firedrake, pyop2.compilation
sys.argv[1:] = arguments
access, calls = pyop2.compilation.CompilerDiskAccess, []
look_up = access.__getitem__
def late(self, key):
    if rank == 1 and not calls:
        calls.append(open('delayed', 'w'))
        time.sleep(4)
    return look_up(self, key)
access.__getitem__ = late
"""
    run = [*with_patch(delay), "run", "job.toml", "--ranks-per-trajectory", 2]
    cold = {name: str(tmp_path / name) for name in ("PYOP2_CACHE_DIR", "ERGOFLOW_CACHE")}
    shell("mpiexec", "-n", 4, *run, **cold)
    assert Path("delayed").exists()
    assert_same("job.h5", "results.h5", tolerance=1e-6)


@pytest.mark.parametrize("library", ["firedrake", "petsc4py", "mpi4py"])
def test_a_library_that_is_upgraded_in_place_gets_kernels_of_its_own(library, monkeypatch):
    from ergoflow.fem import compiler as cache

    before, version = cache.shared_folder(), metadata.version
    monkeypatch.setattr(metadata, "version", lambda n: "9999" if n == library else version(n))
    monkeypatch.setattr(cache, "_platform_key", cache._platform_key.__wrapped__)
    assert cache.shared_folder() != before


@pytest.mark.parametrize(("rank", "group"), [(0, 1), (1, 2)])
@pytest.mark.slow
def test_an_exception_on_one_rank_ends_the_run(rank, group, tmp_path):
    faulty = f"""
from ergoflow.ensemble.trajectory import Trajectory
def fail(self):
    open('failed', 'w')
    raise ZeroDivisionError('made to fail')
if rank == {rank}:
    Trajectory.advance = fail
"""
    write_job(ensemble__samples=100_000)
    run = [*with_patch(faulty), "run", "job.toml", "--ranks-per-trajectory", group]
    said = shell("mpiexec", "-n", 2, *run, status=1)
    assert time.time() - Path("failed").stat().st_mtime < 30
    assert said.count("made to fail") == 1
    assert not processes_in(tmp_path)


@pytest.mark.parametrize(("samples", "held"), [(2, 1), (40, 3)])
@pytest.mark.slow
def test_a_group_holds_dear_blocks_in_advance_only_while_dear_work_is_left(samples, held):
    count = """
from ergoflow.parallel.leaders import Root
hand_out = Root._hand_out
def counted(self):
    hand_out(self)
    print('held', *self._held.values(), file=open('held', 'a'))
    self._options.stop.signals = 1
Root._hand_out = counted
"""
    write_job(fluid__p=[2, 3], ensemble__samples=samples)
    shell("mpiexec", "-n", 2, *with_patch(count), "run", "job.toml", status=75)
    assert Path("held").read_text().splitlines()[0] == f"held {held}"


def test_a_group_size_must_divide_the_ranks():
    run = ["run", write_job(), "--ranks-per-trajectory", 2]
    for said in (
        shell("mpiexec", "-n", 3, *ERGOFLOW, *run, status=2),
        quick(*run, "-n", 3, status=2),
    ):
        assert said.count("--ranks-per-trajectory") == 1
    assert not Path("job.h5").exists()


def test_the_batched_stepper_refuses_groups():
    job = write_job(solver__stepper="batched")
    assert "batched" in quick("run", job, "-n", 2, "--ranks-per-trajectory", 2, status=2)


@pytest.mark.slow
def test_groups_on_an_unstructured_mesh_across_a_restart():
    changes = {"time.end": 0.125, "time.burn_in": 0.0625, "ensemble.samples": 2}
    changes |= {"solver.stepper": "snes", "fluid.p": 1.5, "time.step": 2**-6}
    changes |= {"observe.snapshots": [0.0625]}
    job = JOBS / "obstacle.toml"
    solve(job, **changes)
    run = ["run", job, "-o", "groups.h5", *(f"--set={k}={v}" for k, v in changes.items())]
    stop_midway = """
import signal
from ergoflow.ensemble.trajectory import Trajectory
advance, calls = Trajectory.advance, []
def counted(self):
    calls.append(1)
    if rank == 0 and len(calls) == 5:
        signal.raise_signal(signal.SIGUSR1)
    return advance(self)
Trajectory.advance = counted
"""
    shell(
        "mpiexec", "-n", 4, *with_patch(stop_midway), *run, "--ranks-per-trajectory", 2, status=75
    )
    command(*run, "-n", 3, "--ranks-per-trajectory", 3)
    assert_same("groups.h5", "results.h5", tolerance=1e-6)


@pytest.mark.slow
def test_constants_under_a_launcher_do_not_hang():
    said = shell("mpiexec", "-n", 2, *ERGOFLOW, "constants", write_job(), timeout=60)
    assert said.count("inf_sup") == 1


def test_a_group_has_its_block_before_the_root_sets_up_a_finer_mesh():
    # The root goes on only once the other rank has begun, so it must have handed that block out.
    patch = """
from ergoflow.ensemble.trajectory import RunningBlock
begin = RunningBlock.__init__
def after_the_other(self, *arguments):
    open(f'begun-{rank}', 'w')
    deadline = time.monotonic() + 60
    while not os.path.exists('begun-1'):
        assert time.monotonic() < deadline, 'rank 1 got no work'
        time.sleep(0.01)
    begin(self, *arguments)
RunningBlock.__init__ = after_the_other
"""
    write_job(fluid__p=2, mesh__refinements=[0, 1], solver__stepper="batched")
    shell("mpiexec", "-n", 2, *with_patch(patch), "run", "job.toml")
    assert Path("begun-0").exists()
