"""Build the stepper of each case of a job, on one group of ranks. This is the way into solvers/.

A stepper is made in four layers. Each is kept until a case needs another one:

- the spaces (`Pair`), for each mesh;
- the flow's matrices and initial fields (`FlowSetup`), for each set of forces, noise and sides;
- the drift and its solver, snes or batched, for each fluid;
- the time scheme (schemes.py), for each step size.

The first two are kept for every small mesh, since each round of a run comes back to those.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from importlib import metadata

from firedrake.petsc import PETSc
from mpi4py import MPI

from ergoflow.errors import InputError, RunError
from ergoflow.fem.compiler import compiling, private_cache, share_kernels
from ergoflow.fem.measuring import Measures
from ergoflow.fem.pair import Pair
from ergoflow.job.checks import least_shear
from ergoflow.job.flow import Flow
from ergoflow.job.job import Job
from ergoflow.job.mesh_checks import too_coarse
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.model.fluid import Fluid, ViscosityLaw, formula_law, power_law
from ergoflow.requirements import __version__
from ergoflow.solvers.batched.library import CompilerError
from ergoflow.solvers.batched.solver import BatchedSolver, BatchedSystem
from ergoflow.solvers.costs import block_width, chosen_stepper, step_seconds
from ergoflow.solvers.interfaces import MidpointSolver, NoiseFlow, Stepper
from ergoflow.solvers.loads import SampleLoads
from ergoflow.solvers.reactions import Reactions
from ergoflow.solvers.saddle import Projection, Saddle
from ergoflow.solvers.schemes import ImplicitStepper, SplitStepper
from ergoflow.solvers.series import NoiseSeries
from ergoflow.solvers.snes.solver import MumpsRecurrence, SnesSolver
from ergoflow.solvers.system import Drift, System

SMALL_UNKNOWNS = 12_000  # a setup of so many takes about 100 MB, and each mode adds a hundredth


@contextmanager
def open_simulation(
    job: Job, comm: MPI.Comm, first: Case | None = None
) -> Iterator["JobSimulation"]:
    """Set a job up for its first case, or for `first`. Firedrake must not have used `comm` yet."""
    with private_cache(comm):
        simulation = JobSimulation(job, comm, first)
        share_kernels()
        yield simulation


class JobSimulation:
    """The `Simulation` of interfaces.py. It keeps what it has built for the last case."""

    def __init__(self, job: Job, comm: MPI.Comm, first: Case | None) -> None:
        self._job, self._comm, self.versions = job, comm, _versions()
        self._flow: Flow | None = None
        self._law: tuple[ViscosityLaw, tuple[float, ...]] | None = None
        self._step = 0.0
        self._set_aside: dict[Grid, tuple[Pair, Measures, FlowSetup]] = {}
        self.warnings: list[str] = []
        self._can_compile = True
        self.stepper(first or job.settings.cases[0])  # so that most faults show before any work
        if job.settings.solver.petsc:
            self.warnings += self._option_warnings()

    def take_on(self, job: Job) -> None:
        self._job = job

    def _build_solver(self, case: Case, flow: Flow, fluid: Fluid) -> None:
        """Build the solver for another fluid, and the setup and spaces too if they change."""
        has_setup = flow is self._flow
        if flow.grid in self._set_aside:
            self.pair, self._measures, self.setup = self._set_aside.pop(flow.grid)
            has_setup = flow is self.setup.system.flow
        elif self._flow is None or flow.grid is not self._flow.grid:
            self.pair = pair = Pair(flow.grid, self._comm)
            self._measures = Measures(pair.velocity, pair.pressure, closed=not flow.boundary.open)
        if not has_setup:
            self.setup = FlowSetup(flow, self.pair, self._job.settings)
        self._drift = Drift(self.setup.system, fluid)
        self.solver = self._new_solver(case)
        observe = self._job.settings.observe
        self._reactions = Reactions(self._drift, observe) if observe.loaded_sides else None

    @compiling()
    def stepper(self, case: Case) -> Stepper:
        settings = self._job.settings
        flow, law = self._job.flow(case), law_of(settings, case)
        if flow is not self._flow or law != self._law:
            if self._flow is not None:
                if flow.grid is not self._flow.grid and _is_small(self._flow):
                    self._set_aside[self._flow.grid] = self.pair, self._measures, self.setup
                self._free_solver(keep_setup=flow is self._flow)
            self._build_solver(case, flow, Fluid(*law))
        elif case.step != self._step and not settings.observe.convergence:
            self.solver.forget()  # under `convergence`, all step sizes advance together
        self._flow, self._law, self._step = flow, law, case.step
        setup = self.setup
        starts = setup.initial, setup.second_start
        steps = case.step, settings.euler_steps(case)
        terms = self._drift, setup.loads, self._reactions
        parts = self._measures, *starts, *steps, self.solver, *terms
        if not setup.splits:
            return ImplicitStepper(*parts)
        batched = isinstance(self.solver, BatchedSolver)
        return SplitStepper(*parts, setup.batched.noise_flow if batched else setup.snes_noise_flow)

    def width(self, case: Case) -> int:
        return block_width(self._job, case, self._chosen_stepper(case))

    def cost(self, case: Case, samples: int) -> float:
        seconds = step_seconds(self._job, case, samples, self._chosen_stepper(case))
        return seconds / self._comm.size**0.6  # a group's ranks gain less than their number

    def _chosen_stepper(self, case: Case) -> str:
        return chosen_stepper(self._job, case, self._comm.size) if self._can_compile else "snes"

    def _new_solver(self, case: Case) -> MidpointSolver:
        """Return the chosen solver. Under "auto", snes stands in if batched cannot be compiled."""
        snes = partial(self.setup.snes, self._drift)
        if self._chosen_stepper(case) == "batched":
            try:
                return BatchedSolver(self.setup.batched, self._drift, not self.setup.splits, snes)
            except CompilerError as error:
                if self._job.settings.solver.stepper == "batched":
                    raise RunError(f'{error}. stepper = "snes" needs no such kernels') from None
                self._can_compile = False
                self.warnings.append(f"solver.stepper: the slower snes is taken, since {error}")
        return snes()

    def _free_solver(self, keep_setup: bool) -> None:
        """Free the last case's factors, so that they and the next case's never add up."""
        del self.solver, self._drift, self._reactions
        if not keep_setup:
            del self.setup
        # PETSc frees a group's objects only when all its ranks ask together.
        gc.collect()
        PETSc.garbage_cleanup(self._comm)

    @compiling()
    def _option_warnings(self) -> list[str]:
        """Say which of the job's options for PETSc have little or no effect."""
        if isinstance(self.solver, SnesSolver):
            return self.solver.warnings
        rarely = 'solver.petsc: under stepper = "batched", only steps that fall back to SNES use it'
        return [*self.setup.snes(self._drift).warnings, rarely]


