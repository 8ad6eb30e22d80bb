"""The tables of a job file as pydantic models, each with the rules that concern it alone.

docs/job.md explains every key. A rule that fails raises an `InputError` with the key's name within
its table, and `reading.py` puts the file and the table in front.
"""

import itertools
import math
import re
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from ergoflow.errors import InputError, suggestion
from ergoflow.job.formula import COORDINATES, VELOCITIES, Formula, variables_of
from ergoflow.job.transport_noise import wave_vectors
from ergoflow.job.values import (
    FLUID,
    ByName,
    Coefficient,
    Component,
    Distinct,
    Drag,
    InFlow,
    IntegralName,
    Integrand,
    InTime,
    LawFormula,
    Number,
    OneOrMore,
    Whole,
    as_list,
)
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.simplicial import MAX_CELLS

MAX_CASES = 2_500
MAX_STEPS = 10_000_000
MAX_SAMPLES = 10_000_000
MAX_MODES = 10_000
MAX_PARTICLES = 100_000

Positive = Annotated[Number, Field(gt=0)]
T = TypeVar("T")
Swept = Annotated[list[T], OneOrMore, Field(min_length=1, max_length=MAX_CASES), Distinct]
# An empty list counts as none, so that both spellings are the same run.
EmptyIsNone = AfterValidator(lambda entries: entries or None)
SideName = Annotated[str, BeforeValidator(str)]  # a Gmsh file's side may be given by its tag
Refinements = Swept[Annotated[Whole, Field(ge=0, le=20)]]
Steps = Annotated[list[Positive], OneOrMore, Field(min_length=1)]
Lowered = BeforeValidator(lambda name: re.sub("[_ –]", "-", str(name).strip().lower()))


class JobTable(BaseModel, extra="forbid", frozen=True):
    """A table of the job file. It is frozen, and refuses keys that it does not know."""


class MeshTable(JobTable):
    """[mesh] gives the domain, as a box or a Gmsh file, and the finite element."""

    shape: Annotated[Literal["rectangle", "box"], Lowered] | None = None
    cells: list[Annotated[Whole, Field(ge=1)]] | None = None
    size: list[Annotated[Number, Field(ge=1e-9, le=1e9)]] | None = None
    file: str | None = None
    element: Annotated[str, Lowered] = "taylor-hood"
    degree: Annotated[Whole, Field(ge=1, le=8)] | None = None
    refinements: Refinements = [0]
    periodic: list[str] | bool | None = None
    # The groups of a Gmsh file's cells that contain fluid, or true for all of them.
    regions: list[str] | bool | None = None
    curved: bool = True  # whether refinement follows a file's curved wall, and not its polygon

    @field_validator("periodic", mode="plain")
    @classmethod
    def _axes(cls, value: Any) -> list[str] | bool | None:
        if isinstance(value, bool):
            return value or None
        axes = {str(axis).strip().lower() for axis in as_list(value)}
        if not axes <= set(COORDINATES):
            raise ValueError('expected axes, as in ["x", "y"], or true for all that can be paired')
        return sorted(axes) or None

    @field_validator("regions", mode="plain")
    @classmethod
    def _groups(cls, value: Any) -> list[str] | bool | None:
        if value is True:
            return value
        names = as_list(value)
        if not names or not all(type(name) in (str, int) for name in names):
            raise ValueError('expected groups of cells, as in ["fluid"], or true for all of them')
        return sorted(set(map(str, names)))

    @model_validator(mode="after")
    def _one_domain(self) -> Self:
        if self.element not in ELEMENTS:
            cause = f"{self.element!r} is not known; {suggestion(self.element, ELEMENTS)}"
            raise InputError("element", cause)
        if self.file is not None:
            for key in ("shape", "cells", "size"):
                if getattr(self, key) is not None:
                    raise InputError(key, "it does not go with mesh.file; give one of the two")
            return self
        if self.regions:
            raise InputError("regions", "only a mesh.file has groups of cells")
        if self.cells is None:
            raise InputError("cells", "missing")
        shape = self.shape or ("box" if len(self.cells) == 3 else "rectangle")
        dimension = 3 if shape == "box" else 2
        size = [1.0] * dimension if self.size is None else self.size
        for key, entries in (("cells", self.cells), ("size", size)):
            if len(entries) != dimension:
                raise InputError(key, f"a {shape} needs {dimension} entries, not {len(entries)}")
        if math.prod(self.cells) * math.factorial(dimension) > MAX_CELLS:
            raise InputError("cells", f"the limit is {MAX_CELLS:,} triangles or tetrahedra")
        cells = dict(zip(COORDINATES, self.cells, strict=False))
        periodic = list(cells) if self.periodic is True else self.periodic
        for axis in periodic or ():
            if cells.get(axis, 0) < 2:
                cause = "needs two cells or more" if axis in cells else f"is no axis of a {shape}"
                raise InputError("periodic", f"{axis} {cause}")
        # A box has no curved wall, so `curved` must not tell two of its runs apart.
        filled = {"shape": shape, "size": size, "periodic": periodic, "curved": True}
        return self.model_copy(update=filled)


