"""A whole job file, with the rules across its tables that need no mesh."""

import itertools
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, Self

import tomli_w
from pydantic import Field, field_validator, model_validator

from ergoflow.errors import InputError
from ergoflow.job.case import FLUID, MAX_CASES, Case
from ergoflow.job.formula import FREE, Formula
from ergoflow.job.schemes import DAMPED_STEPS, SCHEMES, Scheme, best_scheme
from ergoflow.job.tables import (
    OUTFLOW,
    EnsembleTable,
    FlowTable,
    FluidTable,
    JobTable,
    MeshTable,
    ObserveTable,
    Side,
    SolverTable,
    Swept,
    TimeTable,
)
from ergoflow.job.values import Number, OneOrMore, check_parameter_name


class Settings(JobTable):
    """A job as its file states it."""

    parameters: Annotated[
        dict[str, Annotated[list[Number], OneOrMore, Swept]], Field(max_length=1000)
    ] = Field(default_factory=dict)
    mesh: MeshTable
    fluid: FluidTable
    flow: FlowTable = FlowTable()
    boundary: dict[str, Side] = Field(default_factory=dict)
    time: TimeTable
    ensemble: EnsembleTable
    observe: ObserveTable = ObserveTable.model_validate({})
    solver: SolverTable = SolverTable()

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Self:
        parameters = tables.get("parameters")
        names = list(parameters) if isinstance(parameters, dict) else []
        return cls.model_validate(tables, context=names)

    @field_validator("parameters")
    @classmethod
    def _parameter_names(cls, parameters: dict[str, list[float]]) -> dict[str, list[float]]:
        for name in parameters:
            check_parameter_name(name)
        return dict(sorted(parameters.items()))

    @model_validator(mode="after")
    def _across_tables(self) -> Self:
        for key, entries in self.lists.items():
            if len(set(entries)) < len(entries):
                raise InputError(key, "a value is listed twice")
        self._check_samples()
        if self.observe.convergence and len(self.time.step) < 2:
            raise InputError("observe.convergence", "it needs two or more sizes in time.step")
        for time in self.observe.snapshots:
            if not 0 <= time <= self.time.end * (1 + 1e-12):
                raise InputError("observe.snapshots", f"{time:g} is not between 0 and time.end")
        settings = self.model_copy(update={"time": self._time_with_defaults()})
        assert settings.cases  # which checks the fluid of each
        return settings

    def _time_with_defaults(self) -> TimeTable:
        time, defaults = self.time, dict[str, Any]()
        if "burn_in" not in time.model_fields_set:
            defaults["burn_in"] = min((self.flow.start + time.end) / 2, time.end - max(time.step))
        if "damped_start" not in time.model_fields_set:
            defaults["damped_start"] = time.scheme == "auto"
        if time.scheme == "auto":
            defaults["scheme"] = best_scheme(self.flow, bool(self.ensemble.wiener_increments)).name
        return time.model_copy(update=defaults)

    @property
    def scheme(self) -> Scheme:
        """The time scheme. For "auto", it is the one that was chosen."""
        return SCHEMES[self.time.scheme]

    def euler_steps(self, case: Case) -> int:
        """The number of a case's steps, from time 0, whose viscous part is implicit Euler's."""
        if self.scheme.always_damped:
            return case.steps
        return DAMPED_STEPS if self.time.damped_start else 0

    def _check_samples(self) -> None:
        key, table = "ensemble.samples", self.ensemble.samples
        meshes, steps = len(self.mesh.refinements), len(self.time.step)
        if len(table) not in (1, meshes):
            cause = f"{len(table)} rows for {meshes} entries of mesh.refinements; give one for each"
            raise InputError(key, cause)
        for row in table:
            if len(row) not in (1, steps):
                cause = f"{len(row)} counts for {steps} step sizes; give one, or one for each"
                raise InputError(key, cause)
        counts = self.sample_counts
        if len({r for r, _ in counts}) < meshes or len({n for _, n in counts}) < steps:
            raise InputError(key, "each step size and each mesh needs 1 sample or more, not 0")
        for (coarse, many), (fine, few) in itertools.pairwise(counts.items()):
            if coarse[0] == fine[0] and many < few:
                raise InputError(key, "a finer step has more samples than a coarser one")

    @property
    def lists(self) -> dict[str, list[Any]]:
        """Each key that may be swept, with its entries."""
        return {
            **{f"fluid.{name}": getattr(self.fluid, name) for name in self.fluid.numbers},
            **{f"parameters.{name}": values for name, values in self.parameters.items()},
            "mesh.refinements": self.mesh.refinements,
            "time.step": self.time.step,
        }

    @property
    def fields(self) -> list[tuple[str, list[Formula]]]:
        """Each vector field that the job gives, by its key."""
        given = [("flow.initial", self.flow.initial_field), ("flow.force", self.flow.force)]
        given += [("observe.second_start", self.observe.second_start or [])]
        modes = [
            (f"flow.{kind}[{k}]", mode)
            for kind in ("noise", "additive_noise")
            for k, mode in enumerate(getattr(self.flow, kind))
        ]
        sides = [(f"boundary.{s}", f) for s, f in self.boundary.items() if isinstance(f, list)]
        return [(key, field) for key, field in given if field] + modes + sides

    @property
    def free_sides(self) -> list[str]:
        """Those on which some component is not given."""
        return sorted(s for s, field in self.boundary.items() if field == OUTFLOW or FREE in field)

    @property
    def flow_formulas(self) -> list[Formula]:
        """All those of [flow] and [boundary], and the second start."""
        numbers = dict(self.flow.kraichnan or {}).values()
        scalars = [*self.flow.multiplicative_noise, *(n for n in numbers if isinstance(n, Formula))]
        return [formula for _, field in self.fields for formula in field] + scalars

    @property
    def swept(self) -> list[str]:
        """The names that have two or more values, but for the step."""
        keys = (key for key, entries in self.lists.items() if entries[1:] and key != "time.step")
        return [key.partition(".")[2] for key in keys]

    @property
    def sample_counts(self) -> dict[tuple[int, int], int]:
        """By the refinements and the number of steps, from coarse to fine, without the zeros."""
        rows = itertools.cycle(self.ensemble.samples)
        counts = (
            ((refinements, round(self.time.end / step)), samples)
            for refinements, row in zip(self.mesh.refinements, rows, strict=False)
            for step, samples in zip(self.time.step, itertools.cycle(row))
        )
        return {level: samples for level, samples in sorted(counts) if samples}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The settings with other values for some keys, such as "time.end"."""
        tables = self.to_tables()
        for key, value in values.items():
            table, name = key.split(".")
            tables[table][name] = value
        return self.from_tables(tables)

    def with_sample_counts(self, counts: Mapping[tuple[int, int], int]) -> Self:
        table = [
            [counts.get((r, round(self.time.end / step)), 0) for step in self.time.step]
            for r in self.mesh.refinements
        ]
        return self.with_values({"ensemble.samples": table})

    @cached_property
    def _by_name(self) -> dict[str, Case]:
        return {case.name: case for case in sweep(self)}

    @cached_property
    def cases(self) -> list[Case]:
        return list(self._by_name.values())

    def is_linear(self, case: Case) -> bool:
        """Whether a step is one linear solve, as far as the job file shows."""
        return case.values.get("p") == 2 and not self.fluid.convection

    def case(self, name: str) -> Case:
        return self._by_name[name]

    @cached_property
    def ladders(self) -> list[tuple[Case, ...]]:
        """The cases that differ only in their step, from coarse to fine."""
        return [tuple(cases) for _, cases in itertools.groupby(self.cases, lambda c: c.values)]

    def to_tables(self) -> dict[str, Any]:
        """As a user would write them: where a list may be a lone value, it is one."""
        tables = self.model_dump(exclude_none=True)
        lone = [("fluid", "kappa"), ("fluid", "viscosity"), ("mesh", "refinements")]
        lone += [("ensemble", "samples"), *(("parameters", name) for name in self.parameters)]
        for table, key in lone:
            while isinstance(entries := tables[table][key], list) and len(entries) == 1:
                tables[table][key] = entries[0]
        if self.fluid.law:
            tables["fluid"] = {key: v for key, v in tables["fluid"].items() if key not in FLUID}
        return {name: table for name, table in tables.items() if table or name != "parameters"}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_tables())


def _fluid_number(name: str, entry: float | Formula, parameters: Mapping[str, float]) -> float:
    number, where = entry, ""
    if isinstance(entry, Formula):
        number = float(entry.bound(parameters)({}))
        given = ", ".join(f"{n} = {parameters[n]:g}" for n in sorted(entry.variables))
        where = f", which is {entry.text!r:.60} for {given},"
    assert isinstance(number, float)
    allowed, wanted = {
        "p": (number > 1, "greater than 1"),
        "kappa": (number >= 0, "greater than or equal to 0"),
        "viscosity": (number > 0, "greater than 0"),
    }[name]
    if not (allowed and math.isfinite(number)):
        cause = f"{number:g}{where} is not {wanted if math.isfinite(number) else 'finite'}"
        raise InputError(f"fluid.{name}", cause)
    return number


def _points(settings: Settings) -> Iterator[dict[str, float]]:
    """The values of the fluid and the parameters, in each combination."""
    for numbers in itertools.product(*settings.parameters.values()):
        parameters = dict(zip(settings.parameters, numbers, strict=True))
        fluid = []
        for name in settings.fluid.numbers:
            entries = getattr(settings.fluid, name)
            fluid.append([_fluid_number(name, entry, parameters) for entry in entries])
            if len(set(fluid[-1])) < len(entries):
                raise InputError(f"fluid.{name}", "a value is listed twice")
        for values in itertools.product(*fluid):
            yield dict(zip(settings.fluid.numbers, values, strict=True)) | parameters


def sweep(settings: Settings) -> list[Case]:
    """In ascending order of the values, and then from the coarsest step to the finest."""
    time, observe, counts = settings.time, settings.observe, settings.sample_counts
    lengths = {key: len(entries) for key, entries in settings.lists.items()}
    total = math.prod(lengths.values()) // (lengths["mesh.refinements"] * lengths["time.step"])
    if (total := total * len(counts)) > MAX_CASES:
        cause = f"the lists make {total:,} cases; the limit is {MAX_CASES:,}"
        raise InputError(max(lengths, key=lengths.__getitem__), cause)

    named = dict.fromkeys([*settings.fluid.numbers[:1], *settings.swept])
    cases = []
    for point, ((refinements, steps), samples) in itertools.product(
        _points(settings), counts.items()
    ):
        values = point | {"refinements": refinements}
        name = "_".join(f"{name}{values[name]}".removesuffix(".0") for name in named)
        step = next(step for step in time.step if round(time.end / step) == steps)
        first = round(settings.flow.start / step)
        burn_in = min(max(math.ceil(time.burn_in / step - 1e-9), first), steps - 1)
        nearest = {steps, *(round(t / step) for t in observe.snapshots)}
        snapshots = tuple(sorted(n for n in nearest if n > first or not first))
        timing = step, steps, samples, burn_in, snapshots, first, observe.every
        cases.append(Case(f"{name}_n{steps}".lstrip("_"), values, *timing))
    return sorted(cases, key=lambda case: (*case.values.values(), case.steps))
