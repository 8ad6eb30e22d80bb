"""Requests to save and stop. This imports nothing slow, so that it can listen from the start."""

import os
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def restore_handlers(numbers: Iterable[int]) -> None:
    """Install Python's handlers again, in case a C library has replaced them."""
    if _is_main_thread():
        for number in numbers:
            signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)


def keep_signals_from_petsc() -> None:
    """PETSc's handler of SIGPIPE would leave a rank asleep for ever once its launcher is killed."""
    options = os.environ.get("PETSC_OPTIONS", "")
    if "-no_signal_handler" not in options:
        os.environ["PETSC_OPTIONS"] = f"{options} -no_signal_handler"
    restore_handlers([signal.SIGPIPE, signal.SIGHUP])  # a user's script may have started PETSc


class Stop:
    """Whether the run has been asked to stop, by a signal or by its wall time."""

    def __init__(self) -> None:
        self.started = time.monotonic()
        self.signals = 0
        self.wall_time = float("inf")

    @property
    def requested(self) -> bool:
        return self.signals > 0 or time.monotonic() - self.started > self.wall_time

    def _note(self, *_: object) -> None:
        self.signals += 1

    def listen(self, numbers: Iterable[int] = SIGNALS) -> None:
        for number in numbers:
            signal.signal(number, self._note)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Listen for a while, and then give the caller its own handlers back."""
        if not _is_main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
