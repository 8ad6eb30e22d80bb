"""The ranks that a launcher started."""

import os

from mpi4py import MPI

from ergoflow.errors import InputError

# How many tasks a launcher says that it started.
LAUNCHED = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def world() -> MPI.Intracomm:
    """All of them, provided that they know of each other."""
    if not MPI.Is_initialized():
        MPI.Init_thread()
    # The innermost launcher counts: mpiexec may run inside a step of srun.
    name = next((name for name in reversed(LAUNCHED) if name in os.environ), LAUNCHED[0])
    tasks = os.environ.get(name, "1")
    if MPI.COMM_WORLD.size == 1 and tasks.isdecimal() and int(tasks) > 1:
        raise InputError(
            f"the launcher started {tasks} separate runs of one rank each, not one run of "
            f"{tasks} ranks ({name}); use srun --mpi=pmix, or the mpiexec of this environment"
        )
    return MPI.COMM_WORLD
