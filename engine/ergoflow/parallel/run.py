"""A run from start to finish, on every rank."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack

from mpi4py import MPI

from ergoflow.errors import InputError
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.job import Job
from ergoflow.parallel.checkpoints import Checkpoints
from ergoflow.parallel.collective import write_finished_file
from ergoflow.parallel.group import Group, Saver, Stopwatch
from ergoflow.parallel.launcher import keep_signals_from_petsc
from ergoflow.parallel.mailbox import ROOT
from ergoflow.parallel.options import Ending, Options
from ergoflow.parallel.root import Root
from ergoflow.parallel.worker import Worker
from ergoflow.parallel.world import AbortError, abort, aborting, after_saving, run_collectively
from ergoflow.solvers.interfaces import Simulation
from ergoflow.store.output import Output

CRASH_PATIENCE = 600.0  # seconds that a failed rank leaves the root to save the other groups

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

        checkpoints = run_collectively(comm, open_output)
        run_state = checkpoints.run_state if checkpoints else None
        untouched = comm.bcast(checkpoints and checkpoints.untouched)
        # If nothing is left to compute, the last run may have died in the parallel write.
        alone = comm.bcast(run_state and run_state.finished)
        if not untouched:
            group = MPI.Intracomm(comm.Split(comm.rank // options.ranks_per_trajectory))
            simulation = run_collectively(
                comm, lambda: stack.enter_context(open_simulation(job, group))
            )
            _solve(job, options, comm, group, simulation, checkpoints, stopwatch)

        complete, lost = comm.bcast(run_state and (run_state.finished, run_state.lost_samples))
        if complete and not untouched:
            _finish(comm, checkpoints, options, alone)
        stopwatch.switch("waiting")
        seconds = (comm.gather(stopwatch.seconds) or [])[:: options.ranks_per_trajectory]
    return Ending(complete, lost, run_state, untouched, seconds)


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
    run_collectively(comm, lambda: checkpoints.begin(simulation) if checkpoints else None)
    hosts, root = comm.gather(MPI.Get_processor_name()) or [], None
    if checkpoints:
        for warning in simulation.warnings:
            options.on_warning(f"{job.path}: {warning}")
        root = Root(comm, hosts, checkpoints, simulation, options, stopwatch)
    leader = root or (Worker(comm, options.stop, stopwatch) if group.rank == 0 else None)
    stopwatch.switch("solving")
    saver = Saver(options, comm.size // group.size)
    failure = Group(group, leader, saver, options.stop).work(job, simulation)
    where = f"rank {comm.rank}: " if comm.size > 1 else ""
    if failure and not failure.whole_group:  # the rest of this group is stuck, and must be killed
        if root and checkpoints:
            root.close()
            checkpoints.end()
            raise AbortError(str(after_saving(failure.error, options, where))) from failure.error
        if comm.rank >= group.size:  # or else the root is stuck too
            abort(comm, failure.error, CRASH_PATIENCE)
        raise failure.error
    if leader:
        leader.close()
    stopwatch.switch("writing")
    run_collectively(comm, lambda: checkpoints.end() if checkpoints else None)

    def report_failure() -> None:
        if failure:
            raise after_saving(failure.error, options, where) from failure.error

    run_collectively(comm, report_failure)
    if root and root.fault:
        options.on_warning(
            f"the run has stopped, and is saved after all. Before that: {root.fault}"
        )


def _finish(
    comm: MPI.Intracomm, checkpoints: Checkpoints | None, options: Options, alone: bool
) -> None:
    """Replace the last checkpoint by the finished file. A failure here costs nothing."""
    output, tree = (checkpoints.output, checkpoints.tree(True)) if checkpoints else (None, None)
    if fault := write_finished_file(comm, output, tree, alone):
        options.on_warning(
            f"{options.output} is whole, but the root had to write it alone. MPI-IO failed: {fault}"
        )
