"""Put a job's scheme together on one group of ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

from firedrake.petsc import PETSc
from mpi4py import MPI

from ergoflow import __version__
from ergoflow.fem.compiler import compiling
from ergoflow.fem.discretisation import Discretisation
from ergoflow.fem.kernel_cache import private_cache, share_kernels
from ergoflow.fem.observables import Observables
from ergoflow.fem.saddle import Saddle, helmholtz_start
from ergoflow.fem.snes import SnesStepper
from ergoflow.job.job import Job
from ergoflow.sampling.stepper import Scheme, Stepper


def _versions() -> dict[str, str]:
    versions = {"ergoflow": __version__}
    versions |= {name: metadata.version(name) for name in ("firedrake", "numpy", "scipy", "h5py")}
    mpi, mpi_version = MPI.get_vendor()
    for name, numbers in (("petsc", PETSc.Sys.getVersion()), (mpi, mpi_version)):
        versions[name] = ".".join(map(str, numbers))
    return versions


@compiling()
def _scheme(job: Job, comm: MPI.Comm) -> Scheme:
    discretisation = Discretisation(job, comm)
    saddle = Saddle(discretisation)
    initial = helmholtz_start(saddle)
    stepper: Stepper
    if job.settings.solver.stepper == "batched":
        from ergoflow.fem.batched.stepper import BatchedStepper

        stepper = BatchedStepper(saddle)
    else:
        stepper = SnesStepper(saddle)
    return Scheme(Observables(discretisation), stepper, initial, _versions())


@contextmanager
def open_scheme(job: Job, comm: MPI.Comm) -> Iterator[Scheme]:
    """`comm` must be new to Firedrake."""
    with private_cache(comm):
        scheme = _scheme(job, comm)
        share_kernels()
        yield scheme
