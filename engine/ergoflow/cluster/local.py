"""`-n`: start ranks with mpiexec, and turn every request to stop into one that lets them save.

mpiexec passes SIGUSR1 on, but follows SIGINT or SIGTERM with SIGKILL a quarter of a second later.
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

from ergoflow.errors import InputError, RunError
from ergoflow.parallel.stopping import Stop

# The root says on its standard output that the ranks listen, and then how the run ended; a file
# would not do, since they may run on other nodes. They all exit with 0, since mpiexec would add a
# paragraph of its own to any other status.
LAUNCHED_BY_US = "ERGOFLOW_LAUNCHED"
NEWS = "ergoflow tells its parent: "
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
MAX_RANKS = 1024
IMPATIENT = 3  # so many signals end the run without saving
PR_SET_PDEATHSIG = 1


def launched_rank() -> int:
    """Before MPI has started."""
    return int(next((os.environ[name] for name in RANK_VARIABLES if name in os.environ), 0))


def usable_cores() -> int:
    """Physical ones, within this process's affinity and its container's quota."""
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


def is_launched_by_us() -> bool:
    return LAUNCHED_BY_US in os.environ


def tell_parent(news: int | str) -> None:
    """Give the run's status, or say that it is under way."""
    if is_launched_by_us() and launched_rank() == 0:
        print(f"{NEWS}{news}", flush=True)


def _relay(lines: Iterable[bytes], news: list[str]) -> None:
    """Pass on the ranks' output, but for the root's news."""
    for line in lines:
        if told := re.search(f"{NEWS}(.+)", line.decode(errors="replace")):
            news.append(told[1].strip())
        else:
            with suppress(OSError):  # a terminal that has gone away must not end the run
                os.write(sys.stdout.fileno(), line)


def _stop_with_parent() -> None:
    with suppress(AttributeError):  # Linux only
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGUSR1)


def launch(ranks: int, arguments: list[str], stop: Stop) -> int:
    """Run ergoflow with these arguments on so many ranks, and give its status."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    if tasks != "1" or "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        raise InputError("-n", "a launcher has started the ranks already; leave -n out")
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        raise RunError("-n needs mpiexec, which is not on PATH; without -n, one rank runs")
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        stop.listen([signal.SIGHUP])
    # Two runs side by side must not be bound to the same cores.
    defaults = {
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    if "SLURM_JOB_ID" not in os.environ:
        defaults["OMPI_MCA_btl"] = "^tcp"  # one machine needs no network, and may have none
    process = subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "ergoflow", *arguments],
        env=defaults | dict(os.environ) | {LAUNCHED_BY_US: "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        start_new_session=True,  # out of reach of the terminal's Ctrl-C
        preexec_fn=_stop_with_parent,
    )
    return _supervise(process, stop)


def _supervise(mpiexec: subprocess.Popen[bytes], stop: Stop) -> int:
    news: list[str] = []
    relay = threading.Thread(target=_relay, args=(mpiexec.stdout, news), daemon=True)
    relay.start()
    told = False
    while mpiexec.poll() is None:
        if stop.signals >= IMPATIENT:
            mpiexec.terminate()
            mpiexec.wait()
        elif stop.signals and news and not told:
            mpiexec.send_signal(signal.SIGUSR1)
            told = True
        with suppress(subprocess.TimeoutExpired):
            mpiexec.wait(0.05)
    relay.join(5)
    if news and news[-1].isdecimal():
        return int(news[-1])
    if news and mpiexec.returncode in (1, 75) and stop.signals < IMPATIENT:
        return mpiexec.returncode  # a rank has said why it aborted
    if not news:
        raise RunError(f"mpiexec ended with status {mpiexec.returncode} before the run began")
    raise RunError(
        "the run was cut short, and its last checkpoint stands; "
        "the same command continues from there, if it has no --overwrite"
    )
