"""Requests to save and stop. This imports nothing slow, so that it can listen from the start."""

import signal
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

SIGNALS = (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM)


class Stop:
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
        """For a caller whose own handlers must come back."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        handlers = {number: signal.getsignal(number) for number in SIGNALS}
        self.listen()
        try:
            yield
        finally:
            for number, handler in handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
