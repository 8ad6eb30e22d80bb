"""A group of ranks takes a block, steps it, hands in its result, and takes the next.

Only its first rank, the leader, speaks to the rest of the run. Before each step the leader says
whether to go on, save or stop, so that all ranks of the group do so at the same step.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from mpi4py import MPI
from mpi4py.util import pkl5

from ergoflow.ensemble.block import Block, SavedBlock
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.ensemble.trajectory import RunningBlock
from ergoflow.errors import ForeseenError
from ergoflow.job.job import Job
from ergoflow.parallel.checkpoints import BlockSaver
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.options import Stopwatch
from ergoflow.parallel.world import all_ranks_raised, run_collectively
from ergoflow.solvers.interfaces import Simulation


class Instruction(IntEnum):
    """What a group must do before its next step. If its ranks differ, the largest value wins."""

    GO = 0
    SAVE = 1
    STOP = 2  # after saving


@dataclass(frozen=True)
class Position:
    """How far a block has come, and the seconds that its group has spent on it."""

    block: Block
    step: int
    seconds: float


class Leader(Protocol):
    """What a group needs from its first rank, which is either the `Root` or a `Worker`."""

    def next_block(self) -> SavedBlock | None:
        """Wait for a block to step. None means that the run is finished or stopping."""

    def poll(self, position: Position) -> Instruction:
        """Report the block's position before a step, and say what the group must do."""

    def save(self, saved: SavedBlock | None) -> None:
        """Hand in the block for a checkpoint, or None if it is not worth saving."""

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None:
        """Hand in the statistics of a finished block."""

    def close(self) -> None:
        """Ask the whole run to stop, and wait until no message of ours is under way."""


@dataclass
class BlockError(Exception):
    """An error in the work on one block. It spoils neither the results nor any other block."""

    error: Exception
    whole_group: bool = False  # whether all ranks of the group have met it, and can leave together


@contextmanager
def _block_work() -> Iterator[None]:
    """Turn errors into a `BlockError`.

    The leader's calls stay outside: their errors may leave a result half counted, unfit to save.
    """
    try:
        yield
    except Exception as error:
        raise BlockError(error) from error


class Group:
    """The ranks that step one block at a time together. `leader` is None on all but the first."""

    def __init__(
        self, comm: MPI.Intracomm, leader: Leader | None, saver: BlockSaver, stop: Stop
    ) -> None:
        self._comm, self._leader, self._saver, self._stop = comm, leader, saver, stop
        # After an error, other ranks may still be inside a collective call on `comm`.
        self._error_comm = comm.Dup()
        self._intact: RunningBlock | None = None  # a block that an error has left between two steps

    def work(self, job: Job, simulation: Simulation, stopwatch: Stopwatch) -> BlockError | None:
        """Run blocks until none is left, the run stops, or an error occurs, which is returned."""
        try:
            while start := self._next_block():
                with _block_work(), stopwatch.during("start-up"):  # it may set up another mesh
                    running = RunningBlock(job, simulation, start)
                if not self._run_block(running):
                    break
        except BlockError as failure:
            failure.whole_group = all_ranks_raised(self._error_comm, failure.error)
            if failure.whole_group and self._intact:
                with suppress(BlockError):  # the first error is the one to report
                    self._save(self._intact, stopping=True)
            return failure
        self._error_comm.Free()
        return None

    def _next_block(self) -> SavedBlock | None:
        assigned = self._leader.next_block() if self._leader else None
        with _block_work():
            start = run_collectively(self._comm, lambda: assigned and self._saver.begin(assigned))
        return pkl5.Intracomm(self._comm).bcast(start) if self._comm.size > 1 else start

    def _run_block(self, running: RunningBlock) -> bool:
        """Step a block, and return whether it came to its end."""
        started = time.monotonic()

        def position() -> Position:
            return Position(running.block, running.step, time.monotonic() - started)

        while not running.finished:
            instruction = self._leader.poll(position()) if self._leader else Instruction.GO
            if self._stop.signals:
                instruction = Instruction.STOP
            if self._comm.size > 1:
                instruction = Instruction(self._comm.allreduce(instruction, MPI.MAX))
            if instruction != Instruction.GO:
                self._save(running, stopping=instruction == Instruction.STOP)
            if instruction == Instruction.STOP:
                return False
            self._advance(running)
        with _block_work():
            statistics = running.finish()
        if self._leader:
            self._leader.deliver(position(), statistics)
        return True

    def _advance(self, running: RunningBlock) -> None:
        step = running.step
        try:
            running.advance()
        except Exception as error:
            # A step checks its data before it changes anything. Any other error may strike in
            # the middle of the changes, and the block then goes back to its last checkpoint.
            if isinstance(error, ForeseenError) and running.step == step:
                self._intact = running
            raise BlockError(error) from error

    def _save(self, running: RunningBlock, stopping: bool) -> None:
        with _block_work():
            block = running.save()
            saved = run_collectively(
                self._comm, lambda: self._saver.save(block, stopping) if self._leader else None
            )
        if self._leader:
            self._leader.save(saved)
