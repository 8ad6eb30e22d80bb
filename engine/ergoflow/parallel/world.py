"""Starts MPI, and makes the ranks fail together.

One rank's error ends the run with one message, and leaves no other rank waiting.
"""

import os
import sys
import time
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from ergoflow.errors import ForeseenError, InputError, RunError, describe
from ergoflow.parallel import launcher
from ergoflow.parallel.mailbox import ROOT, Mailbox, MessageType, wait_until
from ergoflow.parallel.options import Options

T = TypeVar("T")
ERROR_WAIT = 5.0  # seconds that a rank with an error waits to hear of the same one from its group
NO_NETWORK = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}


def world() -> MPI.Intracomm:
    """Start MPI and return the world, unless the launcher has failed to connect its ranks."""
    launcher.forget_step_of_shell()
    if not MPI.Is_initialized():
        _start_mpi()
    launcher.restore_handlers(launcher.SIGNALS)  # MPICH takes SIGUSR1 for itself as it starts
    if MPI.COMM_WORLD.size == 1 and (tasks := launcher.launched_tasks()) > 1:
        raise InputError(
            f"the launcher started {tasks} separate runs of one rank each, not one run of {tasks} "
            "ranks; use srun --mpi=pmix, or what `ergoflow doctor` names for this site"
        )
    return MPI.COMM_WORLD


def _start_mpi() -> None:
    """Start MPI. A rank that is alone skips Open MPI's search for networks, of a second or so."""
    is_set = not os.environ.keys().isdisjoint(NO_NETWORK)
    skipping = NO_NETWORK if launcher.is_alone() and not is_set else {}
    os.environ.update(skipping)
    try:
        MPI.Init_thread()
    finally:
        for name in skipping:  # an mpiexec that we start later must not inherit them
            del os.environ[name]


def ranks_on_a_node(comm: MPI.Intracomm) -> int:
    """Return the most ranks that share one node's memory. Every rank must call this."""
    return max(Counter(comm.allgather(MPI.Get_processor_name())).values())


class AbortError(Exception):
    """The root ends the run because of another rank, which has crashed or does not answer."""

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status


def run_collectively(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on every rank. If it raises a foreseen error on any, raise that on all."""
    fault: ForeseenError | None = None
    try:
        result = action()
    except ForeseenError as error:
        fault = error
    wait_until(comm.Ibarrier().Test)
    for first in filter(None, comm.allgather(fault)):
        first.on_every_rank = True
        raise first from (fault and fault.__cause__)
    return result


def all_ranks_raised(comm: MPI.Comm, error: Exception) -> bool:
    """Whether all ranks call this soon, each with an error from the same place in the code."""
    frames = [(frame.name, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    place = zlib.crc32(repr(frames).encode())
    ours, extremes = np.array([place, -place]), np.zeros(2, dtype=int)
    # The error holds the buffers, since a late answer may still be written into them.
    error.buffers = ours, extremes  # type: ignore[attr-defined]
    request, deadline = comm.Iallreduce(ours, extremes, MPI.MAX), time.monotonic() + ERROR_WAIT
    wait_until(lambda: request.Test() or time.monotonic() > deadline)
    return request.Test() and bool((extremes == ours).all())


def after_saving(error: Exception, options: Options, where: str = "") -> ForeseenError:
    """The error to report once the run is saved. It tells the user how to keep that work."""
    saved = f"The work so far is saved in {options.output}"
    if isinstance(error, InputError):
        return InputError(
            f"{error}. {saved}, which `ergoflow status` and `report` can read. A corrected job is "
            "another run, so give it another output to keep this one"
        )
    cause = describe(error) if isinstance(error, ForeseenError) else where + describe(error)
    return RunError(f"{cause}. {saved}; once the cause is gone, {options.same_command} continues")


def abort(comm: MPI.Intracomm, error: BaseException, patience: float = 3) -> None:
    """Say what has happened, once, and end all ranks. The root has `patience` seconds to do so."""
    cause = error if isinstance(error, AbortError) else f"rank {comm.rank}: {describe(error)}"
    if os.environ.get("ERGOFLOW_TRACEBACK"):
        traceback.print_exception(error)
    if comm.rank != ROOT:
        # The root saves and speaks for all, unless it is stuck waiting for this rank.
        mailbox = Mailbox(comm)
        mailbox.send(ROOT, MessageType.CRASHED, str(cause))
        deadline = time.monotonic() + patience + 0.3 * min(comm.rank, 10)
        while time.monotonic() < deadline:
            list(mailbox.poll())
            time.sleep(0.01)
    print(f"ergoflow: {cause}", file=sys.stderr, flush=True)
    comm.Abort(error.status if isinstance(error, AbortError) else 1)


@contextmanager
def aborting(comm: MPI.Intracomm) -> Iterator[None]:
    """Abort all ranks on an error that the others do not know of, or they would wait for ever."""
    try:
        yield
    except BaseException as error:
        if comm.size > 1 and not getattr(error, "on_every_rank", False):
            abort(comm, error)
        raise
