"""Messages between the root and the groups' leaders. Neither side ever waits for the other."""

import time
from collections import deque
from collections.abc import Iterator
from enum import Enum, auto
from typing import Any, cast

from mpi4py import MPI

ROOT = 0


class Word(Enum):
    # From the root.
    ASSIGN = auto()  # a flight to start or continue
    SAVE = auto()
    STOP = auto()
    # To the root.
    RESULT = auto()  # a block and its tallies
    SAVED = auto()  # a flight, or None
    REACHED = auto()  # a block and its step
    SIGNALLED = auto()
    GONE = auto()  # the last word of a group that has stopped
    CRASHED = auto()  # from any rank, with its message


def rest() -> None:
    """A rank that blocks in MPI spins, and takes a shared core from one that works."""
    time.sleep(0.0005)


def idle_barrier(comm: MPI.Comm) -> None:
    request = comm.Ibarrier()
    while not request.Test():
        rest()


class Mailbox:
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._sending: list[MPI.Request] = []
        self._arriving: dict[int, deque[MPI.Request]] = {}

    def send(self, rank: int, word: Word, content: Any = None) -> None:
        self._sending.append(self._comm.isend((word, content), rank))

    def poll(self) -> Iterator[tuple[int, Word, Any]]:
        """What has arrived, in each sender's order. A large message moves only in such calls."""
        self._sending = [request for request in self._sending if not request.Test()]
        status, misses = MPI.Status(), 0
        while misses < 3:  # a first probe can miss what is already there
            if message := self._comm.improbe(status=status):
                self._arriving.setdefault(status.source, deque()).append(message.irecv())
            else:
                misses += 1
        for source, requests in list(self._arriving.items()):
            while requests:
                done, letter = requests[0].test()
                if not done:
                    break
                requests.popleft()
                word, content = cast(tuple[Word, Any], letter)
                yield source, word, content
            if not requests:
                del self._arriving[source]

    def flush(self) -> None:
        while not MPI.Request.Testall(self._sending):
            rest()
        self._sending = []
