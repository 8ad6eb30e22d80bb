"""Time one `ergoflow run` on a layout of ranks, on this machine or in a SLURM allocation."""

import itertools
import json
import os
import socket
import statistics
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ergoflow.cluster import local, slurm
from ergoflow.cluster.scaling.short_job import Layout
from ergoflow.errors import RunError, writing
from ergoflow.job.job import Job
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.options import PHASES

LOST_SAMPLES = 3  # the status of a run that came to its end without some of its samples


@dataclass(frozen=True)
class Timing:
    """A timing is the wall time of one run, split into phases that are means over its groups."""

    layout: Layout
    nodes: int
    oversubscribed: bool  # whether it had more ranks than there are cores
    phases: dict[str, float]
    lost_samples: bool = False

    @property
    def stepping(self) -> float:
        """The seconds without start-up and the last write, which a longer run does not add to."""
        return sum(self.phases[name] for name in ("solving", "waiting", "reducing"))


@dataclass(frozen=True)
class Machine:
    """The machine is where the ranks run: this host, or the nodes of a SLURM allocation."""

    name: str
    cores: list[int]  # of each node; in an allocation, its tasks
    plugin: str = slurm.MPIEXEC

    @classmethod
    def here(cls, library: str, plugin: str | None) -> "Machine":
        """Return the machine that we are on. `library` is the version text of MPI."""
        if "SLURM_JOB_ID" not in os.environ:
            return cls(socket.gethostname(), [local.usable_cores()])
        name = f"{os.environ.get('SLURM_CLUSTER_NAME', 'SLURM')}, job {os.environ['SLURM_JOB_ID']}"
        return cls(name, slurm.tasks_on_nodes(), plugin or slurm.launcher(library))

    def nodes(self, ranks: int) -> int:
        """Return the fewest nodes that have room for so many ranks, or else all of them."""
        too_few = sum(room < ranks for room in itertools.accumulate(self.cores))
        return min(too_few + 1, len(self.cores))

    def launcher(self, ranks: int) -> tuple[list[str], dict[str, str]]:
        """Return the start of a command that runs on so many ranks, and its environment."""
        if self.plugin == slurm.MPIEXEC:
            return local.mpiexec(ranks)
        # Left to itself, srun would spread a few ranks over all nodes, with memory buses to spare.
        options = [f"--nodes={self.nodes(ranks)}", "--kill-on-bad-exit=0"]
        if ranks > sum(self.cores):
            options.append("--overcommit")
        variables = {k: v for k, v in os.environ.items() if k != "SLURM_NTASKS_PER_NODE"}
        return [*slurm.srun(self.plugin, ranks), *options], variables


def timed_run(
    job: Job, layout: Layout, machine: Machine, folder: Path, stop: Stop
) -> Timing | None:
    """Run a job in a temporary folder within `folder`. Return None if a signal stopped it."""
    launcher, variables = machine.launcher(layout.ranks)
    with writing(folder):  # which all nodes can see, unlike the system's temporary folder
        scratch = tempfile.TemporaryDirectory(
            prefix="running-", dir=folder.absolute(), ignore_cleanup_errors=True
        )
    with scratch as name:
        copy, timings, log = (Path(name, file) for file in ("job.toml", "timings.json", "log"))
        copy.write_text(job.settings.to_toml())
        run = ["run", str(copy), f"--output={name}/run.h5"]
        run += [f"--ranks-per-trajectory={layout.group}", f"--timings={timings}"]
        run += ["--checkpoint-every=1d"]  # or slow layouts alone would pay for checkpoints
        started = time.monotonic()
        with log.open("wb") as output:
            status = _wait_for(local.start_ranks(launcher, run, variables, output, output), stop)
        wall = time.monotonic() - started
        if stop.signals:
            return None
        if status not in (0, LOST_SAMPLES):
            said = log.read_text(errors="replace").replace(str(copy), str(job.path))
            raise RunError(local.cause_of_failure(said, status).partition(". The work so far")[0])
        groups = json.loads(timings.read_text())
    phases = {phase: statistics.fmean(group[phase] for group in groups) for phase in PHASES}
    phases["start-up"] += wall - sum(phases.values())  # the launcher's time, which no rank sees
    nodes, oversubscribed = machine.nodes(layout.ranks), layout.ranks > sum(machine.cores)
    return Timing(layout, nodes, oversubscribed, phases, status == LOST_SAMPLES)


def _wait_for(process: subprocess.Popen[bytes], stop: Stop) -> int:
    """Wait for a launcher to end, or end it at a signal. Return its status."""
    while process.poll() is None and not stop.signals:
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    process.terminate()  # unlike SIGKILL, this lets a launcher end its ranks
    return process.wait()
