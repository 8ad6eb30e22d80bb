"""A run from start to finish, on every rank."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress

import h5py
from mpi4py import MPI

from ergoflow.errors import InputError, RunError
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.job import Job
from ergoflow.parallel.checkpoints import Checkpoints
from ergoflow.parallel.collective import write_collectively
from ergoflow.parallel.failure import aborting, agreed
from ergoflow.parallel.group import work
from ergoflow.parallel.mailbox import ROOT
from ergoflow.parallel.options import Ending, Options
from ergoflow.parallel.root import Root
from ergoflow.parallel.saving import Saver
from ergoflow.parallel.stopping import keep_signals_from_petsc
from ergoflow.parallel.stopwatch import Stopwatch
from ergoflow.parallel.worker import Worker
from ergoflow.sampling.stepper import Simulation
from ergoflow.store.output import Output

MOST_WRITERS = 16  # of the finished file; more would only wait for each other at every dataset

OpenSimulation = Callable[[Job, MPI.Comm], AbstractContextManager[Simulation]]


def run_ensemble(
    job: Job, options: Options, comm: MPI.Intracomm, open_simulation: OpenSimulation
) -> Ending:
    """Every rank of `comm` calls this. `checkpoints` is None on all but the root."""
    keep_signals_from_petsc()
    comm, stopwatch = comm.Dup(), Stopwatch(options.stop.started)
    # The stack is outside, so that a rank that fails aborts before it cleans up.
    with ExitStack() as stack, aborting(comm):

        def open_output() -> Checkpoints | None:
            _check_one_job(job, comm)
            options.check(job, comm.size)
            if comm.rank != ROOT:
                return None
            output = stack.enter_context(Output(options.output))
            return Checkpoints(job, options, output, comm.size, stopwatch)

        checkpoints = agreed(comm, open_output)
        ledger = checkpoints.ledger if checkpoints else None
        untouched = comm.bcast(checkpoints and checkpoints.untouched)
        if not untouched:
            group = MPI.Intracomm(comm.Split(comm.rank // options.ranks_per_trajectory))
            simulation = agreed(comm, lambda: stack.enter_context(open_simulation(job, group)))
            _solve(job, options, comm, group, simulation, checkpoints, stopwatch)

        complete, lost = comm.bcast(ledger and (ledger.finished, ledger.lost_samples))
        if complete and not untouched:
            _write_finished_file(comm, checkpoints)
        stopwatch.switch("waiting")
        seconds = (comm.gather(stopwatch.seconds) or [])[:: options.ranks_per_trajectory]
    return Ending(complete, lost, ledger, untouched, seconds)


def _check_one_job(job: Job, comm: MPI.Intracomm) -> None:
    """Each rank has read the files by itself, and a large run's ranks start minutes apart."""
    ours = fingerprint(identity(job.resolved, job.file_digests))
    if comm.bcast(ours) != ours:
        cause = "the ranks have loaded different jobs; was it, or a file that it names, just saved?"
        raise InputError(job.path, cause)


def _solve(
    job: Job,
    options: Options,
    comm: MPI.Intracomm,
    group: MPI.Intracomm,
    simulation: Simulation,
    checkpoints: Checkpoints | None,
    stopwatch: Stopwatch,
) -> None:
    """Work until the run is finished or told to stop, and then write a checkpoint."""
    agreed(comm, lambda: checkpoints.begin(simulation) if checkpoints else None)
    hosts, root = comm.gather(MPI.Get_processor_name()) or [], None
    if checkpoints:
        for warning in simulation.warnings:
            options.on_warning(f"{job.path}: {warning}")
        root = Root(comm, hosts, checkpoints, simulation, options, stopwatch)
    leader = root or (Worker(comm, options.stop, stopwatch) if group.rank == 0 else None)
    stopwatch.switch("solving")
    try:
        work(job, simulation, group, leader, Saver(options, comm.size // group.size), options.stop)
    except RunError:  # such as an input that has changed, which spoils nothing that is done
        if checkpoints:
            with suppress(RunError):
                checkpoints.write()
        raise
    stopwatch.switch("writing")
    agreed(comm, lambda: checkpoints.end() if checkpoints else None)
    if root and root.fault:
        options.on_warning(
            f"the run has stopped, and is saved after all. Before that: {root.fault}"
        )


def _write_finished_file(comm: MPI.Intracomm, checkpoints: Checkpoints | None) -> None:
    """The last checkpoint is on disk, so a failure here costs nothing."""
    output, tree = (checkpoints.output, checkpoints.tree(True)) if checkpoints else (None, None)
    if not h5py.get_config().mpi:
        agreed(comm, lambda: output.write(tree) if output and tree else None)
        return
    agreed(comm, lambda: output.check_space(tree) if output and tree else None)
    writers = comm.Split(0 if comm.rank < MOST_WRITERS else MPI.UNDEFINED)
    if writers:
        write_collectively(MPI.Intracomm(writers), output.temporary if output else None, tree)
    agreed(comm, lambda: output.adopt(tree) if output and tree else None)
