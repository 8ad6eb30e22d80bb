"""Where a group's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = ("start-up", "solving", "waiting", "reducing", "writing")


class Stopwatch:
    """Adds up the seconds of each phase."""

    def __init__(self, started: float) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._phase, self._since = "start-up", started

    def switch(self, phase: str) -> None:
        now = time.monotonic()
        self.seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        outer = self._phase
        self.switch(phase)
        try:
            yield
        finally:
            self.switch(outer)
