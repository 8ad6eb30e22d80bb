"""A run with [accuracy] takes the same course on any ranks, and whenever it is killed."""

from pathlib import Path

import pytest

import accurate
from launching import with_patch
from support import assert_same, command, shell

# In its first attempt at each round, rank 0 dies in the middle of a block.
KILL = """
import signal
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.store.reading import read_header
from pathlib import Path
advance = RunningBlock.advance
def dying(self):
    if self.step == self.finest.case.length // 2:
        mark = Path(f"killed in round {len(read_header(Path('shear.h5')).rounds.rounds)}")
        if not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
    return advance(self)
RunningBlock.advance = dying
"""


@pytest.mark.slow
def test_a_kill_in_each_round_and_three_ranks_change_nothing():
    rounds = len(accurate.run("whole.h5", accuracy__tolerance=0.005).rounds)
    dying = [*with_patch(KILL), "run", "shear.toml", "--checkpoint-every", "0.02s"]
    for _ in range(rounds):
        shell("sh", "-c", '"$@"; [ $? = 137 ]', "sh", *dying)
    assert len(list(Path().glob("killed in round *"))) == rounds > 4
    shell(*dying)
    command("run", "shear.toml", "-n", 3, "-o", "ranks.h5")
    for output in ("shear.h5", "ranks.h5"):
        assert accurate.course(output) == accurate.course("whole.h5")
        assert_same(output, "whole.h5")
