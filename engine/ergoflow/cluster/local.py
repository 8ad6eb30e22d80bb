"""`-n`: start ranks with mpiexec, and turn every request to stop into one that lets them save.

mpiexec passes SIGUSR1 on, but follows SIGINT or SIGTERM with SIGKILL a quarter of a second later.
"""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from ergoflow.errors import InputError, RunError
from ergoflow.parallel.stopping import Stop

# The root says in this file that the ranks listen, and then how the run ended. They all exit
# with 0, since mpiexec would add a paragraph of its own to any other status.
STATUS_FILE = "ERGOFLOW_STATUS_FILE"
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
    return STATUS_FILE in os.environ


def tell_parent(status: int | None) -> None:
    """None means that the run is under way."""
    if is_launched_by_us() and launched_rank() == 0:
        with suppress(OSError):  # the parent may have been killed
            Path(os.environ[STATUS_FILE]).write_text("" if status is None else str(status))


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
    with tempfile.TemporaryDirectory(prefix="ergoflow-") as folder:
        status = Path(folder, "status")
        process = subprocess.Popen(
            [mpiexec, "-n", str(ranks), sys.executable, "-P", "-m", "ergoflow", *arguments],
            env=defaults | dict(os.environ) | {STATUS_FILE: str(status)},
            stdin=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of the terminal's Ctrl-C
            preexec_fn=_stop_with_parent,
        )
        told = False
        while process.poll() is None:
            if stop.signals >= IMPATIENT:
                process.terminate()
                process.wait()
            elif stop.signals and status.exists() and not told:
                process.send_signal(signal.SIGUSR1)
                told = True
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.05)
        return int(status.read_text() or 1) if status.exists() else 1