class FluidTable(JobTable):
    """[fluid] gives the viscosity, as the power law's numbers or as a formula."""

    p: Swept[Coefficient] = []
    kappa: Swept[Coefficient] = [0.1]
    viscosity: Swept[Coefficient] = [1.0]
    law: LawFormula | None = None
    convection: bool = False
    drag: Swept[Drag] | None = None

    @property
    def numbers(self) -> tuple[str, ...]:
        """The names of the power law's numbers, or none if the fluid is a formula."""
        return () if self.law else FLUID

    @model_validator(mode="after")
    def _one_fluid(self) -> Self:
        if self.law and (given := self.model_fields_set.intersection(FLUID)):
            raise InputError(min(given), "it does not go with fluid.law; give one of the two")
        if not (self.law or self.p):
            raise InputError("p", "missing")
        if 1 in self.p[:-1]:
            raise InputError("p", "1 is not greater than 1; is the comma a decimal comma?")
        return self


class EarlierRun(JobTable):
    """`flow.initial` may name a finished run, from whose end each sample goes on."""

    results: str
    time: Positive | None = None  # the time at which that run ended, which loading fills in


class Band(JobTable):
    """A band has the waves whose whole vectors have a length between two wavenumbers."""

    wavenumbers: Annotated[
        list[Annotated[Number, Field(gt=0, le=60)]], Field(min_length=2, max_length=2)
    ]

    def modes(self, dimension: int) -> int:
        """Return the number of its waves: a cosine and a sine for each direction across each."""
        return 2 * (dimension - 1) * len(wave_vectors(self.wavenumbers, dimension))


class Kraichnan(Band):
    """`flow.kraichnan` gives transport noise by its spectrum."""

    slope: Coefficient
    diffusivity: Coefficient


class RandomForce(Band):
    """`flow.random_force` gives additive noise by the energy that it brings in."""

    power: Coefficient


Modes = Annotated[list[list[Component]], Field(max_length=MAX_MODES)]


class FlowTable(JobTable):
    """[flow] gives the initial field, the force and the noise."""

    initial: Annotated[
        Annotated[list[Component], Tag("<field>")] | Annotated[EarlierRun, Tag("<run>")],
        Discriminator(lambda value: "<run>" if isinstance(value, dict | EarlierRun) else "<field>"),
    ] = []
    force: list[InTime] = []
    noise: Modes = []
    kraichnan: Kraichnan | None = None
    additive_noise: Modes = []
    random_force: RandomForce | None = None
    multiplicative_noise: Annotated[list[Component], OneOrMore, Field(max_length=MAX_MODES)] = []
    ito_noise: Annotated[list[list[InFlow]], Field(max_length=MAX_MODES)] = []
    leaky_corners: bool = False

    @property
    def transported(self) -> bool:
        """Whether there is transport noise."""
        return bool(self.noise or self.kraichnan)

    @property
    def stirred(self) -> bool:
        """Whether there is noise that can set a fluid at rest in motion."""
        return bool(self.additive_noise or self.random_force or self.ito_noise)

    @property
    def amplified(self) -> bool:
        """Whether there is noise that may grow with the velocity, and change its energy."""
        in_velocity = not variables_of(itertools.chain(*self.ito_noise)).isdisjoint(VELOCITIES)
        return bool(self.multiplicative_noise) or in_velocity

    @property
    def noisy(self) -> bool:
        """Whether there is any noise."""
        return self.transported or self.stirred or self.amplified

    @property
    def deterministic(self) -> bool:
        """Whether every sample is the noise-free run, which then need not be solved by itself.

        Samples that start from another run may differ even without noise.
        """
        return not (self.noisy or self.earlier)

    @property
    def bands(self) -> dict[str, Kraichnan | RandomForce]:
        """The noise that is given as a band of waves, by its key."""
        given = {"flow.kraichnan": self.kraichnan, "flow.random_force": self.random_force}
        return {key: band for key, band in given.items() if band}

    @property
    def start(self) -> float:
        """The time at which the run starts: 0, or where the earlier run ended."""
        return (self.earlier and self.earlier.time) or 0.0

    def modes(self, dimension: int) -> int:
        """Return the number of Wiener processes that drive the flow."""
        listed = [*self.noise, *self.additive_noise, *self.multiplicative_noise, *self.ito_noise]
        return len(listed) + sum(band.modes(dimension) for band in self.bands.values())

    @property
    def earlier(self) -> EarlierRun | None:
        """The run that this one goes on from, if there is one."""
        return self.initial if isinstance(self.initial, EarlierRun) else None

    @property
    def initial_field(self) -> list[Formula]:
        return self.initial if isinstance(self.initial, list) else []


class TimeTable(JobTable):
    """[time] gives the step sizes, the end, the burn-in and the scheme."""

    step: Steps
    end: Positive
    # These three have defaults that depend on other tables, so defaults.py fills them in.
    burn_in: Annotated[Number, Field(ge=0)] = 0.0
    scheme: Annotated[str, Lowered] = "auto"
    damped_start: bool = True

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        check_steps(self.step, self.end, self.burn_in)
        return self


