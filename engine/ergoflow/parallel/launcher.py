"""What a launcher has left in the environment. This is known before MPI starts."""

import os
import re
from contextlib import suppress

# From the innermost launcher outwards: mpiexec may run inside a step of srun.
SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
OF_A_STEP = re.compile(r"PMI_|PMIX_(?!MCA)|SLURM_(STEP|PROCID|PTY_)")


def _first(names: tuple[str, ...], default: int) -> int:
    text = next((os.environ[name] for name in names if name in os.environ), "")
    return int(text) if text.isdecimal() else default


def launched_rank() -> int:
    return _first(RANKS, 0)


def launched_tasks() -> int:
    """How many processes like this one a launcher says that it has started."""
    return _first(SIZES, 1)


def forget_step() -> None:
    """Keep MPI from looking for the other tasks of the step of srun that we run in."""
    for name in list(filter(OF_A_STEP.match, os.environ)):
        del os.environ[name]


def forget_step_of_shell() -> None:
    """A command typed into `srun --pty bash` inherits the shell's variables, but is no task.

    It has a terminal, like the shell, but a process group of its own.
    """
    if "SLURM_PTY_PORT" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        with suppress(OSError):
            os.close(os.open("/dev/tty", os.O_RDONLY))
            if os.getpgrp() != os.getsid(0):
                forget_step()
