"""The tables and keys of a job file, with the rules that need no mesh."""

import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ergoflow.errors import InputError, suggestion
from ergoflow.job.values import Component, Integrand, Number, OneOrMore, Whole
from ergoflow.mesh.elements import ELEMENTS
from ergoflow.mesh.simplicial import MAX_CELLS

MAX_STEPS = 10_000_000
MAX_SAMPLES = 10_000_000
# An integral's name shares groups in the results with these quantities and axes.
RESERVED_NAMES = frozenset(
    {"kinetic_energy", "midpoint_energy", "velocity_increment", "dissipation", "probe_velocity"}
    | {"wiener_increment", "sample", "time", "midpoint_time", "probe", "component", "mode"}
    | {"mean", "variance", "skewness", "excess_kurtosis", "min", "max", "bin", "edge"}
    | {"velocity_node", "pressure_node"}
)

Positive = Annotated[Number, Field(gt=0)]
Lowered = BeforeValidator(lambda name: re.sub("[_ –]", "-", str(name).strip().lower()))


def _listed(hint: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, list) or not all(isinstance(entry, list) for entry in value):
            raise ValueError(f"expected a list of lists, {hint}")
        return value

    return BeforeValidator(check)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class MeshTable(Table):
    shape: Annotated[Literal["rectangle", "box"], Lowered] | None = None
    cells: list[Annotated[Whole, Field(ge=1)]] | None = None
    size: list[Annotated[Number, Field(ge=1e-9, le=1e9)]] | None = None
    file: str | None = None
    element: Annotated[str, Lowered] = "taylor-hood"
    degree: Annotated[Whole, Field(ge=1, le=8)] | None = None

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
        return self.model_copy(update={"shape": shape, "size": size})


class FluidTable(Table):
    p: Annotated[list[Number], OneOrMore, Field(min_length=1, max_length=100)]
    kappa: Annotated[Number, Field(ge=0)] = 0.1
    viscosity: Positive = 1.0

    @model_validator(mode="after")
    def _exponents(self) -> Self:
        if min(self.p) <= 1:
            hint = "; is a comma in the list a decimal comma?" if 1 in self.p[:-1] else ""
            raise InputError("p", f"{min(self.p):g} is not greater than 1{hint}")
        if len(set(self.p)) < len(self.p):
            raise InputError("p", "a value is listed twice")
        return self.model_copy(update={"p": sorted(self.p)})


class FlowTable(Table):
    initial: list[Component] = []
    force: list[Component] = []
    noise: Annotated[
        list[list[Component]],
        _listed('one for each mode, as in [["y - 0.5", "0.5 - x"]]'),
        Field(max_length=10_000),
    ] = []


class TimeTable(Table):
    step: Annotated[list[Positive], OneOrMore, Field(min_length=1)]
    end: Positive
    burn_in: Annotated[Number, Field(ge=0)] = 0.0
    scheme: Annotated[Literal["crank-nicolson", "split"], Lowered] = "crank-nicolson"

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


class EnsembleTable(Table):
    samples: Annotated[
        list[Annotated[Whole, Field(ge=1, le=MAX_SAMPLES)]], OneOrMore, Field(min_length=1)
    ]
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 1
    wiener_increments: str | None = None


class ObserveTable(Table):
    probes: Annotated[
        list[list[Number]],
        _listed("one for each point, as in [[0.5, 0.75]]"),
        Field(max_length=500),
    ] = []
    keep_paths: Annotated[Whole, Field(ge=0, le=MAX_SAMPLES)] = 100
    snapshots: Annotated[list[Number], OneOrMore, Field(max_length=10_000)] = []
    convergence: bool = False
    integrals: Annotated[dict[str, Integrand], Field(max_length=100)] = {}

    @model_validator(mode="after")
    def _names(self) -> Self:
        for name in self.integrals:
            if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
                cause = "a name is a letter, then up to 63 letters, digits or underscores"
                raise InputError(f"integrals.{name}", cause)
            if name in RESERVED_NAMES:
                raise InputError(f"integrals.{name}", "the results use this name; choose another")
        return self.model_copy(update={"integrals": dict(sorted(self.integrals.items()))})


class SolverTable(Table):
    stepper: Annotated[Literal["snes", "batched"], Lowered] = "snes"
    tolerance: Annotated[Number, Field(ge=1e-14, le=1e-2)] = 1e-8
    quadrature_degree: Annotated[Whole, Field(ge=1, le=30)] | None = None
    petsc: dict[str, Any] = {}

    @model_validator(mode="after")
    def _flat_options(self) -> Self:
        for name, value in self.petsc.items():
            if not isinstance(value, bool | int | float | str):
                raise InputError(f"petsc.{name}", "expected a number, true, false or a string")
        return self


@dataclass(frozen=True)
class Case:
    """One p with one step."""

    p: float
    kappa: float
    viscosity: float
    step: float
    steps: int
    samples: int
    burn_in: int  # the first n with nτ ≥ time.burn_in
    snapshots: tuple[int, ...]  # the n at which fields are kept

    @property
    def name(self) -> str:
        return f"p{str(self.p).removesuffix('.0')}_n{self.steps}"


class Settings(Table):
    """A job as its file states it."""

    mesh: MeshTable
    fluid: FluidTable
    flow: FlowTable = FlowTable()
    boundary: dict[str, list[Component]] = {}
    time: TimeTable
    ensemble: EnsembleTable
    observe: ObserveTable = ObserveTable.model_validate({})
    solver: SolverTable = SolverTable()

    @model_validator(mode="after")
    def _across_tables(self) -> Self:
        steps, samples = self.time.step, self.ensemble.samples
        if len(samples) not in (1, len(steps)):
            cause = f"{len(samples)} counts for {len(steps)} step sizes; give one, or one for each"
            raise InputError("ensemble.samples", cause)
        if any(coarse < fine for (_, coarse), (_, fine) in itertools.pairwise(self.levels)):
            raise InputError("ensemble.samples", "a finer step has more samples than a coarser one")
        if self.observe.convergence and len(steps) < 2:
            raise InputError("observe.convergence", "it needs two or more sizes in time.step")
        for time in self.observe.snapshots:
            if not 0 <= time <= self.time.end * (1 + 1e-12):
                raise InputError("observe.snapshots", f"{time:g} is not between 0 and time.end")
        return self

    @property
    def levels(self) -> list[tuple[float, int]]:
        """Each step size with its number of samples, from coarse to fine."""
        pairs = zip(self.time.step, itertools.cycle(self.ensemble.samples), strict=False)
        return sorted(pairs, reverse=True)

    @cached_property
    def cases(self) -> list[Case]:
        """By p, and within it from coarse to fine."""
        cases = []
        for p, (step, samples) in itertools.product(self.fluid.p, self.levels):
            steps = round(self.time.end / step)
            burn_in = min(math.ceil(self.time.burn_in / step - 1e-9), steps - 1)
            snapshots = sorted({steps, *(round(time / step) for time in self.observe.snapshots)})
            fluid = p, self.fluid.kappa, self.fluid.viscosity
            cases.append(Case(*fluid, step, steps, samples, burn_in, tuple(snapshots)))
        return cases

    def case(self, name: str) -> Case:
        return next(case for case in self.cases if case.name == name)

    def to_toml(self) -> str:
        tables = self.model_dump(exclude_none=True)
        if len(self.ensemble.samples) == 1:
            tables["ensemble"]["samples"] = self.ensemble.samples[0]
        return tomli_w.dumps(tables)
