"""A run from start to finish, on every rank."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

import h5py
from mpi4py import MPI

from ergoflow.errors import InputError, RunError
from ergoflow.job.job import Job
from ergoflow.parallel.clock import Clock
from ergoflow.parallel.collective import write_collectively
from ergoflow.parallel.desk import Desk, work
from ergoflow.parallel.failure import aborting, agreed
from ergoflow.parallel.mailbox import ROOT
from ergoflow.parallel.options import Ending, Options
from ergoflow.parallel.root import Root
from ergoflow.parallel.worker import Worker
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.stepper import Simulation
from ergoflow.store.layout import lay_out
from ergoflow.store.output import Output
from ergoflow.store.resuming import resume
from ergoflow.store.tree import Tree

OpenSimulation = Callable[[Job, MPI.Comm], AbstractContextManager[Simulation]]


class Books:
    """The ledger and its file, which the root alone holds."""

    def __init__(
        self, job: Job, options: Options, output: Output, ranks: int, clock: Clock
    ) -> None:
        self.output, self._ranks, self._clock = output, ranks, clock
        self.is_new = options.overwrite or not output.path.exists()
        if self.is_new:
            self.ledger, self.untouched = Ledger.blank(job, options.shard), False
        else:
            self.ledger, self.untouched = resume(job, options.shard, output.path)
        self._billed = options.stop.started
        if not output.locked:
            options.on_warning(
                f"{output.path}: its file system has no locks; start no second run on it"
            )

    def tree(self, complete: bool) -> Tree:
        now = time.monotonic()
        self.ledger.core_seconds += self._ranks * (now - self._billed)
        self._billed = now
        return lay_out(self.ledger, complete)

    def checkpoint(self) -> None:
        with self._clock.during("writing"):
            self.output.write(self.tree(complete=False))

    def begin(self, simulation: Simulation) -> None:
        self.ledger.versions = simulation.versions
        if self.is_new:
            try:
                self.checkpoint()
            except RunError as error:
                raise InputError(str(error)) from None


def _finish(comm: MPI.Comm, books: Books | None) -> None:
    """The last checkpoint is on disk, so a failure here costs nothing."""
    tree = books.tree(complete=True) if books else None
    if not h5py.get_config().mpi:
        agreed(comm, lambda: books.output.write(tree) if books and tree else None)
        return
    agreed(comm, lambda: books.output.check_space(tree) if books and tree else None)
    write_collectively(comm, books.output.temporary if books else None, tree)
    agreed(comm, lambda: books.output.adopt(tree) if books and tree else None)


def run_ensemble(
    job: Job, options: Options, comm: MPI.Intracomm, open_simulation: OpenSimulation
) -> Ending:
    comm, clock = comm.Dup(), Clock(options.stop.started)
    # The stack is outside, so that a rank that fails aborts before it cleans up.
    with ExitStack() as stack, aborting(comm):

        def open_books() -> Books | None:
            options.check(job, comm.size)
            if comm.rank != ROOT:
                return None
            return Books(
                job, options, stack.enter_context(Output(options.output)), comm.size, clock
            )

        books = agreed(comm, open_books)
        ledger = books.ledger if books else None
        untouched = comm.bcast(books and books.untouched)
        if not untouched:
            group = comm.Split(comm.rank // options.ranks_per_trajectory)
            simulation = agreed(comm, lambda: stack.enter_context(open_simulation(job, group)))
            agreed(comm, lambda: books.begin(simulation) if books else None)
            desk: Desk | None = None
            if books:
                for warning in simulation.warnings:
                    options.on_warning(f"{job.path}: {warning}")
                desk = Root(comm, books.ledger, simulation, options, clock, books.checkpoint)
            elif group.rank == 0:
                desk = Worker(comm, options.stop, clock)
            clock.switch("solving")
            work(job, simulation, group, desk, options.stop)

            def last_checkpoint() -> None:
                if isinstance(desk, Root) and desk.fault:
                    raise desk.fault
                if books:
                    books.checkpoint()

            clock.switch("writing")
            agreed(comm, last_checkpoint)

        complete, lost = comm.bcast(ledger and (ledger.finished, ledger.lost_samples))
        if complete and not untouched:
            _finish(comm, books)
        clock.switch("waiting")
        seconds = (comm.gather(clock.seconds) or [])[:: options.ranks_per_trajectory]
    return Ending(complete, lost, ledger, untouched, seconds)
