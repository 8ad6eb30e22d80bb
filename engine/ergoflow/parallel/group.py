"""The loop of a group of ranks: take a block, step it, and hand in its result."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from mpi4py import MPI
from mpi4py.util import pkl5

from ergoflow.job.job import Job
from ergoflow.parallel.mailbox import idle_barrier
from ergoflow.parallel.saving import Saver
from ergoflow.parallel.stopping import Stop
from ergoflow.sampling.block import Block, SavedBlock
from ergoflow.sampling.coupling import Coupling
from ergoflow.sampling.stepper import Simulation
from ergoflow.sampling.tally import Tally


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

    def deliver(self, position: Position, tallies: Mapping[str, Tally]) -> None: ...

    def close(self) -> None: ...


def work(
    job: Job,
    simulation: Simulation,
    group: MPI.Intracomm,
    leader: Leader | None,
    saver: Saver,
    stop: Stop,
) -> None:
    """Every rank of a group calls this. `leader` is None on all but the first."""
    while True:
        start = leader.next_block() if leader else None
        start = start and saver.begin(start)
        if group.size > 1:
            idle_barrier(group)
            start = pkl5.Intracomm(group).bcast(start)
        if start is None:
            break
        if not _run_block(Coupling(job, simulation, start), group, leader, saver, stop):
            break
    if leader:
        leader.close()


def _run_block(
    coupling: Coupling, group: MPI.Comm, leader: Leader | None, saver: Saver, stop: Stop
) -> bool:
    """Gives whether the block came to its end."""
    started = time.monotonic()

    def position() -> Position:
        return Position(coupling.block, coupling.step, time.monotonic() - started)

    while not coupling.finished:
        order = leader.poll(position()) if leader else Order.GO
        if group.size > 1:
            order = Order(group.allreduce(Order.STOP if stop.signals else order, MPI.MAX))
        if order != Order.GO:
            saved = coupling.save()
            if leader:
                leader.save(saver.save(saved, stopping=order == Order.STOP))
        if order == Order.STOP:
            return False
        coupling.advance()
    tallies = coupling.tallies()
    if leader:
        leader.deliver(position(), tallies)
    return True
