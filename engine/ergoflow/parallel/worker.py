"""The leader of every group but the root's."""

import time
from collections import deque
from collections.abc import Mapping

from mpi4py import MPI

from ergoflow.ensemble.block import SavedBlock
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.parallel.group import Order, Position, Stopwatch
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.mailbox import ROOT, Mailbox, MessageType, wait_until

REPORTS_PER_SECOND = 100  # of progress, from all ranks together


class Worker:
    """Gets blocks from the root, and holds a few in advance so that it never waits for one."""

    def __init__(self, comm: MPI.Intracomm, stop: Stop, stopwatch: Stopwatch) -> None:
        self._mailbox, self._stop, self._stopwatch = Mailbox(comm), stop, stopwatch
        self._held: deque[SavedBlock] = deque()
        self._must_save = self._stopped = self._signalled = False
        self._interval = max(0.5, comm.size / REPORTS_PER_SECOND)
        self._report_at = time.monotonic() + self._interval * comm.rank / comm.size

    def _read_mail(self) -> None:
        for _, subject, content in self._mailbox.poll():
            if subject == MessageType.ASSIGN:
                self._held.append(content)
            self._must_save |= subject == MessageType.SAVE
            self._stopped |= subject == MessageType.STOP
        if self._stop.signals:
            self._pass_signal_on()

    def _pass_signal_on(self) -> None:
        if not (self._signalled or self._stopped):
            self._mailbox.send(ROOT, MessageType.SIGNALLED)
        self._signalled = True

    def _has_orders(self) -> bool:
        self._read_mail()
        if self._must_save and not self._held:
            self.save(None)
        return bool(self._held) or self._stopped

    def next_block(self) -> SavedBlock | None:
        with self._stopwatch.during("waiting"):
            wait_until(self._has_orders)
        return None if self._stopped else self._held.popleft()

    def poll(self, position: Position) -> Order:
        self._read_mail()
        while self._mailbox.is_moving():
            self._read_mail()
        if time.monotonic() > self._report_at:
            self._mailbox.send(ROOT, MessageType.POSITION, position)
            self._report_at = time.monotonic() + self._interval
        return Order.STOP if self._stopped else Order(self._must_save)

    def save(self, saved: SavedBlock | None) -> None:
        self._mailbox.send(ROOT, MessageType.SAVED, saved)
        self._must_save = False

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None:
        with self._stopwatch.during("reducing"):
            self._mailbox.send(ROOT, MessageType.RESULT, (position, statistics))

    def close(self) -> None:
        with self._stopwatch.during("waiting"):
            self._pass_signal_on()  # if it was another rank of this group that got the signal
            wait_until(lambda: self._has_orders() and self._stopped)
            self._mailbox.send(ROOT, MessageType.STOPPED)
            self._mailbox.flush()
