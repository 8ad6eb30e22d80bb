"""Messages between the root and the groups' leaders. Neither side waits for the other's step."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import Any, cast

from mpi4py import MPI
from mpi4py.util import pkl5

ROOT = 0
MOST_ARRIVING = 2**29  # bytes; further messages wait with their senders, not in the root's memory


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


class Mailbox:
    """Sends and receives without blocking. Unlike plain pickles, pkl5's may exceed 2 GiB."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = pkl5.Intracomm(comm)
        self._sending: list[pkl5.Request] = []
        self._arriving: dict[int, deque[tuple[pkl5.Request, int]]] = {}
        self._bytes_arriving = 0

    def send(self, rank: int, subject: Subject, content: Any = None) -> None:
        """The content's arrays are not copied, and so must not change afterwards."""
        self._sending.append(self._comm.isend((subject, content), rank))

    def _all_sent(self) -> bool:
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
                self._arriving.setdefault(status.source, deque()).append((message.irecv(), size))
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
