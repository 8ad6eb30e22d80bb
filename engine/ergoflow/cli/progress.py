"""Shows a run's progress, as a bar on a terminal and as plain lines in a log."""

import os
import sys
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TextIO

import rich.console
import rich.progress

from ergoflow.cli.messages import say
from ergoflow.parallel.options import Progress

# The seconds between the lines of a log, which double from the first gap to the longest.
FIRST_GAP, LONGEST_GAP = 5.0, 120.0


class Display:
    """Shows each `Progress`, and the heading before the first. Closing it removes the bar."""

    def __init__(self, heading: str) -> None:
        self._stack = ExitStack()
        self.started_at = 0.0  # the time of the first progress
        self._heading, self._next_line = heading, FIRST_GAP
        self._bar: rich.progress.Progress | None = None

    def close(self) -> None:
        self._bar = None
        with suppress(OSError):
            self._stack.close()

    def announce(self, lines: Iterable[str]) -> None:
        """Print what a new round is for, above the bar."""
        with suppress(OSError):
            for line in lines:
                if self._bar:
                    self._bar.console.print(line, markup=False, highlight=False, soft_wrap=True)
                else:
                    print(line, file=sys.stderr, flush=True)

    def show(self, progress: Progress) -> None:
        try:
            if not self.started_at:
                self._start()
            elapsed = time.monotonic() - self.started_at
            text = progress.text(elapsed)
            if self._bar:
                self._bar.update(
                    self._task, completed=progress.share, description=text, refresh=True
                )
            elif elapsed >= self._next_line:
                print(text, file=sys.stderr, flush=True)
                self._next_line = elapsed + min(elapsed, LONGEST_GAP)
        except OSError:  # a terminal that has gone away must not end the run
            self.close()

    def _start(self) -> None:
        self.started_at = time.monotonic()
        say(self._heading)
        if os.environ.get("TERM") != "dumb" and (terminal := self._terminal()):
            width = os.get_terminal_size(terminal.fileno()).columns or 80
            self._bar = rich.progress.Progress(
                rich.progress.BarColumn(bar_width=None),
                rich.progress.TextColumn("{task.description}", markup=False),
                console=rich.console.Console(file=terminal, force_terminal=True, width=width),
                auto_refresh=False,
                transient=True,
                expand=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("", total=1)
            self._stack.enter_context(self._bar)
            self._bar.console.show_cursor()  # a killed run could not bring it back

    def _terminal(self) -> TextIO | None:
        if sys.stderr.isatty():
            return sys.stderr
        # mpiexec passes on whole lines only, so the bar goes straight to mpiexec's own terminal.
        with suppress(OSError):
            target = Path(f"/proc/{os.getppid()}/fd/2").readlink()
            if "OMPI_COMM_WORLD_RANK" in os.environ and target.match("/dev/pts/*"):
                descriptor = os.open(target, os.O_WRONLY | os.O_NOCTTY)
                return self._stack.enter_context(os.fdopen(descriptor, "w", errors="replace"))
        return None
