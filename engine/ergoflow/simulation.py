"""Put a job's steppers together on one group of ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ergoflow import __version__
from ergoflow.fem.batched.stepper import BatchedStepper
from ergoflow.fem.discretisation import Discretisation
from ergoflow.fem.observables import Observables
from ergoflow.fem.saddle import Saddle, helmholtz_start
from ergoflow.fem.snes import SnesStepper
from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.sampling.stepper import Step
from ergoflow.toolchain.cache import private_cache, share_kernels
from ergoflow.toolchain.compiler import compiling


def _versions() -> dict[str, str]:
    versions = {"ergoflow": __version__}
    versions |= {name: metadata.version(name) for name in ("firedrake", "numpy", "scipy", "h5py")}
    mpi, mpi_version = MPI.get_vendor()
    for name, numbers in (("petsc", PETSc.Sys.getVersion()), (mpi, mpi_version)):
        versions[name] = ".".join(map(str, numbers))
    return versions


class CaseStepper:
    substeps, centred = 1, True

    def __init__(self, simulation: "JobSimulation", case: Case) -> None:
        self._solver, self._case = simulation.solver, case
        self.space, self.initial = simulation.space, simulation.initial
        self.natural = simulation.discretisation.rheology(case).natural

    def lanes(self, samples: int) -> int:
        return self._solver.width

    def step(
        self, time: float, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        step = self._solver.step(self._case, velocity, guess, dW[0], live)
        return replace(step, velocity=step.midpoint + (step.midpoint - velocity))


class JobSimulation:
    @compiling()
    def __init__(self, job: Job, comm: MPI.Comm) -> None:
        known = len(job.warnings)
        self.discretisation = Discretisation(job, comm)
        saddle = Saddle(self.discretisation)
        self.initial, self.versions = helmholtz_start(saddle), _versions()
        batched = job.settings.solver.stepper == "batched"
        self.solver = BatchedStepper(saddle) if batched else SnesStepper(saddle)
        self.space, self.warnings = Observables(self.discretisation), job.warnings[known:]

    def stepper(self, case: Case) -> CaseStepper:
        return CaseStepper(self, case)

    def width(self, case: Case) -> int:
        return self.solver.width

    def cost(self, case: Case, samples: int) -> float:
        return 0.003 if case.p == 2 else 0.015


@contextmanager
def open_simulation(job: Job, comm: MPI.Comm) -> Iterator[JobSimulation]:
    """`comm` must be new to Firedrake."""
    with private_cache(comm):
        simulation = JobSimulation(job, comm)
        share_kernels()
        yield simulation
