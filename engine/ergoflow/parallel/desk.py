"""A group's loop, and the desk at which its leader gets work and hands it in."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Protocol

from mpi4py import MPI

from ergoflow.job.job import Job
from ergoflow.parallel.mailbox import idle_barrier
from ergoflow.parallel.stopping import Stop
from ergoflow.sampling.block import Block, Flight
from ergoflow.sampling.coupling import Coupling
from ergoflow.sampling.stepper import Simulation
from ergoflow.sampling.tally import Tally


class Order(IntEnum):
    GO = 0
    SAVE = 1
    STOP = 2  # after saving


class Desk(Protocol):
    def next_flight(self) -> Flight | None:
        """Waits for work. None means that the run is finished or stopping."""

    def poll(self, block: Block, step: int) -> Order: ...

    def saved(self, flight: Flight) -> None: ...

    def deliver(self, block: Block, tallies: Mapping[str, Tally]) -> None: ...

    def close(self) -> None: ...


def work(job: Job, simulation: Simulation, group: MPI.Comm, desk: Desk | None, stop: Stop) -> None:
    """Only the group's leader has a desk."""
    order = Order.GO
    while order != Order.STOP:
        flight = desk.next_flight() if desk else None
        if group.size > 1:
            idle_barrier(group)
            flight = group.bcast(flight)
        if flight is None:
            break
        coupling = Coupling(job, simulation, flight)
        while not coupling.finished:
            order = desk.poll(coupling.block, coupling.step) if desk else Order.GO
            if group.size > 1:
                order = Order(group.allreduce(Order.STOP if stop.signals else order, MPI.MAX))
            if order != Order.GO:
                flight = coupling.save()
                if desk:
                    desk.saved(flight)
            if order == Order.STOP:
                break
            coupling.advance()
        else:
            tallies = coupling.tallies()
            if desk:
                desk.deliver(coupling.block, tallies)
    if desk:
        desk.close()
