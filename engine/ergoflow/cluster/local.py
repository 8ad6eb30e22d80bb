"""Starts the ranks of `run -n` with mpiexec, and lets them save when asked to stop.

mpiexec passes SIGUSR1 on, but follows SIGINT or SIGTERM with SIGKILL a quarter of a second later.
So we keep it away from those signals, and send SIGUSR1 in their place.
"""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

from ergoflow.errors import InputError, RunError
from ergoflow.parallel.launcher import Stop, forget_step, launched_rank, launched_tasks
from ergoflow.requirements import programs_folder

# The root says on its standard output that the ranks listen, and then how the run ended; a file
# would not do, since they may run on other nodes. They all exit with 0, since mpiexec would add a
# paragraph of its own to any other status.
LAUNCHED_BY_US = "ERGOFLOW_LAUNCHED"
NEWS = "ergoflow tells its parent: "
ERGOFLOW = (sys.executable, "-P", "-m", "ergoflow")  # the command, with this process's Python
MAX_RANKS = 1024
SIGNALS_TO_KILL = 3  # so many signals end the run without saving
PR_SET_PDEATHSIG = 1


def usable_cores() -> int:
    """The physical cores within this process's affinity and its container's quota."""
    if not hasattr(os, "sched_getaffinity"):
        return os.cpu_count() or 1
    threads = os.sched_getaffinity(0)
    cores = len(threads)
    with suppress(OSError):
        topology = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        cores = len({Path(topology.format(thread)).read_text() for thread in threads})
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, max(1, quota // period))
    return cores


def most_ranks() -> int:
    """The most ranks that an option may ask for."""
    return max(MAX_RANKS, int(os.environ.get("SLURM_NTASKS", 0)))


def rank_count(text: str, group: int) -> int:
    """How many ranks `-n` asks for."""
    allocated = int(os.environ.get("SLURM_NTASKS", 0))
    if text == "auto":
        # Under salloc on a login node, the ranks will not run here.
        elsewhere = allocated and "SLURMD_NODENAME" not in os.environ
        return max(1, (allocated if elsewhere else usable_cores()) // group) * group
    most = most_ranks()
    if not text.isdecimal() or not 1 <= int(text) <= most:
        raise InputError("-n", f"{text!r} is neither auto nor a count from 1 to {most}")
    return int(text)


def is_launched_by_us() -> bool:
    return LAUNCHED_BY_US in os.environ


def tell_parent(news: int | str) -> None:
    """Tell the `run -n` that started us the run's status, or that the run is under way."""
    if is_launched_by_us() and launched_rank() == 0:
        print(f"{NEWS}{news}", flush=True)


def _relay(lines: Iterable[bytes], news: list[str]) -> None:
    """Pass on the ranks' output, and collect the root's lines for us in `news`."""
    for line in lines:
        if told := re.search(f"{NEWS}(.+)", line.decode(errors="replace")):
            news.append(told[1].strip())
        else:
            with suppress(OSError):  # a terminal that has gone away must not end the run
                os.write(sys.stdout.fileno(), line)


def _stop_with_parent() -> None:
    """Have this new process asked to stop when its parent ends, even by SIGKILL."""
    with suppress(AttributeError):  # Linux only
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGUSR1)


def start_ranks(
    launcher: list[str],
    arguments: list[str],
    variables: dict[str, str],
    output: int | IO[bytes],
    errors: IO[bytes] | None = None,
) -> subprocess.Popen[bytes]:
    """Start ergoflow with these arguments under a launcher, which stops if this process ends."""
    return subprocess.Popen(
        [*launcher, *ERGOFLOW, *arguments],
        env=variables,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=errors,
        start_new_session=True,  # out of reach of the terminal's Ctrl-C
        preexec_fn=_stop_with_parent,
    )


def mpiexec(ranks: int) -> tuple[list[str], dict[str, str]]:
    """The start of a command that runs on so many ranks, and its environment."""
    program = shutil.which("mpiexec", path=programs_folder()) or shutil.which("mpiexec")
    if program is None:
        raise RunError("mpiexec is not on PATH, so only one rank can run; leave -n out")
    forget_step()
    defaults = {
        # By core, the first node of an allocation would get more ranks than it has tasks.
        "PRTE_MCA_rmaps_default_mapping_policy": "slot:oversubscribe",
        # Two runs side by side must not be bound to the same cores.
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    if "SLURM_JOB_ID" not in os.environ:
        # One machine needs no network. It may have none, and the search for one takes a second.
        defaults["OMPI_MCA_btl"] = "^tcp,ofi"
    return [program, "-n", str(ranks)], defaults | dict(os.environ)


def cause_of_failure(errors: str, status: int) -> str:
    """Why a command failed: our last message among its errors, or else the end of them."""
    ours = [line for line in errors.splitlines() if line.startswith("ergoflow: ")]
    # These lines also appear in a run that a launcher or the system ends later.
    ours = [line for line in ours if not re.search("ergoflow: warning: |is saved every", line)]
    said = ours[-1].removeprefix("ergoflow: ") if ours else " ".join(errors.split())[-400:]
    return said or f"it ended with status {status}"


def launch(ranks: int, arguments: list[str], stop: Stop) -> int:
    """Run ergoflow with these arguments on so many ranks, and return its status."""
    if launched_tasks() > 1 or "OMPI_COMM_WORLD_SIZE" in os.environ:
        raise InputError("-n", "a launcher has started the ranks already; leave -n out")
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        stop.listen([signal.SIGHUP])
    launcher, variables = mpiexec(ranks)
    process = start_ranks(launcher, arguments, variables | {LAUNCHED_BY_US: "1"}, subprocess.PIPE)
    return _supervise(process, stop)


def _supervise(process: subprocess.Popen[bytes], stop: Stop) -> int:
    """Wait for mpiexec, and pass on a request to stop once the ranks listen."""
    news: list[str] = []
    relay = threading.Thread(target=_relay, args=(process.stdout, news), daemon=True)
    relay.start()
    told = False
    while process.poll() is None:
        if stop.signals >= SIGNALS_TO_KILL:
            process.terminate()
            process.wait()
        elif stop.signals and news and not told:
            process.send_signal(signal.SIGUSR1)
            told = True
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.05)
    relay.join(5)
    if news and news[-1].isdecimal():
        return int(news[-1])
    if news and process.returncode in (1, 75) and stop.signals < SIGNALS_TO_KILL:
        return process.returncode  # a rank has said why it aborted
    if not news:
        raise RunError(f"mpiexec ended with status {process.returncode} before the run began")
    raise RunError(
        "the run was cut short, and its last checkpoint stands; "
        "the same command continues from there, if it has no --overwrite"
    )
