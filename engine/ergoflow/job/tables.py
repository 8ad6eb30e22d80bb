"""The tables and keys of a job file, with the rules that each table keeps by itself."""

import itertools
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    field_validator,
    model_validator,
)

from ergoflow.errors import InputError, suggestion
from ergoflow.job.case import FLUID, MAX_CASES
from ergoflow.job.formula import COORDINATES, Formula
from ergoflow.job.transport_noise import wave_vectors
from ergoflow.job.values import (
    Coefficient,
    Component,
    Integrand,
    InTime,
    LawFormula,
    Number,
    OneOrMore,
    SideComponent,
    Whole,
    check_integral_name,
)
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.simplicial import MAX_CELLS

MAX_STEPS = 10_000_000
MAX_SAMPLES = 10_000_000
MAX_MODES = 10_000
MAX_PARTICLES = 100_000
OUTFLOW = "outflow"  # a side whose components are all free

Positive = Annotated[Number, Field(gt=0)]
Swept = Field(min_length=1, max_length=MAX_CASES)
Lowered = BeforeValidator(lambda name: re.sub("[_ –]", "-", str(name).strip().lower()))


def _listed(hint: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, list) or not all(isinstance(entry, list) for entry in value):
            raise ValueError(f"expected a list of lists, {hint}")
        return value

    return BeforeValidator(check)


class JobTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class MeshTable(JobTable):
    shape: Annotated[Literal["rectangle", "box"], Lowered] | None = None
    cells: list[Annotated[Whole, Field(ge=1)]] | None = None
    size: list[Annotated[Number, Field(ge=1e-9, le=1e9)]] | None = None
    file: str | None = None
    element: Annotated[str, Lowered] = "taylor-hood"
    degree: Annotated[Whole, Field(ge=1, le=8)] | None = None
    refinements: Annotated[list[Annotated[Whole, Field(ge=0, le=20)]], OneOrMore, Swept] = [0]
    periodic: list[str] | bool | None = None
    # The groups of a Gmsh file's cells that hold fluid, or true for all of them.
    regions: list[str] | bool | None = None

    @field_validator("periodic", mode="plain")
    @classmethod
    def _axes(cls, value: Any) -> list[str] | bool | None:
        if isinstance(value, bool):
            return value or None
        axes = {
            str(axis).strip().lower() for axis in (value if isinstance(value, list) else [value])
        }
        if not axes <= set(COORDINATES):
            raise ValueError('expected axes, as in ["x", "y"], or true for all that can be paired')
        return sorted(axes) or None

    @field_validator("regions", mode="plain")
    @classmethod
    def _groups(cls, value: Any) -> list[str] | bool | None:
        if value is True:
            return value
        names = value if isinstance(value, list) else [value]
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
            raise InputError("cells", "missing; give cells = [12, 12], or a Gmsh file as mesh.file")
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
        return self.model_copy(update={"shape": shape, "size": size, "periodic": periodic})


class FluidTable(JobTable):
    p: Annotated[list[Coefficient], OneOrMore, Swept] = []
    kappa: Annotated[list[Coefficient], OneOrMore, Swept] = [0.1]
    viscosity: Annotated[list[Coefficient], OneOrMore, Swept] = [1.0]
    law: LawFormula | None = None
    convection: bool = False

    @property
    def numbers(self) -> tuple[str, ...]:
        """The keys of the power law, if that is the fluid."""
        return () if self.law else FLUID

    @model_validator(mode="after")
    def _one_fluid(self) -> Self:
        if self.law:
            for key in sorted(self.model_fields_set.intersection(FLUID)):
                raise InputError(key, "it does not go with fluid.law; give one of the two")
            return self
        if not self.p:
            raise InputError("p", "missing; give the power law's exponent, or a fluid.law")
        hint = "is a comma in the list a decimal comma?"
        if 1 in self.p[:-1]:
            raise InputError("p", f"1 is not greater than 1; {hint}")
        return self


