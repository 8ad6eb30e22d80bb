"""Messages between the root and the workers, which never make either wait for the other's step.

A small message is one pickle. A large one is a head, which lists the sizes of its parts, and then
those parts: the pickle, and the large arrays, which are sent without a copy.
"""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from mpi4py import MPI

ROOT = 0
HEAD, PART = 0, 1  # tags
PIECE = 2**30  # bytes that one call of MPI sends at most
MOST_ARRIVING = 2**29  # bytes; further messages wait with their senders, not in the root's memory
LARGE = 2**21  # bytes; between steps alone, a message may move by as little as 100 kB a step
SLOWEST = 10**7  # bytes a second; a message that moves more slowly is overdue
BURST = 0.01  # seconds for which a poll keeps large messages moving
URGENT_WAIT = 1.0  # seconds for which a sender waits until an urgent message has arrived


class MessageType(Enum):
    """What a message is about. The comments give its content."""

    # From the root.
    ASSIGN = auto()  # a block to start or continue
    SAVE = auto()
    STOP = auto()
    # To the root.
    RESULT = auto()  # a block's last position, and its statistics
    SAVED = auto()  # the saved block, or None
    POSITION = auto()  # how far the block has come
    REQUEST_STOP = auto()  # the group has had a signal or an error
    STOPPED = auto()  # a group's last message
    CRASHED = auto()  # from any rank: the error's text


def wait_until(condition: Callable[[], object]) -> None:
    """Sleep until the condition holds. Waiting in MPI spins, and takes a core from other ranks."""
    started = time.monotonic()
    while not condition():
        time.sleep(min(0.0005 + (time.monotonic() - started) / 100, 0.005))


def _pieces(parts: list[Any]) -> list[memoryview]:
    """Cut the parts into pieces whose sizes fit MPI's 32-bit counts."""
    views = [memoryview(part) for part in parts]
    return [view[at : at + PIECE] for view in views for at in range(0, len(view), PIECE)]


@dataclass(eq=False)
class _Incoming:
    """A message that is being received. A large one gets its parts once its head has come."""

    requests: list[MPI.Request]
    head: np.ndarray
    parts: list[np.ndarray] | None = None


class Mailbox:
    """Sends and receives messages of any size, and never waits for another rank.

    mpi4py's pkl5 would: once it has seen the start of a message, it blocks until the rest is sent.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self._sending: list[list[MPI.Request]] = []
        self._arriving: dict[int, deque[_Incoming]] = {}
        self._head_bytes = self._part_bytes = 0  # of all that is arriving
        self._large: list[tuple[list[MPI.Request], float]] = []  # each with the time when it is due
        self._urgent: list[tuple[list[MPI.Request], float]] = []  # likewise

    def send(self, rank: int, kind: MessageType, content: Any = None, urgent: bool = False) -> None:
        """Start to send. The content's large arrays are not copied, and so must not change.

        An `urgent` message goes to a rank that waits for it. It `is_delivering` until that rank
        has it, since even a small one may be stuck with its sender while that is outside MPI.
        """
        arrays: list[memoryview] = []

        def is_small(buffer: pickle.PickleBuffer) -> bool:
            if large := buffer.raw().nbytes > LARGE:
                arrays.append(buffer.raw())
            return not large

        head = pickle.dumps((kind, content), protocol=5, buffer_callback=is_small)
        parts: list[Any] = [head, *arrays] if arrays or len(head) > LARGE else []
        if parts:
            head = pickle.dumps([len(part) for part in parts])
        requests = [(self._comm.Issend if urgent else self._comm.Isend)(head, rank, HEAD)]
        requests += [self._comm.Isend(piece, rank, PART) for piece in _pieces(parts)]
        self._sending.append(requests)
        if urgent:
            due = time.monotonic() + URGENT_WAIT + sum(map(len, parts)) / SLOWEST
            self._urgent.append((requests, due))
        if parts:
            self._note_large(requests, sum(map(len, parts)))

    def _note_large(self, requests: list[MPI.Request], size: int) -> None:
        self._large.append((requests, time.monotonic() + size / SLOWEST))

    def is_transferring(self, patience: float = math.inf) -> bool:
        """Whether a large message is on its way, in or out, and not overdue by so many seconds.

        It needs both ranks inside MPI, so neither should take a step meanwhile.
        """
        self._large = [large for large in self._large if not MPI.Request.Testall(large[0])]
        return any(time.monotonic() < due + patience for _, due in self._large)

    def is_delivering(self) -> bool:
        """Whether an urgent message has yet to arrive, and is not overdue."""
        now, done = time.monotonic(), MPI.Request.Testall
        self._urgent = [(sent, due) for sent, due in self._urgent if now < due and not done(sent)]
        return bool(self._urgent)

    def _all_sent(self) -> bool:
        until = time.monotonic() + BURST
        while self.is_transferring() and time.monotonic() < until:
            pass
        self._sending = [sent for sent in self._sending if not MPI.Request.Testall(sent)]
        return not self._sending

    def _unpack(self, source: int, incoming: _Incoming) -> tuple[MessageType, Any] | None:
        """Return the message if all of it has come, or else ask for its parts if there is room."""
        if not MPI.Request.Testall(incoming.requests):
            return None
        if incoming.parts:
            self._part_bytes -= sum(map(len, incoming.parts))
            return pickle.loads(incoming.parts[0].data, buffers=incoming.parts[1:])
        message = pickle.loads(incoming.head.data)
        if isinstance(message, tuple):
            return message
        if self._part_bytes < MOST_ARRIVING // 2:
            incoming.parts = [np.empty(size, dtype=np.uint8) for size in message]
            incoming.requests = [self._comm.Irecv(p, source, PART) for p in _pieces(incoming.parts)]
            self._part_bytes += sum(message)
            self._note_large(incoming.requests, sum(message))
        return None

    def poll(self) -> Iterator[tuple[int, MessageType, Any]]:
        """Yield each message that has arrived, with its sender, in the order of sending."""
        self._all_sent()
        status, misses = MPI.Status(), 0
        # A first probe can miss what is already there.
        while misses < 3 and self._head_bytes < MOST_ARRIVING // 2:
            if probed := self._comm.Improbe(tag=HEAD, status=status):
                head = np.empty(status.Get_count(), dtype=np.uint8)
                incoming = _Incoming([probed.Irecv(head)], head)
                self._arriving.setdefault(status.source, deque()).append(incoming)
                self._head_bytes += len(head)
            else:
                misses += 1
        for source, queue in list(self._arriving.items()):
            while queue and (message := self._unpack(source, queue[0])):
                self._head_bytes -= len(queue.popleft().head)
                yield source, *message
            if not queue:
                del self._arriving[source]

    def flush(self) -> None:
        """Wait until all messages are sent."""
        wait_until(self._all_sent)