def check_steps(steps: list[float], end: float, burn_in: float) -> None:
    """Check that the steps divide the run, can share their noise, and leave a window."""
    for step in steps:
        count = end / step
        if count > MAX_STEPS:
            raise InputError("step", f"{count:.3g} steps are over the limit of {MAX_STEPS:,}")
        if count < 0.5 or not math.isclose(count, round(count), rel_tol=1e-11):
            hint = f'try "{end:.15g}/{max(1, math.ceil(count))}"'
            raise InputError("step", f"{step:.12g} does not divide time.end = {end:.12g}; {hint}")
    for coarse, fine in itertools.pairwise(sorted(round(end / step) for step in steps)):
        if coarse == fine:
            raise InputError("step", "a value is listed twice")
        if fine % coarse or (fine // coarse).bit_count() != 1:
            pair = f"{end / coarse:g} and {end / fine:g}"
            raise InputError("step", f"{pair} must differ by a power of two, to share noise")
    last = end - max(steps)
    if burn_in > last + 1e-9 * max(steps):
        raise InputError("burn_in", f"{burn_in:g} leaves no step; the last is at {last:g}")


def _rows(value: Any) -> Any:
    """Turn a count of samples, or a list of counts, into a table of them."""
    row = as_list(value)
    return row if any(isinstance(entry, list) for entry in row) else [row]


# A row for each mesh and a column for each step size. A single row or column stands for all.
Samples = Annotated[
    list[Annotated[list[Annotated[Whole, Field(ge=0, le=MAX_SAMPLES)]], Field(min_length=1)]],
    BeforeValidator(_rows),
]


class EnsembleTable(JobTable):
    """[ensemble] gives the number of samples and their Brownian paths."""

    samples: Samples
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    wiener_increments: str | None = None
    keep_states: bool = False
    control_variates: bool = False  # with [accuracy], the default is true


Separations = Annotated[list[Positive], OneOrMore, Field(max_length=32), Distinct]
Points = list[list[Number]]


def _pivots(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError("expected each side with a point, as in {top = [0, 0]}")
    return value


Pivots = Annotated[
    dict[SideName, list[Number]], Field(max_length=100), BeforeValidator(_pivots), ByName
]


class ParticlesTable(JobTable):
    """`observe.particles` gives the tracers that the flow carries."""

    count: Annotated[Whole, Field(ge=1, le=MAX_PARTICLES)] | None = None
    positions: Annotated[Points, Field(min_length=1, max_length=MAX_PARTICLES)] | None = None
    with_noise: bool = False

    @model_validator(mode="before")
    @classmethod
    def _is_a_table(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError("expected a table, as in {count = 400, with_noise = false}")
        return table

    @model_validator(mode="after")
    def _one_start(self) -> Self:
        if (self.count is None) == (self.positions is None):
            raise ValueError("give either count or positions")
        return self

    @property
    def number(self) -> int:
        return self.count or len(self.positions or ())


class ObserveTable(JobTable):
    """[observe] says what is measured, beyond what every run measures."""

    probes: Annotated[Points, Field(max_length=500)] = []
    keep_paths: Annotated[Whole, Field(ge=0, le=MAX_SAMPLES)] = 100
    snapshots: Annotated[list[Number], OneOrMore, Field(max_length=10_000)] = []
    every: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 1
    convergence: bool = False
    integrals: Annotated[dict[IntegralName, Integrand], Field(max_length=100), ByName] = {}
    forces: Annotated[list[SideName], OneOrMore, Field(max_length=100), Distinct] = []
    torques: Annotated[Pivots | None, EmptyIsNone] = None
    probe_pressure: bool = False
    second_start: Annotated[list[Component] | None, EmptyIsNone] = None
    separations: Annotated[Separations | None, EmptyIsNone] = None
    particles: ParticlesTable | None = None
    exact: Annotated[list[InTime] | None, EmptyIsNone] = None
    spectrum: bool = False

    @property
    def loaded_sides(self) -> list[str]:
        """The sides whose force or torque is recorded."""
        return [*self.forces, *(self.torques or ())]

    @model_validator(mode="after")
    def _probes_are_given(self) -> Self:
        if self.probe_pressure and not self.probes:
            raise InputError("probe_pressure", "it needs points in observe.probes")
        return self


def _petsc_option(value: Any) -> Any:
    if not isinstance(value, bool | int | float | str):
        raise ValueError("expected a number, true, false or a string")
    return value


class SolverTable(JobTable):
    """[solver] says how a step is solved, and how accurately."""

    stepper: Annotated[Literal["auto", "snes", "batched"], Lowered] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-2)] = 1e-8
    quadrature_degree: Annotated[Whole, Field(ge=1, le=30)] | None = None
    petsc: dict[str, Annotated[Any, AfterValidator(_petsc_option)]] = {}
