"""Messages between the root and the groups' leaders. Neither side waits for the other's step."""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

ROOT = 0
MOST_ARRIVING = 2**29  # bytes; further messages wait with their senders, not in the root's memory
LARGE = 2**21  # bytes; between steps alone, a message may move by as little as 100 kB a step
SLOWEST = 10**7  # bytes a second
BURST = 0.01  # seconds for which a poll keeps large messages moving


class Subject(Enum):
    """What a message is about. The comments give its content."""

    # From the root.
    ASSIGN = auto()  # a block to start or continue
    SAVE = auto()
    STOP = auto()
    # To the root.
    RESULT = auto()  # a block's last position, and its tallies
    SAVED = auto()  # the saved block, or None
    POSITION = auto()
    SIGNALLED = auto()
    STOPPED = auto()  # a group's last message
    CRASHED = auto()  # from any rank: the error's text


def wait_until(condition: Callable[[], object]) -> None:
    """Poll and sleep. A rank that blocks in MPI spins, and takes a core from one that works."""
    started = time.monotonic()
    while not condition():
        time.sleep(min(0.0005 + (time.monotonic() - started) / 100, 0.005))


def idle_barrier(comm: MPI.Comm) -> None:
    wait_until(comm.Ibarrier().Test)


def size_of(content: Any) -> int:
    """The bytes of a message."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(content, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


class Mailbox:
    """Sends and receives without blocking. Unlike plain pickles, pkl5's may exceed 2 GiB."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = pkl5.Intracomm(comm)
        self._sending: list[pkl5.Request] = []
        self._arriving: dict[int, deque[tuple[pkl5.Request, int]]] = {}
        self._bytes_arriving = 0
        self._large: list[tuple[pkl5.Request, float]] = []  # with the time at which each is due

    def send(self, rank: int, subject: Subject, content: Any = None) -> None:
        """The content's arrays are not copied, and so must not change afterwards."""
        self._sending.append(
            self._note(self._comm.isend((subject, content), rank), size_of(content))
        )

    def _note(self, request: pkl5.Request, size: int) -> pkl5.Request:
        if size > LARGE:
            self._large.append((request, time.monotonic() + size / SLOWEST))
        return request

    def is_moving(self, patience: float = math.inf) -> bool:
        """Whether a large message is on its way, in or out, and not overdue by so many seconds.

        It needs both ranks inside MPI, so neither should take a step meanwhile.
        """
        self._large = [(request, due) for request, due in self._large if not request.get_status()]
        return any(time.monotonic() < due + patience for _, due in self._large)

    def _all_sent(self) -> bool:
        until = time.monotonic() + BURST
        while self.is_moving() and time.monotonic() < until:
            pass
        self._sending = [request for request in self._sending if not request.test()[0]]
        return not self._sending

    def poll(self) -> Iterator[tuple[int, Subject, Any]]:
        """What has arrived, in each sender's order. A large message moves only in such calls."""
        self._all_sent()
        status, misses = MPI.Status(), 0
        # A first probe can miss what is already there.
        while misses < 3 and self._bytes_arriving < MOST_ARRIVING:
            if message := self._comm.improbe(status=status):
                size = status.Get_elements(MPI.BYTE)
                request = self._note(message.irecv(), size)
                self._arriving.setdefault(status.source, deque()).append((request, size))
                self._bytes_arriving += size
            else:
                misses += 1
        for source, requests in list(self._arriving.items()):
            while requests:
                done, letter = requests[0][0].test()
                if not done:
                    break
                self._bytes_arriving -= requests.popleft()[1]
                yield source, *cast(tuple[Subject, Any], letter)
            if not requests:
                del self._arriving[source]

    def flush(self) -> None:
        wait_until(self._all_sent)
