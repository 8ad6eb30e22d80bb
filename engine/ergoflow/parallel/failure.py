"""One rank's error ends the run, with one message, and nothing hangs."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

from ergoflow.errors import ForeseenError, describe
from ergoflow.parallel.mailbox import ROOT, Mailbox, Subject, idle_barrier

T = TypeVar("T")


class AbortError(Exception):
    """The root ends the run because of another rank, which has crashed or does not answer."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def agreed(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Every rank runs `action`. A foreseen error on any is then raised on all."""
    fault: ForeseenError | None = None
    try:
        result = action()
    except ForeseenError as error:
        fault = error
    idle_barrier(comm)
    for first in filter(None, comm.allgather(fault)):
        first.on_every_rank = True
        raise first
    return result


def abort(comm: MPI.Intracomm, error: BaseException) -> None:
    """Say what has happened, once, and end all ranks."""
    cause = (
        error
        if isinstance(error, AbortError)
        else AbortError(f"rank {comm.rank}: {describe(error)}")
    )
    if os.environ.get("ERGOFLOW_TRACEBACK"):
        traceback.print_exception(error)
    if comm.rank != ROOT:
        # The root saves and speaks for all, unless it is stuck waiting for this rank.
        mailbox = Mailbox(comm)
        mailbox.send(ROOT, Subject.CRASHED, str(cause))
        deadline = time.monotonic() + 3 + 0.3 * min(comm.rank, 10)
        while time.monotonic() < deadline:
            list(mailbox.poll())
            time.sleep(0.01)
    print(f"ergoflow: {cause}", file=sys.stderr, flush=True)
    comm.Abort(cause.status)


@contextmanager
def aborting(comm: MPI.Intracomm) -> Iterator[None]:
    """An error that the other ranks do not know of would leave them waiting for ever."""
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and not getattr(error, "on_every_rank", False):
            abort(comm, error)
        raise
