"""Runs SLURM's commands, with retries if the controller is busy, and reads their answers."""

import getpass
import os
import re
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ergoflow.errors import RunError

PAUSES = (1, 2, 4, 8, 16)  # seconds between the tries of a command
BUSY = re.compile(r"timed out|unable to contact|temporarily|zero bytes were transmitted", re.I)
# The variables that describe a job or its step, as opposed to the site.
JOB_VARIABLE = re.compile(
    r"SLURMD?_(?!CONF|CLUSTERS$|JWT$|MPI_TYPE$|PMIX_DIRECT)|PMI_|PMIX_(?!MCA)"
)
MPIEXEC = "mpiexec"  # in place of a plugin of srun


class BusyError(RunError):
    """The controller did not answer. It may have carried out the command all the same."""


def _environment() -> dict[str, str]:
    """Our variables, without those that would mislead SLURM's commands."""
    # A user's defaults for squeue could hide jobs from us.
    names = [name for name in os.environ if not name.startswith("SQUEUE_")]
    if "SLURM_JOB_ID" in os.environ:
        # sbatch would pass this job's CPUs and memory on, and srun would take them for options.
        names = [name for name in names if not JOB_VARIABLE.match(name)]
    return {name: os.environ[name] for name in names}


def ask_once(*command: str, timeout: float = 120) -> str:
    """Run a command of SLURM once, and return its output."""
    variables = _environment()
    try:
        result = subprocess.run(
            command, capture_output=True, text=True, env=variables, timeout=timeout, check=False
        )
    except FileNotFoundError:
        raise RunError(f"{command[0]} is not on PATH") from None
    except subprocess.TimeoutExpired:
        raise BusyError(f"{command[0]} gave no answer in {timeout:g} s") from None
    if result.returncode:
        error = BusyError if BUSY.search(result.stderr) else RunError
        raise error(f"{command[0]} failed: {' '.join(result.stderr.split())}")
    return result.stdout or result.stderr  # older versions of srun list their plugins there


def ask(*command: str, done: Callable[[], str] = str) -> str:
    """Run a command, again if the controller is busy, and return its output.

    A command whose answer was lost may have worked. `done` then returns that answer, or else "".
    """
    for pause in PAUSES:
        try:
            return ask_once(*command)
        except BusyError:
            time.sleep(pause)
            if answer := done():
                return answer
    return ask_once(*command)


@dataclass(frozen=True)
class JobId:
    """A job's number, and its cluster if that is not the default one."""

    number: str
    cluster: str = ""

    @classmethod
    def parse(cls, text: str) -> "JobId":
        return cls(*text.split(";"))

    def __str__(self) -> str:
        return f"{self.number};{self.cluster}".rstrip(";")

    @property
    def where(self) -> list[str]:
        """The option that sends a command to the job's cluster."""
        return [f"--clusters={self.cluster}"] if self.cluster else []


def squeue(where: Sequence[str], *options: str) -> list[str]:
    """The command that lists this user's jobs."""
    return ["squeue", *where, "--noheader", "--all", f"--user={getpass.getuser()}", *options]


def sbatch(script: Path, options: Sequence[str], where: Sequence[str]) -> JobId:
    """Submit a script once, even if an answer is lost on the way."""

    def queued() -> str:
        cluster = ""
        for line in ask(*squeue(where, "--format=%F %o")).splitlines():
            first, _, rest = line.partition(" ")
            cluster = rest if first == "CLUSTER:" else cluster
            if rest == str(script):
                return str(JobId(first, cluster))
        return ""

    answer = ask("sbatch", "--parsable", *options, *where, str(script), done=queued)
    return JobId.parse(answer.split()[-1])


def settings(where: Sequence[str] = ()) -> dict[str, str]:
    """The site's configuration."""
    return dict(re.findall(r"^(\w+) *= (.*)$", ask("scontrol", *where, "show", "config"), re.M))


def tasks_on_nodes() -> list[int]:
    """The tasks on each node of the allocation that we are in. SLURM writes them as "32(x4),8"."""
    parts = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_TASKS_PER_NODE", "1"))
    return [int(tasks) for tasks, nodes in parts for _ in range(int(nodes or 1))]


def srun(plugin: str, tasks: int) -> list[str]:
    """The start of a command that runs on so many of the allocation's tasks, from any shell."""
    return ["srun", f"--mpi={plugin}", f"--ntasks={tasks}", "--export=ALL", "--overlap"]


def plugins() -> list[str]:
    """The MPI plugins that srun has."""
    return re.findall(r"\b(?:none|pmi2|pmix\w*|cray_\w+)\b", ask("srun", "--mpi=list"))


def launcher(library: str) -> str:
    """The plugin with which srun can start our MPI, or else MPIEXEC.

    `library` is the version text of that MPI. The site's default plugin is taken if it suits, and
    otherwise the usual one for that kind of MPI, which is the first that suits.
    """
    suitable: tuple[str, ...]
    if major := re.match(r"Open MPI v(\d+)", library):
        suitable = ("pmix",) if int(major[1]) >= 5 else ("pmix", "pmi2")
    else:
        suitable = ("cray_shasta" if "CRAY" in library else "pmi2", "pmi2", "pmix")
    offered = plugins()
    default = os.environ.get("SLURM_MPI_TYPE") or settings().get("MpiDefault", "")
    if default in offered and default.startswith(suitable):
        return default
    return suitable[0] if suitable[0] in offered else MPIEXEC
