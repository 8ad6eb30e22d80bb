"""Where a group's time goes.

What becomes of a group's block in flight at a checkpoint or a stop.

The loop of a group of ranks: take a block, step it, and hand in its result.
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
from ergoflow.ensemble.trajectory import Coupling
from ergoflow.errors import ForeseenError
from ergoflow.job.job import Job
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.options import Options
from ergoflow.parallel.world import is_shared, run_collectively
from ergoflow.solvers.interfaces import Simulation
from ergoflow.store.output import BlockFiles

PHASES = ("start-up", "solving", "waiting", "reducing", "writing")


class Stopwatch:
    """Adds up the seconds of each phase."""

    def __init__(self, started: float) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._phase, self._since = "start-up", started

    def switch(self, phase: str) -> None:
        now = time.monotonic()
        self.seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        outer = self._phase
        self.switch(phase)
        try:
            yield
        finally:
            self.switch(outer)


THROUGH_ROOT = 2**27  # bytes of all groups' blocks together that a checkpoint may hold
OVERHEAD = 2**20  # however small a block is, it takes the root as long to write as so many bytes
QUICK = 30.0  # seconds of work that a stop may give up, about what starting again takes anyway


class Saver:
    """A block goes to the root if it fits this group's share of the checkpoint.

    Otherwise the group writes it to a file of its own, unless its work is quick to redo.
    """

    def __init__(self, options: Options, groups: int) -> None:
        self._files, self._interval = BlockFiles(options.output), options.checkpoint_every
        self._share = THROUGH_ROOT // groups - OVERHEAD
        self._blocks, self._safe_at = 0, time.monotonic()

    def begin(self, start: SavedBlock) -> SavedBlock:
        """Gives the block with its state."""
        self._blocks += 1
        self._safe_at = time.monotonic()
        return self._files.read(start) if start.file else start

    def save(self, saved: SavedBlock, stopping: bool) -> SavedBlock | None:
        """Gives what the root is to have of the block."""
        now = time.monotonic()
        fits = sum(array.nbytes for array in saved.state.values()) <= self._share
        # A kill just before the next checkpoint thus loses less than two intervals.
        quick = self._interval
        if stopping:  # a group's first block is saved, so that the shortest sitting gets on
            quick = min(quick, QUICK) if self._blocks > 1 else 0
        if not saved.step or (not fits and now - self._safe_at < quick):
            return None
        self._safe_at = now
        return saved if fits else self._files.write(saved)


class Order(IntEnum):
    """What a group is to do before its next step."""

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
    """A group's first rank, which deals with the root, or is the root."""

    def next_block(self) -> SavedBlock | None:
        """Waits for work. None means that the run is finished or stopping."""

    def poll(self, position: Position) -> Order:
        """Called before each step."""

    def save(self, saved: SavedBlock | None) -> None:
        """Answers an order to save. None means that there is nothing worth saving."""

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None: ...

    def close(self) -> None: ...


class BlockError(Exception):
    """An error in the work on one block. It spoils neither the results nor any other block."""

    def __init__(self, error: Exception) -> None:
        self.error = error
        self.whole_group = (
            False  # whether all ranks of the group have met it, and can leave in order
        )


@contextmanager
def _block_work() -> Iterator[None]:
    """Mark errors as a block's. The leader's are not: they may leave a result half counted."""
    try:
        yield
    except Exception as error:
        raise BlockError(error) from error


class Group:
    """The ranks that step one block at a time together. `leader` is None on all but the first."""

    def __init__(
        self, comm: MPI.Intracomm, leader: Leader | None, saver: Saver, stop: Stop
    ) -> None:
        self._comm, self._leader, self._saver, self._stop = comm, leader, saver, stop
        # After an error, other ranks may still be inside a collective call on `comm`.
        self._roll_call = comm.Dup()
        self._intact: Coupling | None = None  # a block that an error has left between two steps

    def work(self, job: Job, simulation: Simulation) -> BlockError | None:
        """Run blocks until none is left, the run stops, or an error occurs, which is returned."""
        try:
            while start := self._next_block():
                with _block_work():
                    coupling = Coupling(job, simulation, start)
                if not self._run_block(coupling):
                    break
        except BlockError as failure:
            failure.whole_group = is_shared(self._roll_call, failure.error)
            if failure.whole_group and self._intact:
                with suppress(BlockError):  # the first error is the one to report
                    self._save(self._intact, stopping=True)
            return failure
        self._roll_call.Free()
        return None

    def _next_block(self) -> SavedBlock | None:
        assigned = self._leader.next_block() if self._leader else None
        with _block_work():
            start = run_collectively(self._comm, lambda: assigned and self._saver.begin(assigned))
        return pkl5.Intracomm(self._comm).bcast(start) if self._comm.size > 1 else start

    def _run_block(self, coupling: Coupling) -> bool:
        """Step a block, and return whether it came to its end."""
        started = time.monotonic()

        def position() -> Position:
            return Position(coupling.block, coupling.step, time.monotonic() - started)

        while not coupling.finished:
            order = self._leader.poll(position()) if self._leader else Order.GO
            if self._comm.size > 1:
                own = Order.STOP if self._stop.signals else order
                order = Order(self._comm.allreduce(own, MPI.MAX))
            if order != Order.GO:
                self._save(coupling, stopping=order == Order.STOP)
            if order == Order.STOP:
                return False
            self._advance(coupling)
        with _block_work():
            statistics = coupling.statistics()
        if self._leader:
            self._leader.deliver(position(), statistics)
        return True

    def _advance(self, coupling: Coupling) -> None:
        step = coupling.step
        try:
            coupling.advance()
        except Exception as error:
            # A step checks its data before it changes anything. Any other error may strike in
            # the middle of the changes, and the block then goes back to its last checkpoint.
            if isinstance(error, ForeseenError) and coupling.step == step:
                self._intact = coupling
            raise BlockError(error) from error

    def _save(self, coupling: Coupling, stopping: bool) -> None:
        with _block_work():
            block = coupling.save()
            saved = run_collectively(
                self._comm, lambda: self._saver.save(block, stopping) if self._leader else None
            )
        if self._leader:
            self._leader.save(saved)
