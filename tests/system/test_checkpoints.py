"""Blocks that are too large, or too many, to pass through the root."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import ergoflow
from ergoflow.ensemble.block import Block, SavedBlock
from ergoflow.parallel import checkpoints
from ergoflow.parallel.options import Options
from launching import ranks, running, with_patch
from support import (
    assert_same,
    load,
    quick,
    read,
    shell,
    solve,
    steps_saved,
    stopping_after,
    wait_until,
)


def block_files():
    return {path.name for path in Path().glob("job.h5.blocks/*")}


def named_files():
    return {value for name, value in read("job.h5").items() if name.endswith("@file")}


def test_a_block_continues_from_its_own_file_unless_that_is_damaged_or_missing(monkeypatch):
    monkeypatch.setattr(checkpoints, "THROUGH_ROOT", 0)
    solve(ensemble__samples=2)
    job, seen = load("job.toml"), set()
    for saved in (5, 10):
        with stopping_after(5):
            ergoflow.run(job, "job.h5")
        (name,) = block_files()
        assert named_files() == {name} != seen and steps_saved("job.h5") == saved
        seen = {name}
    assert not [path for path in read("job.h5") if "flights/" in path and "@" not in path]
    assert "p3_n16" in quick("status", *Path().glob("job.h5*"))

    path = Path("job.h5.blocks", name)
    content = bytearray(path.read_bytes())
    content[400] ^= 1
    path.write_bytes(content)
    with pytest.raises(RuntimeError, match=f"{name}: it is damaged.*remove it"):
        ergoflow.run(job, "job.h5")
    path.unlink()
    with pytest.warns(UserWarning, match=r"saved blocks are missing \(1\)"):
        assert ergoflow.run(job, "job.h5").complete
    assert_same("job.h5", "results.h5")


def test_among_many_groups_only_work_that_is_dear_to_redo_is_saved(monkeypatch):
    def after(seconds, saver, stopping=False):
        now[0] += seconds
        saved = saver.save(block, stopping)
        return saved and ("file" if saved.file and not saved.state else "root")

    now = [0.0]
    monkeypatch.setattr(checkpoints, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    block = SavedBlock(Block(("a",), ("a",), (0,)), 1, {"0/velocity": np.ones(250_000)})  # 2 MB
    few, many = (checkpoints.BlockSaver(Options(Path("job.h5")), groups) for groups in (8, 10_000))
    for saver in (few, many):
        saver.begin(block)
    assert after(1, few) == "root"
    assert after(0, many, stopping=True) == "file"  # or a short attempt would get nowhere
    many.begin(block)
    assert after(15, many, stopping=True) is None
    assert [after(seconds, many) for seconds in (280, 300, 301)] == [None, "file", "file"]
    assert after(31, many, stopping=True) == "file"


@pytest.mark.slow
def test_ranks_that_write_their_own_blocks_survive_a_kill():
    solve(time__end=1, ensemble__samples=2)
    patched = with_patch("import ergoflow.parallel.checkpoints as saving; saving.THROUGH_ROOT = 0")
    run = ["mpiexec", "-n", 2, *patched, "run", "job.toml", "--checkpoint-every", "0.01s"]
    with running(*run) as process:
        wait_until(lambda: steps_saved("job.h5") > 20 and len(named_files()) == 2, every=0.01)
        for pid in ranks().values():
            os.kill(pid, signal.SIGKILL)
        process.wait(60)
    # Those of the checkpoint, and at most each group's next or last one.
    assert named_files() <= block_files() and len(block_files()) <= 4
    assert ergoflow.run(load("job.toml"), "job.h5").complete
    assert_same("job.h5", "results.h5")
    assert not Path("job.h5.blocks").exists()


@pytest.mark.slow
def test_a_result_of_over_2_gib_arrives_between_two_steps():
    # Where ranks may not read each other's memory, a message moves only while both are in MPI.
    script = """
import pathlib
import numpy as np
from mpi4py import MPI
from ergoflow.parallel.options import Stopwatch
from ergoflow.parallel.mailbox import Mailbox, wait_until
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.leaders import Worker
arrived = pathlib.Path("arrived")
if MPI.COMM_WORLD.rank:
    worker, result = Worker(MPI.COMM_WORLD, Stop(), Stopwatch(0)), np.zeros(275_000_000)
    result[-1] = 7
    worker.deliver(None, result)
    worker.poll(None)
    wait_until(arrived.exists)  # its next step
else:
    mailbox, messages = Mailbox(MPI.COMM_WORLD), []
    wait_until(lambda: messages.extend(mailbox.poll()) or messages)
    _, result = messages[0][2]
    arrived.write_text(f"{result.nbytes} {result[-1]}")
"""
    shell("mpiexec", "-n", 2, "python", "-c", script, OMPI_MCA_smsc="^cma", timeout=120)
    assert Path("arrived").read_text() == "2200000000 7.0"


def test_a_rank_that_freezes_within_a_message_holds_up_no_other():
    script = """
import pathlib, types
import numpy as np
from mpi4py import MPI
from ergoflow.parallel.mailbox import Mailbox, MessageType, wait_until
world, begun, thawed = MPI.COMM_WORLD, pathlib.Path("begun"), pathlib.Path("thawed")

def send_and_freeze(*arguments):
    request = world.Isend(*arguments)
    begun.touch()
    wait_until(thawed.exists)
    return request

if world.rank:
    mailbox = Mailbox(types.SimpleNamespace(Isend=send_and_freeze) if world.rank == 1 else world)
    wait_until(lambda: world.rank == 1 or begun.exists())
    mailbox.send(0, MessageType.RESULT, np.ones(10**6))
    mailbox.send(0, MessageType.RESULT, np.ones(1))
    mailbox.flush()
else:
    mailbox, messages = Mailbox(world), []
    wait_until(lambda: messages.extend(mailbox.poll()) or len(messages) == 2)
    thawed.touch()
    wait_until(lambda: messages.extend(mailbox.poll()) or len(messages) == 4)
    pathlib.Path("order").write_text(str([(rank, int(a.sum())) for rank, _, a in messages]))
"""
    shell("mpiexec", "--oversubscribe", "-n", 3, "python", "-c", script, timeout=60)
    assert Path("order").read_text() == "[(2, 1000000), (2, 1), (1, 1000000), (1, 1)]"
