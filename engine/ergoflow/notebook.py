"""What `run` does differently in a Jupyter kernel."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

from ergoflow.parallel.options import Options, Progress


def in_a_notebook() -> bool:
    """IPython in a terminal has a shell, but no kernel."""
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")


class ProgressLine:
    """One line of the cell's output, which is written over. Every front end understands that."""

    def __init__(self, name: str) -> None:
        self._name, self._started, self.text = name, time.monotonic(), ""

    def show(self, progress: Progress) -> None:
        gone, left = (
            "?" if seconds is None else timedelta(seconds=round(seconds))
            for seconds in (time.monotonic() - self._started, progress.seconds_left)
        )
        steps = f"{progress.steps:,} of {progress.total_steps:,} steps"
        text = f"{self._name}: {int(100 * progress.share):3}%  {steps}  {gone} gone, {left} left"
        self.text = text.ljust(len(self.text))
        print(f"\r{self.text}", end="", flush=True)


@contextmanager
def attended(options: Options) -> Iterator[Options]:
    """Show progress, and pass an interrupt on once the run is saved, so that it ends a loop too."""
    line, saved = ProgressLine(str(options.output)), "is saved; the same call continues it"
    try:
        yield replace(options, on_progress=line.show)
    except Exception:
        # The interrupt also reaches a compiler that Firedrake is waiting for.
        if not options.stop.signals or line.text:
            raise
        saved = "was stopped before its first step"
    finally:
        print(end="\n" if line.text else "")
    if options.stop.signals:
        raise KeyboardInterrupt(f"{options.output} {saved}")