class EarlierLeg(JobTable):
    """A run from whose end each sample goes on."""

    results: str
    time: Positive | None = None  # at which it ended; loading fills it in

    @model_validator(mode="before")
    @classmethod
    def _keys(cls, table: dict[str, Any]) -> dict[str, Any]:
        if not table.keys() <= cls.model_fields.keys():
            raise ValueError('expected a list of formulas, or {results = "first-leg.h5"}')
        return table


class Kraichnan(JobTable):
    wavenumbers: Annotated[
        list[Annotated[Number, Field(gt=0, le=60)]], Field(min_length=2, max_length=2)
    ]
    slope: Coefficient
    diffusivity: Coefficient

    def modes(self, dimension: int) -> int:
        return 2 * (dimension - 1) * len(wave_vectors(self.wavenumbers, dimension))


Modes = Annotated[
    list[list[Component]],
    _listed('one for each mode, as in [["y - 0.5", "0.5 - x"]]'),
    Field(max_length=MAX_MODES),
]


class FlowTable(JobTable):
    initial: Annotated[
        Annotated[list[Component], Tag("<field>")] | Annotated[EarlierLeg, Tag("<leg>")],
        Discriminator(lambda value: "<leg>" if isinstance(value, dict | EarlierLeg) else "<field>"),
    ] = []
    force: list[InTime] = []
    noise: Modes = []
    kraichnan: Kraichnan | None = None
    additive_noise: Modes = []
    multiplicative_noise: Annotated[list[Component], OneOrMore, Field(max_length=MAX_MODES)] = []
    leaky_corners: bool = False

    @property
    def transported(self) -> bool:
        """Whether there is transport noise."""
        return bool(self.noise or self.kraichnan)

    @property
    def noisy(self) -> bool:
        return bool(self.transported or self.additive_noise or self.multiplicative_noise)

    @property
    def start(self) -> float:
        """The time at which the run starts: 0, or where the earlier leg ended."""
        return (self.earlier and self.earlier.time) or 0.0

    def modes(self, dimension: int) -> int:
        """How many Wiener processes drive the flow."""
        listed = len(self.noise) + len(self.additive_noise) + len(self.multiplicative_noise)
        return listed + (self.kraichnan.modes(dimension) if self.kraichnan else 0)

    @property
    def earlier(self) -> EarlierLeg | None:
        return self.initial if isinstance(self.initial, EarlierLeg) else None

    @property
    def initial_field(self) -> list[Formula]:
        return self.initial if isinstance(self.initial, list) else []


