"""Put model, spaces, solver and scheme together for each case of a job, on one group of ranks."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from importlib import metadata

from firedrake.petsc import PETSc
from mpi4py import MPI

from ergoflow.errors import InputError, RunError
from ergoflow.fem.compiler import compiling, private_cache, share_kernels
from ergoflow.fem.measuring import Measures
from ergoflow.fem.pair import Pair
from ergoflow.job.case import Case
from ergoflow.job.checks import least_shear
from ergoflow.job.flow import Flow
from ergoflow.job.job import Job
from ergoflow.job.mesh_checks import too_coarse
from ergoflow.job.schema import Settings
from ergoflow.model.fluid import Fluid, Law, formula_law, power_law
from ergoflow.requirements import __version__
from ergoflow.solvers.batched.library import CompilerError
from ergoflow.solvers.batched.solver import BatchedSolver, BatchedSystem
from ergoflow.solvers.costs import block_width, chosen_stepper, step_seconds
from ergoflow.solvers.interfaces import MidpointSolver, NoiseFlow, Stepper
from ergoflow.solvers.reactions import Reactions
from ergoflow.solvers.saddle import Projection, Saddle, UndeterminedPressureError
from ergoflow.solvers.schemes import Clock, ImplicitStepper, SplitStepper
from ergoflow.solvers.series import NoiseSeries
from ergoflow.solvers.snes.solver import MumpsRecurrence, SnesSolver
from ergoflow.solvers.system import Drift, System


def law_of(settings: Settings, case: Case) -> tuple[Law, tuple[float, ...]]:
    """A case's viscosity, and the numbers that it takes."""
    if formula := settings.fluid.law:
        names = tuple(sorted(formula.variables.intersection(case.values)))
        numbers = least_shear(formula.bound(case.values)), *(case.values[name] for name in names)
        return formula_law(formula, names), numbers
    return power_law, (case.values["p"], case.values["kappa"], case.values["viscosity"])


def _versions() -> dict[str, str]:
    versions = {"ergoflow": __version__}
    versions |= {name: metadata.version(name) for name in ("firedrake", "numpy", "scipy", "h5py")}
    mpi, mpi_version = MPI.get_vendor()
    for name, numbers in (("petsc", PETSc.Sys.getVersion()), (mpi, mpi_version)):
        versions[name] = ".".join(map(str, numbers))
    return versions


class FlowSetup:
    """What the fluids and steps of one flow share."""

    def __init__(self, flow: Flow, pair: Pair, settings: Settings) -> None:
        self._solving, self.system = settings.solver, System(flow, pair)
        self.saddle = Saddle(self.system.unknowns)
        self.splits = settings.scheme.splits and flow.modes > 0
        try:
            projection = Projection(self.system, self.saddle)
        except UndeterminedPressureError:
            raise InputError(flow.source, *too_coarse(settings.mesh)) from None
        self.initial = projection.start("flow.initial", flow.initial)
        self.second_start = None
        if flow.second_start:
            if settings.flow.earlier and flow.boundary.unsteady:
                self.system.unknowns.impose(flow.boundary_at(settings.flow.earlier.time or 0))
            self.second_start = projection.start("observe.second_start", flow.second_start)
        projection.destroy()

    @cached_property
    def batched(self) -> BatchedSystem:
        return BatchedSystem(self.system, self._solving.tolerance)

    def snes(self, drift: Drift) -> SnesSolver:
        tolerance, options = self._solving.tolerance, self._solving.petsc
        return SnesSolver(self.system, drift, self.saddle, tolerance, options)

    def batched_solver(self, drift: Drift) -> BatchedSolver:
        return BatchedSolver(self.batched, drift, not self.splits, lambda: self.snes(drift))

    @cached_property
    def batched_noise_flow(self) -> NoiseFlow:
        return self.batched.noise_flow()

    @cached_property
    def snes_noise_flow(self) -> NoiseFlow:
        projection = Projection(self.system, self.saddle)
        recurrence = MumpsRecurrence(self.system, self.saddle, projection)
        return NoiseSeries(self.system, recurrence, projection.solve, self._solving.tolerance)


