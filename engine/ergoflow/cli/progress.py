"""A run's progress: a bar on a terminal, and plain lines in a log."""

import os
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self, TextIO

import rich.console
import rich.progress

from ergoflow.cli.messages import clock, say
from ergoflow.parallel.options import Progress

# In seconds. The gaps between the lines of a log grow from one to the other.
FIRST_LINE, LONGEST_SILENCE = 5.0, 120.0


def _terminal(stack: ExitStack) -> TextIO | None:
    if os.environ.get("TERM") == "dumb":
        return None
    if sys.stderr.isatty():
        return sys.stderr
    # mpiexec passes on whole lines only, so the bar goes straight to mpiexec's own terminal.
    with suppress(OSError):
        target = Path(f"/proc/{os.getppid()}/fd/2").readlink()
        if "OMPI_COMM_WORLD_RANK" in os.environ and target.match("/dev/pts/*"):
            descriptor = os.open(target, os.O_WRONLY | os.O_NOCTTY)
            return stack.enter_context(os.fdopen(descriptor, "w", errors="replace"))
    return None


class Display:
    """Shows each `Progress`, and before the first of them the heading, if there is one."""

    def __init__(self, heading: str = "") -> None:
        self._heading = heading
        self._started: float | None = None
        self._next_line = FIRST_LINE
        self._bar: rich.progress.Progress | None = None
        self._stack = ExitStack()
        if terminal := _terminal(self._stack):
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._drop_bar()

    def _drop_bar(self) -> None:
        self._bar = None
        with suppress(OSError):
            self._stack.close()

    @property
    def started(self) -> bool:
        return self._started is not None

    def show(self, progress: Progress) -> None:
        try:
            self._show(progress)
        except OSError:  # a terminal that has gone away must not end the run
            self._drop_bar()

    def _show(self, progress: Progress) -> None:
        now = time.monotonic()
        if self._started is None:
            self._started = now
            if self._heading:
                say(self._heading)
            if self._bar:
                self._stack.enter_context(self._bar)
                self._bar.console.show_cursor()  # a killed run could not bring it back
        elapsed, seconds_left = now - self._started, progress.seconds_left
        left = "?" if seconds_left is None or elapsed < 1 else clock(seconds_left)
        steps = f"{progress.steps:,} of {progress.total_steps:,} steps"
        text = f"{int(100 * progress.share):3}%  {steps}  {clock(elapsed)} gone, {left} left"
        if self._bar:
            self._bar.update(self._task, completed=progress.share, description=text, refresh=True)
        elif elapsed >= self._next_line:
            print(text, file=sys.stderr, flush=True)
            self._next_line = elapsed + min(elapsed, LONGEST_SILENCE)