def _side(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() != OUTFLOW:
        raise ValueError(f'expected a list of formulas, as in ["1", "free"], or "{OUTFLOW}"')
    return OUTFLOW if isinstance(value, str) else value


Side = Annotated[
    Annotated[list[SideComponent], Tag("<field>")] | Annotated[str, Tag("<outflow>")],
    Discriminator(lambda value: "<outflow>" if isinstance(value, str) else "<field>"),
    BeforeValidator(_side),
]


class TimeTable(JobTable):
    step: Annotated[list[Positive], OneOrMore, Field(min_length=1)]
    end: Positive
    # These three have defaults that depend on other tables, so `Settings` fills them in.
    burn_in: Annotated[Number, Field(ge=0)] = 0.0
    scheme: Annotated[Literal["auto", "crank-nicolson", "split", "implicit-euler"], Lowered] = (
        "auto"
    )
    damped_start: bool = True

    @model_validator(mode="after")
    def _nested_grids(self) -> Self:
        for step in self.step:
            steps = self.end / step
            if steps > MAX_STEPS:
                raise InputError("step", f"{steps:.3g} steps are over the limit of {MAX_STEPS:,}")
            if steps < 0.5 or not math.isclose(steps, round(steps), rel_tol=1e-11):
                hint = f'try "{self.end:.15g}/{max(1, math.ceil(steps))}"'
                cause = f"{step:.12g} does not divide time.end = {self.end:.12g}; {hint}"
                raise InputError("step", cause)
        counts = sorted(round(self.end / step) for step in self.step)
        for coarse, fine in itertools.pairwise(counts):
            if coarse == fine:
                raise InputError("step", "a value is listed twice")
            if fine % coarse or (fine // coarse).bit_count() != 1:
                pair = f"{self.end / coarse:g} and {self.end / fine:g}"
                raise InputError("step", f"{pair} must differ by a power of two, to share noise")
        last = self.end - max(self.step)
        if self.burn_in > last + 1e-9 * max(self.step):
            raise InputError("burn_in", f"{self.burn_in:g} leaves no step; the last is at {last:g}")
        return self


def _rows(value: Any) -> Any:
    """A count, a list of them or a table, as a table."""
    row = value if isinstance(value, list) else [value]
    return row if any(isinstance(entry, list) for entry in row) else [row]


class EnsembleTable(JobTable):
    # [entry of mesh.refinements, entry of time.step]; a lone row or column stands for all.
    samples: Annotated[
        list[Annotated[list[Annotated[Whole, Field(ge=0, le=MAX_SAMPLES)]], Field(min_length=1)]],
        BeforeValidator(_rows),
    ]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    wiener_increments: str | None = None
    keep_states: bool = False


class ParticlesTable(JobTable):
    count: Annotated[Whole, Field(ge=1, le=MAX_PARTICLES)] | None = None
    positions: (
        Annotated[
            list[list[Number]],
            _listed("one for each particle, as in [[0.5, 0.75]]"),
            Field(min_length=1, max_length=MAX_PARTICLES),
        ]
        | None
    ) = None
    with_noise: bool = False

    @model_validator(mode="before")
    @classmethod
    def _keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            raise ValueError("expected a table, as in {count = 400, with_noise = false}")
        for key in sorted(table.keys() - cls.model_fields.keys()):
            raise InputError(key, f"unknown key; {suggestion(key, cls.model_fields)}")
        if ("count" in table) == ("positions" in table):
            raise ValueError("give either count or positions")
        return table

    @property
    def number(self) -> int:
        return self.count or len(self.positions or ())


class ObserveTable(JobTable):
    probes: Annotated[
        list[list[Number]],
        _listed("one for each point, as in [[0.5, 0.75]]"),
        Field(max_length=500),
    ] = []
    keep_paths: Annotated[Whole, Field(ge=0, le=MAX_SAMPLES)] = 100
    snapshots: Annotated[list[Number], OneOrMore, Field(max_length=10_000)] = []
    every: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 1
    convergence: bool = False
    integrals: Annotated[dict[str, Integrand], Field(max_length=100)] = {}
    forces: Annotated[
        list[Annotated[str, BeforeValidator(str)]], OneOrMore, Field(max_length=100)
    ] = []
    probe_pressure: bool = False
    second_start: list[Component] | None = None
    separations: Annotated[list[Positive], OneOrMore, Field(max_length=32)] | None = None
    particles: ParticlesTable | None = None

    @model_validator(mode="after")
    def _names(self) -> Self:
        if self.probe_pressure and not self.probes:
            raise InputError("probe_pressure", "it needs points in observe.probes")
        if len(set(self.forces)) < len(self.forces):
            raise InputError("forces", "a side is listed twice")
        if self.separations and len(set(self.separations)) < len(self.separations):
            raise InputError("separations", "a value is listed twice")
        for name in self.integrals:
            check_integral_name(name)
        lists = {key: getattr(self, key) or None for key in ("second_start", "separations")}
        return self.model_copy(update=lists | {"integrals": dict(sorted(self.integrals.items()))})


class SolverTable(JobTable):
    stepper: Annotated[Literal["auto", "snes", "batched"], Lowered] = "auto"
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-2)] = 1e-8
    quadrature_degree: Annotated[Whole, Field(ge=1, le=30)] | None = None
    petsc: dict[str, Any] = {}

    @model_validator(mode="after")
    def _flat_options(self) -> Self:
        for name, value in self.petsc.items():
            if not isinstance(value, bool | int | float | str):
                raise InputError(f"petsc.{name}", "expected a number, true, false or a string")
        return self
