"""The settings of a whole job: its tables, the rules between them, and the cases that they make.

Nothing here needs the mesh. The checks that do are in `checks.py` and `mesh_checks.py`.
"""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Field, model_validator

from ergoflow.errors import InputError
from ergoflow.job.formula import FREE, Formula, evaluate, with_numbers
from ergoflow.job.schemes import DAMPED_STEPS, SCHEMES, Scheme, chosen_scheme
from ergoflow.job.tables import (
    MAX_CASES,
    EnsembleTable,
    FlowTable,
    FluidTable,
    JobTable,
    MeshTable,
    ObserveTable,
    SolverTable,
    Swept,
    TimeTable,
)
from ergoflow.job.values import FLUID, ByName, Number, OwnNames, ParameterName, Side, Tables


@dataclass(frozen=True)
class Case:
    """A case is one point of the job's sweep, with one step size.

    A time is given as the number n of its step, t = nτ. It counts from time 0, in a later leg too.
    """

    name: str
    values: Mapping[str, float] = field(hash=False)  # of the fluid, each parameter and refinements
    step: float
    steps: int  # the n of the end
    samples: int
    # The first n with nτ ≥ time.burn_in. A case stays the same if its analysis takes a later one.
    burn_in: int = field(compare=False)
    snapshots: tuple[int, ...]  # the n at which fields are kept
    first: int = 0  # the n at which the run starts, which is above 0 in a later leg
    every: int = 1  # the series keep one step in so many

    @property
    def refinements(self) -> int:
        return int(self.values["refinements"])

    @property
    def key(self) -> tuple[frozenset[tuple[str, float]], int]:
        """What identifies the case when the job's lists grow, which can change its name."""
        return frozenset(self.values.items()), self.steps

    @property
    def length(self) -> int:
        """How many steps a trajectory takes."""
        return self.steps - self.first

    @property
    def kept(self) -> np.ndarray:
        """The n that the series keep: the first, the multiples of `every`, and the last."""
        after = (self.first // self.every + 1) * self.every
        return np.r_[self.first, after : self.steps : self.every, self.steps]


class Settings(JobTable):
    """The settings are a job's tables, checked, with the defaults that need no mesh filled in."""

    parameters: Annotated[dict[ParameterName, Swept[Number]], Field(max_length=1000), ByName] = (
        Field(default_factory=dict)
    )
    tables: Tables = Field(default_factory=dict)
    mesh: MeshTable
    fluid: FluidTable
    flow: FlowTable = FlowTable()
    boundary: dict[str, Side] = Field(default_factory=dict)
    time: TimeTable
    ensemble: EnsembleTable
    observe: ObserveTable = ObserveTable()
    solver: SolverTable = SolverTable()

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Self:
        """Check the tables of a job file. A fault raises pydantic's `ValidationError`."""
        parameters = tables.get("parameters")
        names = list(parameters) if isinstance(parameters, dict) else []
        return cls.model_validate(tables, context=OwnNames(names))

    @model_validator(mode="after")
    def _across_tables(self) -> Self:
        self._check_samples()
        if self.observe.convergence and len(self.time.step) < 2:
            raise InputError("observe.convergence", "it needs two or more sizes in time.step")
        for time in self.observe.snapshots:
            if not 0 <= time <= self.time.end * (1 + 1e-12):
                raise InputError("observe.snapshots", f"{time:g} is not between 0 and time.end")
        settings = self.model_copy(update={"time": self._time_with_defaults()})
        assert settings.cases  # making the cases checks the fluid's numbers in each
        return settings

    def _time_with_defaults(self) -> TimeTable:
        time, defaults = self.time, dict[str, Any]()
        if "burn_in" not in time.model_fields_set:
            defaults["burn_in"] = min((self.flow.start + time.end) / 2, time.end - max(time.step))
        if "damped_start" not in time.model_fields_set:
            defaults["damped_start"] = time.scheme == "auto"
        given = bool(self.ensemble.wiener_increments)
        defaults["scheme"] = chosen_scheme(time.scheme, self.flow, given).name
        return time.model_copy(update=defaults)

    @property
    def scheme(self) -> Scheme:
        """The time scheme. For "auto", it is the one that was chosen."""
        return SCHEMES[self.time.scheme]

    def euler_steps(self, case: Case) -> int:
        """Return how many of a case's steps, counted from time 0, are implicit Euler's."""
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
    def vector_fields(self) -> dict[str, list[Formula]]:
        """Each vector field that the job gives, by its key."""
        flow = self.flow
        given = {
            "flow.initial": flow.initial_field,
            "flow.force": flow.force,
            "observe.second_start": self.observe.second_start,
        }
        return {
            **{key: field for key, field in given.items() if field},
            **{f"flow.noise[{k}]": mode for k, mode in enumerate(flow.noise)},
            **{f"flow.additive_noise[{k}]": mode for k, mode in enumerate(flow.additive_noise)},
            **{
                f"boundary.{s}": data for s, data in self.boundary.items() if isinstance(data, list)
            },
        }

    @property
    def flow_formulas(self) -> dict[str, list[Formula]]:
        """All the formulas that make up a `Flow`, by their keys."""
        factors = enumerate(self.flow.multiplicative_noise)
        spectrum = [value for _, value in self.flow.kraichnan or () if isinstance(value, Formula)]
        scalars = {f"flow.multiplicative_noise[{k}]": [factor] for k, factor in factors}
        scalars |= {f"boundary.{side}.pressure": [P] for side, P in self.pressures.items()}
        return self.vector_fields | scalars | {"flow.kraichnan": spectrum}

    @property
    def pressures(self) -> dict[str, Formula]:
        """The pressure on each side that is given one."""
        sides = sorted(self.boundary.items())
        return {side: data["pressure"] for side, data in sides if isinstance(data, dict)}

    @property
    def free_sides(self) -> list[str]:
        """The sides on which some component is not given."""
        sides = self.boundary.items()
        return sorted(side for side, data in sides if not isinstance(data, list) or FREE in data)

    @property
    def swept(self) -> list[str]:
        """The names that have two or more values, such as "kappa". The step is left out."""
        keys = (key for key, entries in self.lists.items() if len(entries) > 1)
        return [key.partition(".")[2] for key in keys if key != "time.step"]

    @property
    def sample_counts(self) -> dict[tuple[int, int], int]:
        """The samples by (refinements, steps), from coarse to fine. Zeros are left out."""
        rows = itertools.cycle(self.ensemble.samples)
        counts = (
            ((refinements, round(self.time.end / step)), samples)
            for refinements, row in zip(self.mesh.refinements, rows, strict=False)
            for step, samples in zip(self.time.step, itertools.cycle(row))
        )
        return {level: samples for level, samples in sorted(counts) if samples}

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Return the settings with other values for some keys, such as "time.end"."""
        tables = self.to_tables()
        for key, value in values.items():
            table, name = key.split(".")
            tables[table][name] = value
        return self.from_tables(tables)

    def with_sample_counts(self, counts: Mapping[tuple[int, int], int]) -> Self:
        """Return the settings with these `sample_counts`."""
        table = [
            [counts.get((r, round(self.time.end / step)), 0) for step in self.time.step]
            for r in self.mesh.refinements
        ]
        return self.with_values({"ensemble.samples": table})

    @cached_property
    def cases(self) -> list[Case]:
        """The cases in ascending order of their values, and then from coarse steps to fine."""
        return sorted(_sweep(self), key=lambda case: (*case.values.values(), case.steps))

    @cached_property
    def _by_name(self) -> dict[str, Case]:
        return {case.name: case for case in self.cases}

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
        """Return the tables as a user would write them, without brackets around a single value."""
        tables = self.model_dump(exclude_none=True)
        lone = [("fluid", "kappa"), ("fluid", "viscosity"), ("mesh", "refinements")]
        lone += [("ensemble", "samples"), *(("parameters", name) for name in self.parameters)]
        for table, key in lone:
            while isinstance(entries := tables[table][key], list) and len(entries) == 1:
                tables[table][key] = entries[0]
        if self.fluid.law:
            tables["fluid"] = {key: v for key, v in tables["fluid"].items() if key not in FLUID}
        optional = "parameters", "tables"
        return {name: table for name, table in tables.items() if table or name not in optional}

    def to_toml(self) -> str:
        tables = self.to_tables()
        # tomli_w gives each number a line, which would take long rows over a job file's limit.
        lines = [
            f"{name} = {json.dumps(rows)}\n" for name, rows in tables.pop("tables", {}).items()
        ]
        return tomli_w.dumps(tables) + ("".join(["\n[tables]\n", *lines]) if lines else "")


def _fluid_values(name: str, entries: list[Any], parameters: Mapping[str, float]) -> list[float]:
    """Evaluate and check the entries of p, kappa or viscosity, which may be formulas."""
    numbers = [evaluate(entry, parameters) for entry in entries]
    if len(set(numbers)) < len(numbers):
        raise InputError(f"fluid.{name}", "a value is listed twice")
    for entry, number in zip(entries, numbers, strict=True):
        if isinstance(entry, Formula) and (cause := entry.fault_of_lookups(parameters)):
            raise InputError(f"fluid.{name}", cause)
        allowed, wanted = {
            "p": (number > 1, "greater than 1"),
            "kappa": (number >= 0, "greater than or equal to 0"),
            "viscosity": (number > 0, "greater than 0"),
        }[name]
        if not (allowed and math.isfinite(number)):
            origin = ""
            if isinstance(entry, Formula):
                given = with_numbers(entry.variables, parameters)
                origin = f", which is {entry.text!r:.60}{given},"
            cause = f"{number:g}{origin} is not {wanted if math.isfinite(number) else 'finite'}"
            raise InputError(f"fluid.{name}", cause)
    return numbers


def _sweep(settings: Settings) -> Iterator[Case]:
    """Yield a case for each combination of the parameters, the fluid, the mesh and the step."""
    fluid, counts = settings.fluid, settings.sample_counts
    lengths = {key: len(entries) for key, entries in settings.lists.items()}
    points = math.prod(lengths.values()) // (lengths["mesh.refinements"] * lengths["time.step"])
    if points * len(counts) > MAX_CASES:
        cause = f"the lists make {points * len(counts):,} cases; the limit is {MAX_CASES:,}"
        raise InputError(max(lengths, key=lengths.__getitem__), cause)
    for numbers in itertools.product(*settings.parameters.values()):
        parameters = dict(zip(settings.parameters, numbers, strict=True))
        lists = [_fluid_values(name, getattr(fluid, name), parameters) for name in fluid.numbers]
        for values in itertools.product(*lists):
            point = dict(zip(fluid.numbers, values, strict=True)) | parameters
            for (refinements, steps), samples in counts.items():
                yield _case(settings, point | {"refinements": refinements}, steps, samples)


def _case(settings: Settings, values: dict[str, float], steps: int, samples: int) -> Case:
    """Name a case, and turn the job's times into numbers of its steps."""
    time, observe = settings.time, settings.observe
    named = dict.fromkeys([*settings.fluid.numbers[:1], *settings.swept])
    name = "_".join([*(f"{key}{values[key]}".removesuffix(".0") for key in named), f"n{steps}"])
    step = next(step for step in time.step if round(time.end / step) == steps)
    first = round(settings.flow.start / step)
    burn_in = min(max(math.ceil(time.burn_in / step - 1e-9), first), steps - 1)
    nearest = {steps, *(round(t / step) for t in observe.snapshots)}
    snapshots = tuple(sorted(n for n in nearest if n > first or not first))
    return Case(name, values, step, steps, samples, burn_in, snapshots, first, observe.every)
