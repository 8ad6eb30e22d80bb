"""The desk of every group but the root's."""

import time
from collections import deque
from collections.abc import Mapping

from mpi4py import MPI

from ergoflow.parallel.clock import Clock
from ergoflow.parallel.desk import Order
from ergoflow.parallel.mailbox import ROOT, Mailbox, Word, rest
from ergoflow.parallel.stopping import Stop
from ergoflow.sampling.block import Block, Flight
from ergoflow.sampling.tally import Tally

REPORTS_PER_SECOND = 100  # of progress, from all ranks together


class Worker:
    def __init__(self, comm: MPI.Comm, stop: Stop, clock: Clock) -> None:
        self._mailbox, self._stop, self._clock = Mailbox(comm), stop, clock
        self._held: deque[Flight] = deque()
        self._must_save = self._stopped = self._signalled = False
        self._interval, self._reported = max(0.5, comm.size / REPORTS_PER_SECOND), time.monotonic()

    def _read_mail(self) -> None:
        for _, word, content in self._mailbox.poll():
            if word == Word.ASSIGN:
                self._held.append(content)
            self._must_save |= word == Word.SAVE
            self._stopped |= word == Word.STOP
        if self._stop.signals:
            self._signal()

    def _signal(self) -> None:
        if not (self._signalled or self._stopped):
            self._mailbox.send(ROOT, Word.SIGNALLED)
        self._signalled = True

    def next_flight(self) -> Flight | None:
        with self._clock.during("waiting"):
            self._read_mail()
            while not (self._held or self._stopped):
                if self._must_save:
                    self.saved(None)
                rest()
                self._read_mail()
        return None if self._stopped else self._held.popleft()

    def poll(self, block: Block, step: int) -> Order:
        self._read_mail()
        if time.monotonic() > self._reported + self._interval:
            self._mailbox.send(ROOT, Word.REACHED, (block, step))
            self._reported = time.monotonic()
        return Order.STOP if self._stopped else Order(self._must_save)

    def saved(self, flight: Flight | None) -> None:
        self._mailbox.send(ROOT, Word.SAVED, flight)
        self._must_save = False

    def deliver(self, block: Block, tallies: Mapping[str, Tally]) -> None:
        with self._clock.during("reducing"):
            self._mailbox.send(ROOT, Word.RESULT, (block, tallies))

    def close(self) -> None:
        with self._clock.during("waiting"):
            self._signal()  # if it was another rank of this group that got the signal
            while not self._stopped:
                rest()
                self._read_mail()
            self._mailbox.send(ROOT, Word.GONE)
            self._mailbox.flush()
