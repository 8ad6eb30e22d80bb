"""A worker leads a group other than the first, and exchanges its messages with the root."""

import time
from collections import deque
from collections.abc import Mapping

from mpi4py import MPI

from ergoflow.ensemble.block import SavedBlock
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.parallel.group import Instruction, Position
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.mailbox import ROOT, Mailbox, MessageType, wait_until
from ergoflow.parallel.options import Stopwatch

REPORTS_PER_SECOND = 100  # of progress, from all ranks together


class Worker:
    """Gets blocks from the root, and holds a few in advance so that it never waits for one."""

    def __init__(self, comm: MPI.Intracomm, stop: Stop, stopwatch: Stopwatch) -> None:
        self._mailbox, self._stop, self._stopwatch = Mailbox(comm), stop, stopwatch
        self._held: deque[SavedBlock] = deque()
        self._must_save = self._stopped = False
        self._interval = max(0.5, comm.size / REPORTS_PER_SECOND)
        self._report_at = time.monotonic() + self._interval * comm.rank / comm.size

    def _receive(self) -> None:
        for _, kind, content in self._mailbox.poll():
            if kind == MessageType.ASSIGN:
                self._held.append(content)
            self._must_save |= kind == MessageType.SAVE
            self._stopped |= kind == MessageType.STOP

    def _is_ready(self) -> bool:
        """Answer the root while the group is idle, and tell whether there is a block or a stop."""
        self._receive()
        if self._must_save and not self._held:
            self.save(None)
        return bool(self._held) or self._stopped

    def next_block(self) -> SavedBlock | None:
        with self._stopwatch.during("waiting"):
            wait_until(lambda: self._is_ready() or self._stop.signals)
        return None if self._stopped or self._stop.signals else self._held.popleft()

    def poll(self, position: Position) -> Instruction:
        self._receive()
        while self._mailbox.is_transferring():
            self._receive()
        if time.monotonic() > self._report_at:
            self._mailbox.send(ROOT, MessageType.POSITION, position)
            self._report_at = time.monotonic() + self._interval
        if self._stopped:
            return Instruction.STOP
        return Instruction.SAVE if self._must_save else Instruction.GO

    def save(self, saved: SavedBlock | None) -> None:
        self._mailbox.send(ROOT, MessageType.SAVED, saved)
        self._must_save = False

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None:
        with self._stopwatch.during("reducing"):
            self._mailbox.send(ROOT, MessageType.RESULT, (position, statistics))

    def close(self) -> None:
        with self._stopwatch.during("waiting"):
            if not self._stopped:
                self._mailbox.send(ROOT, MessageType.REQUEST_STOP)
            wait_until(lambda: self._is_ready() and self._stopped)
            self._mailbox.send(ROOT, MessageType.STOPPED)
            self._mailbox.flush()
