"""The ranks that a launcher started."""

from mpi4py import MPI

from ergoflow.errors import InputError
from ergoflow.parallel.launcher import forget_step_of_shell, launched_tasks
from ergoflow.parallel.stopping import SIGNALS, restore_handlers


def world() -> MPI.Intracomm:
    """Start MPI, and give all ranks, provided that they know of each other."""
    forget_step_of_shell()
    if not MPI.Is_initialized():
        MPI.Init_thread()
    restore_handlers(SIGNALS)  # MPICH takes SIGUSR1 for itself as it starts
    if MPI.COMM_WORLD.size == 1 and (tasks := launched_tasks()) > 1:
        raise InputError(
            f"the launcher started {tasks} separate runs of one rank each, not one run of {tasks} "
            "ranks; use srun --mpi=pmix, or what `ergoflow doctor` names for this site"
        )
    return MPI.COMM_WORLD


def library() -> str:
    """How the MPI library describes itself. This does not start it."""
    return MPI.Get_library_version()
