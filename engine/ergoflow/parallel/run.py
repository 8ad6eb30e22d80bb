"""Take every rank through a run, from opening the output to writing the finished file.

The root locks the output and reads what it holds. The ranks then split into groups, which step
blocks until none is left or the run is told to stop. The root writes a checkpoint in either case,
so that a failure in the parallel write of the finished file loses nothing.

A job with [accuracy] takes several such rounds. Between two, the root alone plans the next.
"""

import gc
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from mpi4py import MPI

from ergoflow.errors import InputError
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.job import Job
from ergoflow.parallel.checkpoints import BlockSaver, Checkpoints
from ergoflow.parallel.collective import write_finished_file
from ergoflow.parallel.group import Group
from ergoflow.parallel.launcher import keep_signals_from_petsc
from ergoflow.parallel.leaders import Root, Worker
from ergoflow.parallel.mailbox import ROOT
from ergoflow.parallel.options import Options, RunOutcome, Stopwatch
from ergoflow.parallel.world import AbortError, abort, aborting, after_saving, run_collectively
from ergoflow.solvers.interfaces import Simulation
from ergoflow.store.output import ResultsWriter

CRASH_PATIENCE = 600.0  # seconds that a failed rank leaves the root to save the other groups


def run_ensemble(job: Job, options: Options, comm: MPI.Intracomm) -> RunOutcome:
    """Run, continue or extend a job. Every rank of `comm` must call this."""
    keep_signals_from_petsc()
    comm, stopwatch = comm.Dup(), Stopwatch(options.stop.started)
    # The stack is outside, so that a rank that fails aborts before it cleans up.
    with ExitStack() as stack, aborting(comm):

        def open_output() -> Checkpoints | None:
            """Check the run, and on the root lock and read its output."""
            _check_one_job(job, comm)
            options.check(job, comm.size)
            if comm.rank != ROOT:
                return None
            output = stack.enter_context(ResultsWriter(options.output))
            return Checkpoints(job, options, output, comm.size, stopwatch)

        checkpoints = run_collectively(comm, open_output)
        run_state = checkpoints.run_state if checkpoints else None
        already_finished = comm.bcast(checkpoints and checkpoints.already_finished)
        # If nothing is left to compute, the last run may have died in the parallel write.
        alone = comm.bcast(run_state and run_state.finished)
        simulation, due = None, None if already_finished else _next_round(job, comm, checkpoints)
        while due:
            if simulation is None:
                group = MPI.Intracomm(comm.Split(comm.rank // options.ranks_per_trajectory))
                simulation = run_collectively(comm, partial(_open, stack, due, group))
                run_collectively(comm, partial(_begin, checkpoints, simulation))
            simulation.take_on(due)
            _solve(due, options, comm, group, simulation, checkpoints, stopwatch)
            goes_on = comm.bcast(run_state and run_state.rounds and run_state.finished)
            due = _next_round(due, comm, checkpoints) if goes_on else None

        outcome = comm.bcast(run_state and RunOutcome.of(run_state, bool(already_finished)))
        if comm.bcast(run_state and run_state.complete) and not already_finished:
            _finish(comm, checkpoints, options, alone)
        stopwatch.switch("waiting")
        seconds = (comm.gather(stopwatch.seconds) or [])[:: options.ranks_per_trajectory]
    return replace(outcome, run_state=run_state, seconds=seconds)


def _next_round(job: Job, comm: MPI.Intracomm, checkpoints: Checkpoints | None) -> Job | None:
    """Return the job to run now, if there is one. A job without [accuracy] is its only round."""
    if not job.settings.accuracy:
        return job
    plans = comm.bcast(run_collectively(comm, lambda: checkpoints and checkpoints.plan_round(job)))
    return job.with_plans(*plans) if plans else None


def _open(stack: ExitStack, job: Job, group: MPI.Comm) -> Simulation:
    """Open the job's simulation. Firedrake is slow to import, so that waits until there is work."""
    was_enabled, was_frozen = gc.isenabled(), gc.get_freeze_count()
    gc.disable()
    try:
        from ergoflow.solvers.simulation import open_simulation
    finally:
        if was_enabled:
            gc.enable()
    # The import leaves very many objects, which each search for garbage would walk through.
    if not was_frozen:
        gc.freeze()
        stack.callback(gc.unfreeze)
    return stack.enter_context(open_simulation(job, group))


def _begin(checkpoints: Checkpoints | None, simulation: Simulation) -> None:
    if checkpoints:
        checkpoints.begin(simulation)


def _check_one_job(job: Job, comm: MPI.Intracomm) -> None:
    """Refuse a job that changed while the ranks read it, which they may do minutes apart."""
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
    hosts, root = comm.gather(MPI.Get_processor_name()) or [], None
    if checkpoints:
        while simulation.warnings:  # each is given once, however many rounds there are
            options.on_warning(f"{job.path}: {simulation.warnings.pop(0)}")
        root = Root(comm, hosts, checkpoints, simulation, options, stopwatch)
    leader = root or (Worker(comm, options.stop, stopwatch) if group.rank == 0 else None)
    stopwatch.switch("solving")
    saver = BlockSaver(options, comm.size // group.size)
    failure = Group(group, leader, saver, options.stop).work(job, simulation, stopwatch)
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

    def save() -> None:
        if checkpoints and not (checkpoints.run_state.rounds and checkpoints.run_state.finished):
            checkpoints.end()  # A finished round is saved along with the next one's plan.

    run_collectively(comm, save)

    def report_failure() -> None:
        if failure:
            raise after_saving(failure.error, options, where) from failure.error

    run_collectively(comm, report_failure)
    if root and root.write_error:
        saved = "the run has stopped, and is saved after all"
        options.on_warning(f"{saved}. Before that: {root.write_error}")


def _finish(
    comm: MPI.Intracomm, checkpoints: Checkpoints | None, options: Options, alone: bool
) -> None:
    """Replace the last checkpoint by the finished file. If that fails, the checkpoint stays."""
    output, tree = (checkpoints.output, checkpoints.tree(True)) if checkpoints else (None, None)
    if fault := write_finished_file(comm, output, tree, alone):
        options.on_warning(
            f"{options.output} is whole, but the root had to write it alone. MPI-IO failed: {fault}"
        )
