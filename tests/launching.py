"""Helpers that start the ranks of a run, patch them, and find their processes."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from support import environment, processes_in, wait_until

ENDLESS = {"time__end": 64, "ensemble__samples": 1000}


def slow(*values):
    """Parameters of a test that only `pytest -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def with_patch(patch):
    """The ergoflow command, after some code that each rank runs first."""
    head = "import os, time\nrank = int(os.environ.get('OMPI_COMM_WORLD_RANK', 0))\n"
    Path("patched.py").write_text(f"{head}{patch}\nfrom ergoflow.__main__ import main\nmain()\n")
    return [sys.executable, "patched.py"]


def ranks():
    """The process of each rank that mpiexec has started in this folder."""
    found = {}
    for pid in sorted(processes_in(Path.cwd()), reverse=True):  # a rank is older than its children
        with contextlib.suppress(OSError):
            for variable in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                if variable.startswith(b"OMPI_COMM_WORLD_RANK="):
                    found[int(variable.partition(b"=")[2])] = pid
    return found


@contextlib.contextmanager
def running(*command, **variables):
    """A command in the background, whose output goes to `log`. Nothing of it outlives the test."""
    with Path("log").open("w") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        process = subprocess.Popen(map(str, command), env=environment(**variables), **streams)
    try:
        yield process
    finally:
        process.kill()
        for pid in ranks().values():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()
        wait_until(lambda: not processes_in(Path.cwd()), 60)


def log():
    return Path("log").read_text()