class JobSimulation:
    """The `Simulation` of solvers/interfaces.py. It keeps the last grid, flow and fluid."""

    setup: FlowSetup
    solver: MidpointSolver
    _drift: Drift
    _clock: Clock
    _reactions: Reactions | None

    def __init__(self, job: Job, comm: MPI.Comm, first: Case | None = None) -> None:
        self._job, self._comm, self.versions = job, comm, _versions()
        self._flow: Flow | None = None
        self._law: tuple[Law, tuple[float, ...]] | None = None
        self._steps: set[float] = set()
        self.warnings: list[str] = []
        self._can_compile = True
        self.stepper(first or job.settings.cases[0])  # so that most faults show before any work
        if job.settings.solver.petsc:
            self.warnings += self._try_options()

    def _chosen_stepper(self, case: Case) -> str:
        return chosen_stepper(self._job, case, self._comm.size) if self._can_compile else "snes"

    def _new_solver(self, case: Case) -> MidpointSolver:
        if self._chosen_stepper(case) == "batched":
            try:
                return self.setup.batched_solver(self._drift)
            except CompilerError as error:
                if self._job.settings.solver.stepper == "batched":
                    raise RunError(f'{error}. stepper = "snes" needs no such kernels') from None
                self._can_compile = False
                self.warnings.append(f"solver.stepper: the slower snes is taken, since {error}")
        return self.setup.snes(self._drift)

    @compiling()
    def _try_options(self) -> list[str]:
        if isinstance(self.solver, SnesSolver):
            return self.solver.warnings
        rarely = 'solver.petsc: under stepper = "batched", only steps that fall back to SNES use it'
        return [*self.setup.snes(self._drift).warnings, rarely]

    def _prepare(self, case: Case, flow: Flow, law: tuple[Law, tuple[float, ...]]) -> None:
        new_grid = self._flow is None or flow.grid is not self._flow.grid
        if self._flow is not None:
            del self.solver, self._drift, self._clock, self._reactions
            if flow is not self._flow:
                del self.setup
            # PETSc frees a group's objects only when all its ranks ask together.
            gc.collect()
            PETSc.garbage_cleanup(self._comm)
        if new_grid:
            self.pair = Pair(flow.grid, self._comm)
            self._measures = Measures(
                self.pair.velocity, self.pair.pressure, not flow.boundary.open
            )
        if flow is not self._flow:
            self.setup = FlowSetup(flow, self.pair, self._job.settings)
        self._drift = Drift(self.setup.system, Fluid(*law))
        self.solver = self._new_solver(case)
        system, sides = self.setup.system, self._job.settings.observe.forces
        self._clock = Clock(system, self._drift)
        self._reactions = Reactions(system, self._drift, sides) if sides else None
        self._flow, self._law, self._steps = flow, law, set()

    @compiling()
    def stepper(self, case: Case) -> Stepper:
        settings = self._job.settings
        flow, law = self._job.flow(case), law_of(settings, case)
        if flow is not self._flow or law != self._law:
            self._prepare(case, flow, law)
        if case.step not in self._steps and not settings.observe.convergence:
            self._steps.clear()
            self.solver.forget()
        self._steps.add(case.step)
        setup, natural = self.setup, self._drift.fluid.natural
        parts = (
            self._measures,
            setup.initial,
            setup.second_start,
            natural,
            case.step,
            settings.euler_steps(case),
            self.solver,
            self._clock,
            self._reactions,
        )
        if not setup.splits:
            return ImplicitStepper(*parts)
        batched = isinstance(self.solver, BatchedSolver)
        return SplitStepper(*parts, setup.batched_noise_flow if batched else setup.snes_noise_flow)

    def width(self, case: Case) -> int:
        return block_width(self._job, case, self._chosen_stepper(case))

    def cost(self, case: Case, samples: int) -> float:
        seconds = step_seconds(self._job, case, samples, self._chosen_stepper(case))
        return seconds / self._comm.size**0.6


@contextmanager
def open_simulation(job: Job, comm: MPI.Comm, first: Case | None = None) -> Iterator[JobSimulation]:
    """`comm` must be new to Firedrake."""
    with private_cache(comm):
        simulation = JobSimulation(job, comm, first)
        share_kernels()
        yield simulation