class FlowSetup:
    """What all fluids and step sizes of one flow share: its matrices and its initial fields."""

    def __init__(self, flow: Flow, pair: Pair, settings: Settings) -> None:
        self._tolerance, self._options = settings.solver.tolerance, settings.solver.petsc
        self.system = System(flow, pair)
        self.saddle, self.loads = Saddle(self.system.unknowns), SampleLoads(self.system)
        self.splits = settings.scheme.splits and flow.stratonovich_modes > 0
        projection = Projection(self.system, self.saddle)
        if projection.singular:
            raise InputError(flow.source, *too_coarse(settings.mesh))
        self.initial = projection.start("flow.initial", flow.initial)
        self.second_start = None
        if flow.second_start:
            if settings.flow.earlier:  # a later leg starts at the time when the earlier one ended
                self.system.impose_boundary_at(settings.flow.earlier.time or 0)
            self.second_start = projection.start("observe.second_start", flow.second_start)
        projection.destroy()

    @cached_property
    def batched(self) -> BatchedSystem:
        """The flow's tables for the batched solver."""
        return BatchedSystem(self.system, self._tolerance)

    def snes(self, drift: Drift) -> SnesSolver:
        """Return a new snes solver for one fluid."""
        return SnesSolver(drift, self.saddle, self._tolerance, self._options)

    @cached_property
    def snes_noise_flow(self) -> NoiseFlow:
        """The noise's exact flow, with MUMPS for its projections."""
        return NoiseSeries(self.system, MumpsRecurrence(self.system, self.saddle), self._tolerance)


def _is_small(flow: Flow) -> bool:
    """Whether a flow's setup takes so little memory that it may be kept beside a larger one."""
    return flow.unknowns * (1 + flow.modes / 100) <= SMALL_UNKNOWNS


def law_of(settings: Settings, case: Case) -> tuple[ViscosityLaw, tuple[float, ...]]:
    """Return a case's viscosity law, and the numbers that it takes."""
    if formula := settings.fluid.law:
        names = tuple(sorted(formula.variables.intersection(case.values)))
        numbers = least_shear(formula.bound(case.values)), *(case.values[name] for name in names)
        return formula_law(formula, names), numbers
    return power_law, (case.values["p"], case.values["kappa"], case.values["viscosity"])


def _versions() -> dict[str, str]:
    """Return the versions of ergoflow and of the libraries that can change a result's bits."""
    versions = {"ergoflow": __version__}
    versions |= {name: metadata.version(name) for name in ("firedrake", "numpy", "scipy", "h5py")}
    mpi, mpi_version = MPI.get_vendor()
    for name, numbers in (("petsc", PETSc.Sys.getVersion()), (mpi, mpi_version)):
        versions[name] = ".".join(map(str, numbers))
    return versions
