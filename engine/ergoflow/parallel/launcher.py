"""What a launcher such as mpiexec or srun tells a process, by its environment and by signals.

This module imports nothing slow, so that a run can listen for signals from its very start.
"""

import os
import re
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

# From the innermost launcher outwards: mpiexec may run inside a step of srun.
SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
STEP_VARIABLE = re.compile(r"PMI_|PMIX_(?!MCA)|SLURM_(STEP|PROCID|PTY_)")
SIGNALS = (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM)  # each asks a run to save and stop


def _first_number(names: tuple[str, ...], default: int) -> int:
    text = next((os.environ[name] for name in names if name in os.environ), "")
    return int(text) if text.isdecimal() else default


def launched_rank() -> int:
    """The rank that a launcher has given this process. It is known before MPI starts."""
    return _first_number(RANKS, 0)


def launched_tasks() -> int:
    """How many processes like this one a launcher says that it has started."""
    return _first_number(SIZES, 1)


def is_alone() -> bool:
    """Whether no launcher has started this process, so that it is the only rank."""
    return os.environ.keys().isdisjoint(SIZES + RANKS)


def forget_step() -> None:
    """Keep MPI from looking for the other tasks of the step of srun that we run in."""
    for name in list(filter(STEP_VARIABLE.match, os.environ)):
        del os.environ[name]


def forget_step_of_shell() -> None:
    """Forget srun's step if this command was typed into the shell of `srun --pty bash`.

    Such a command inherits the shell's variables, but is not a task of the step. We know it by its
    having a terminal, like the shell, but a process group of its own.
    """
    if "SLURM_PTY_PORT" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        with suppress(OSError):
            os.close(os.open("/dev/tty", os.O_RDONLY))
            if os.getpgrp() != os.getsid(0):
                forget_step()


def restore_handlers(numbers: Iterable[int]) -> None:
    """Install Python's handlers again, in case a C library has replaced them."""
    with suppress(ValueError):  # only the main thread may set handlers
        for number in numbers:
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)


def keep_signals_from_petsc() -> None:
    """Turn off PETSc's signal handlers, which hang a rank once its launcher is killed."""
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler"
    restore_handlers([signal.SIGPIPE, signal.SIGHUP])  # a user's script may have started PETSc


class Stop:
    """Tells whether the run has been asked to stop, by a signal or by its wall time."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.signals = 0  # how many have come
        self.wall_time = float("inf")

    @property
    def requested(self) -> bool:
        return self.signals > 0 or time.monotonic() - self.started > self.wall_time

    def _count_signal(self, *_: object) -> None:
        self.signals += 1

    def listen(self, numbers: Iterable[int] = SIGNALS) -> None:
        for number in numbers:
            signal.signal(number, self._count_signal)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen for a while, and then give the caller its own handlers back."""
        handlers = {number: signal.getsignal(number) or signal.SIG_DFL for number in SIGNALS}
        with suppress(ValueError):  # only the main thread may set handlers
            self.listen()
        try:
            yield
        finally:
            with suppress(ValueError):
                for number, handler in handlers.items():
                    signal.signal(number, handler)
