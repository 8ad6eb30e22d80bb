"""Try out what a run needs of a site: libraries, files, SLURM, MPI and the compiler.

`ergoflow doctor` runs these checks, so that a fault shows before a job has waited in the queue.
Each returns a `Finding`, or raises an error that says what to do.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py

from ergoflow import requirements
from ergoflow.cluster import local, slurm
from ergoflow.errors import RunError, counted, writing
from ergoflow.store.output import ResultsWriter
from ergoflow.store.tree import ArrayTree

TIMEOUT = 120  # seconds for a check that starts processes
TRIAL = """
mesh.cells = [3, 3]
fluid.p = 3
flow = {force = ["y", "0"], noise = [["sin(pi * y)", "0"]]}
time = {step = 0.125, end = 0.25}
ensemble.samples = 2
solver.stepper = "batched"
"""


class Finding(NamedTuple):
    """A finding is what a check that passed has to say, with any caution about the site."""

    text: str
    caution: str = ""


def _run(command: list[str], variables: Mapping[str, str], cure: str) -> str:
    """Run a command and return its output. If it fails, the error ends with the `cure`."""
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        env=variables,
    ) as process:
        try:
            output, errors = process.communicate(timeout=TIMEOUT)
        except subprocess.TimeoutExpired:
            process.terminate()  # unlike SIGKILL, this lets a launcher end its ranks
            raise RunError(f"there was no answer in {TIMEOUT} s. {cure}") from None
    if process.returncode:
        raise RunError(f"{local.cause_of_failure(errors, process.returncode)}. {cure}")
    return output


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    with writing(folder), tempfile.TemporaryDirectory(".doctor", "ergoflow", folder) as name:
        yield Path(name).absolute()


def versions(library: str) -> Finding:
    """List the versions of the libraries. `library` is the version text of MPI."""
    names = (*requirements.STACK, "h5py", "numpy")
    found = ", ".join(f"{name} {requirements.installed(name)}" for name in names)
    return Finding(f"{found}, {library.splitlines()[0].split(',')[0]}")


def files(folder: Path) -> Finding:
    """Write a file twice, as checkpoints do."""
    with _scratch(folder) as scratch, ResultsWriter(scratch / "trial.h5") as output:
        for _ in range(2):
            output.write(ArrayTree())
        free = shutil.disk_usage(folder).free / 1e9
        text = f"{folder.absolute()} takes writes and renames, and has {free:,.0f} GB free"
        if output.locked:
            return Finding(f"{text}; locks work")
        return Finding(text, "it has no locks, so start no second run on one output")


def solving() -> Finding:
    """Run a tiny job without the kernels of earlier runs, so that the compiler must work."""
    with tempfile.TemporaryDirectory(prefix="ergoflow-doctor-") as scratch:
        job = Path(scratch, "trial.toml")
        job.write_text(TRIAL)
        run = [*local.ERGOFLOW, "run", str(job), "-o", f"{job}.h5"]
        cure = "Load the site's compiler, or use ./with-env, which brings its own"
        _run(run, os.environ | {"ERGOFLOW_RECOMPILE": "1"}, cure)
    return Finding("kernels compile and load, and a tiny job runs")


def scheduler(library: str) -> Finding:
    """Ask SLURM for the size of its arrays and for its MPI plugins."""
    if not shutil.which("sbatch"):
        return Finding("it is not on PATH", "submit will not work here, but run -n will")
    try:
        site, how = slurm.settings(), slurm.launcher(library)
    except RunError as error:
        raise RunError(f"{error}. Load the site's SLURM module, or try on a login node") from None
    starts = "mpiexec, as no plugin suits this MPI" if how == slurm.MPIEXEC else f"srun --mpi={how}"
    text = f"arrays of up to {site.get('MaxArraySize')} shards; ranks start with {starts}"
    if defaults := sorted(name for name in os.environ if name.startswith("SBATCH_")):
        beaten = "the #SBATCH lines of your own scripts, but not the options of submit"
        return Finding(text, f"your shell sets {', '.join(defaults)}, which beats {beaten}")
    return Finding(text)


def ranks(folder: Path, library: str, how: str | None) -> Finding:
    """Start the allocation's tasks, or else two ranks here, and let them write one file."""
    tasks, nodes = 2, 1
    if "SLURM_JOB_ID" in os.environ:
        nodes = int(os.environ.get("SLURM_JOB_NUM_NODES", 1))
        tasks, how = int(os.environ.get("SLURM_NTASKS", nodes)), how or slurm.launcher(library)
    if "SLURM_JOB_ID" not in os.environ or how == slurm.MPIEXEC:
        start, variables = local.mpiexec(tasks)
    else:
        start, variables = slurm.srun(str(how), tasks), dict(os.environ)
    name = " ".join([Path(start[0]).name, start[1]]).removesuffix(" -n")
    cure = "Try another plugin of srun --mpi=list, or mpiexec, with --mpi; give submit the same"
    with _scratch(folder) as scratch:
        probe = [sys.executable, "-P", "-m", "ergoflow.parallel.probe", str(scratch)]
        found = json.loads(_run([*start, *probe], variables, cure).splitlines()[-1])
    if found["ranks"] != tasks or len(found["hosts"]) < nodes:
        world = f"{counted(found['ranks'], 'rank')} on {counted(len(found['hosts']), 'node')}"
        raise RunError(f"{name} formed a world of {world}, not of {tasks} on {nodes}. {cure}")
    if found["blind"]:
        blind = ", ".join(found["blind"])
        raise RunError(f"{blind} cannot see {folder}. Put the output on a shared file system")
    text = f"{name} joins {counted(tasks, 'rank')} on {', '.join(found['hosts'][:8])}"
    if not found.get("locks", True):
        return Finding(text, "locks do not reach all of them, so start no second run on one output")
    if not h5py.get_config().mpi:
        return Finding(text, "h5py lacks MPI, so the root will write the finished file alone")
    if error := found.get("mpi_io_error"):
        return Finding(text, f"the root will write the finished file alone. MPI-IO failed: {error}")
    if "SLURM_JOB_ID" not in os.environ and shutil.which("sbatch"):
        return Finding(
            f"{text}, which write one HDF5 file", "to try the nodes, run this under salloc"
        )
    return Finding(f"{text}, which write one HDF5 file" if tasks > 1 else text)
