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
from ergoflow.job.defaults import default_burn_in, may_solve_loosely, resolved_time, with_defaults
from ergoflow.job.formula import COORDINATES, FREE, Formula, variables_of, with_numbers
from ergoflow.job.instants import wanders, wiener_modes
from ergoflow.job.plan import PLAN_KEYS, AccuracyTable, Level, Plan, PlanTable, samples_by_level
from ergoflow.job.schemes import DAMPED_STEPS, SCHEMES, Scheme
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
    check_steps,
)
from ergoflow.job.values import (
    FLUID,
    ByName,
    Number,
    OwnNames,
    ParameterName,
    Side,
    Tables,
    fluid_values,
)

# The values of the fluid and of each parameter, in the order of the job, at one point of its sweep.
Point = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Case:
    """A case is one point of the job's sweep, with one step size.

    A time is given as the number n of its step, t = nτ. It counts from time 0, even in a run that
    starts from another run.
    """

    name: str
    values: Mapping[str, float] = field(hash=False)  # of the fluid, each parameter and refinements
    step: float
    steps: int  # the n of the end
    samples: int
    # The first n with nτ ≥ time.burn_in. A case stays the same if its analysis takes a later one.
    burn_in: int = field(compare=False)
    snapshots: tuple[int, ...]  # the n at which fields are kept
    first: int = 0  # the n at which the run starts, which is above 0 if it starts from another
    every: int = 1  # the series keep one step in so many

    @property
    def refinements(self) -> int:
        return int(self.values["refinements"])

    @property
    def level(self) -> Level:
        return self.refinements, self.step

    @property
    def point(self) -> Point:
        return tuple(item for item in self.values.items() if item[0] != "refinements")

    @property
    def end(self) -> float:
        return self.steps * self.step

    @property
    def key(self) -> tuple[frozenset[tuple[str, float]], float]:
        """What identifies the case when the run grows, which can change its name."""
        return frozenset(self.values.items()), self.step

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
    plan: list[PlanTable] = Field(default_factory=list, max_length=MAX_CASES)
    accuracy: AccuracyTable | None = None

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> Self:
        """Check the tables of a job file. A fault raises pydantic's `ValidationError`."""
        parameters = tables.get("parameters")
        names = list(parameters) if isinstance(parameters, dict) else []
        return cls.model_validate(tables, context=OwnNames(names))

    @model_validator(mode="after")
    def _across_tables(self) -> Self:
        if len(self.fluid.drag or ()) > 1 and "drag" not in self.fluid_numbers:
            cause = "only numbers can be swept, and not beside a parameter that is named drag"
            raise InputError("fluid.drag", f"{cause}; sweep a parameter in one formula")
        time = resolved_time(self.time, self.flow, self.ensemble)
        settings = self.model_copy(update={"time": time})
        assert settings.cases  # making the cases checks the fluid's numbers in each
        if not (self.accuracy and self.flow.noisy):
            return settings
        # [accuracy] changes two defaults, to make its answer cheaper.
        ensemble, solver = with_defaults(self.ensemble, control_variates=True), self.solver
        iterates = settings.scheme.splits or not all(map(settings.is_linear, settings.cases))
        if iterates and may_solve_loosely(self.accuracy, self.observe):
            tolerance = max(solver.tolerance, self.accuracy.solver_tolerance)
            solver = with_defaults(solver, tolerance=tolerance)
        return settings.model_copy(update={"ensemble": ensemble, "solver": solver})

    @property
    def scheme(self) -> Scheme:
        """The time scheme. For "auto", it is the one that was chosen."""
        return SCHEMES[self.time.scheme]

    def euler_steps(self, case: Case) -> int:
        """Return how many of a case's steps, counted from time 0, are implicit Euler's."""
        if self.scheme.always_damped:
            return case.steps
        return DAMPED_STEPS if self.time.damped_start else 0

    @cached_property
    def plans(self) -> dict[Point, Plan]:
        """Each point's plan, which is the first [[plan]] that applies there, or else the job's."""
        common, plans, unused = self._checked_plan(None), {}, set(range(len(self.plan)))
        for point in _points(self):
            k = next(
                (k for k, table in enumerate(self.plan) if table.applies_at(dict(point))), None
            )
            plans[point] = common if k is None else self._checked_plan(self.plan[k])
            unused.discard(k)
        for k in unused:
            where = with_numbers(self.plan[k].where, self.plan[k].where)
            raise InputError("plan.where", f"the sweep has no point{where} that lacks a plan")
        return plans

    def _checked_plan(self, table: PlanTable | None) -> Plan:
        """Return the job's own plan, with whatever a [[plan]] table gives in its place."""
        time, given = self.time, table.model_dump(exclude_none=True) if table else {}
        steps, end = given.get("step", time.step), given.get("end", time.end)
        usual = default_burn_in(self.flow.start, end, steps) if "end" in given else time.burn_in
        burn_in = given.get("burn_in", usual)
        meshes = given.get("refinements", self.mesh.refinements)
        try:
            check_steps(steps, end, burn_in)
            samples = samples_by_level(given.get("samples", self.ensemble.samples), meshes, steps)
        except InputError as error:
            name, cause = error.args
            if not table:
                raise InputError(PLAN_KEYS[name], cause) from None
            where = with_numbers(table.where, table.where).strip()
            raise InputError(f"plan.{name}", f"{where}, {cause}") from None
        if self.observe.convergence and len(steps) < 2:
            raise InputError("observe.convergence", "it needs two or more sizes in time.step")
        for snapshot in self.observe.snapshots:
            if not 0 <= snapshot <= end * (1 + 1e-12):
                raise InputError("observe.snapshots", f"{snapshot:g} is not between 0 and time.end")
        return Plan(end, burn_in, samples)

    @cached_property
    def meshes(self) -> list[int]:
        """The refinements that any point of the sweep has, in ascending order."""
        return sorted({r for plan in self.plans.values() for r in plan.meshes})

    @property
    def fluid_numbers(self) -> tuple[str, ...]:
        """The fluid's keys that have a number in each case. A parameter named drag hides ours."""
        drag = self.fluid.drag
        is_number = drag and variables_of(drag).isdisjoint(COORDINATES)
        has_drag = is_number and "drag" not in self.parameters
        return (*self.fluid.numbers, "drag") if has_drag else self.fluid.numbers

    @property
    def drag(self) -> Formula:
        """The drag, as a formula in the coordinates and a case's values."""
        entry = (self.fluid.drag or [0.0])[0]
        if "drag" in self.fluid_numbers:
            return Formula("drag", "drag")
        return entry if isinstance(entry, Formula) else Formula(entry, f"{entry:g}")

    @property
    def lists(self) -> dict[str, list[Any]]:
        """Each key that may be swept, with its entries."""
        return {
            **{f"fluid.{name}": getattr(self.fluid, name) for name in self.fluid_numbers},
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
            "observe.exact": self.observe.exact,
        }
        return {
            **{key: field for key, field in given.items() if field},
            **{f"flow.noise[{k}]": mode for k, mode in enumerate(flow.noise)},
            **{f"flow.additive_noise[{k}]": mode for k, mode in enumerate(flow.additive_noise)},
            **{f"flow.ito_noise[{k}]": mode for k, mode in enumerate(flow.ito_noise)},
            **{
                f"boundary.{s}": data for s, data in self.boundary.items() if isinstance(data, list)
            },
        }

    @property
    def flow_formulas(self) -> dict[str, list[Formula]]:
        """All the formulas that make up a `Flow`, by their keys."""
        factors = enumerate(self.flow.multiplicative_noise)
        scalars = {f"flow.multiplicative_noise[{k}]": [factor] for k, factor in factors}
        scalars |= {f"boundary.{side}.pressure": [P] for side, P in self.pressures.items()}
        for key, band in self.flow.bands.items():
            scalars[key] = [value for _, value in band if isinstance(value, Formula)]
        return self.vector_fields | scalars | {"fluid.drag": [self.drag]}

    @property
    def wiener_modes(self) -> dict[str, int]:
        """Each variable W[k] that the job's formulas use, with its k."""
        formulas = itertools.chain(*self.flow_formulas.values(), self.observe.integrals.values())
        return wiener_modes(formulas)

    @property
    def wiener_sides(self) -> list[str]:
        """The keys of the boundary data that move with W, and so differ between the samples."""
        keys = (key for key, field in self.flow_formulas.items() if wiener_modes(field))
        return [key for key in keys if key.startswith("boundary.")]

    @property
    def weak_order(self) -> float:
        """The highest order in τ that a mean's error can have."""
        data = (field for key, field in self.flow_formulas.items() if key != "observe.exact")
        return self.scheme.weak_order(self.flow, bool(wiener_modes(itertools.chain(*data))))

    @property
    def wanders(self) -> bool:
        """Whether the flow's data wander off with a W[k], so that it has no stationary state."""
        data = (field for key, field in self.flow_formulas.items() if key != "observe.exact")
        return any(wanders(formula.tree) for formula in itertools.chain(*data))

    @property
    def compares_meshes(self) -> bool:
        """Whether each mesh's error is measured against the finest mesh."""
        return self.observe.convergence and not self.observe.exact and len(self.meshes) > 1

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
        lists = self.lists | {"mesh.refinements": self.meshes, "time.step": []}
        return [key.partition(".")[2] for key, entries in lists.items() if len(entries) > 1]

    @property
    def sample_counts(self) -> dict[tuple[int, int], int]:
        """The samples by (refinements, steps), from coarse to fine. Zeros are left out."""
        plan = self._checked_plan(None)
        return {(r, round(plan.end / step)): count for (r, step), count in plan.samples.items()}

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
        lone += [("fluid", "drag")] if self.fluid.drag else []
        for table, key in lone:
            while isinstance(entries := tables[table][key], list) and len(entries) == 1:
                tables[table][key] = entries[0]
        if self.fluid.law:
            tables["fluid"] = {key: v for key, v in tables["fluid"].items() if key not in FLUID}
        optional = "parameters", "tables", "plan"
        return {name: table for name, table in tables.items() if table or name not in optional}

    def to_toml(self) -> str:
        return toml_text(self.to_tables())


def toml_text(tables: Mapping[str, Any]) -> str:
    """Return a job's tables as the text of a job file."""
    # tomli_w gives each number a line, which would take long rows over a job file's limit.
    lines = [f"{name} = {json.dumps(rows)}\n" for name, rows in tables.get("tables", {}).items()]
    others = tomli_w.dumps({name: table for name, table in tables.items() if name != "tables"})
    return others + ("".join(["\n[tables]\n", *lines]) if lines else "")


def _points(settings: Settings) -> Iterator[Point]:
    """Yield each combination of the parameters and the fluid's numbers."""
    fluid, lengths = settings.fluid, {key: len(entries) for key, entries in settings.lists.items()}
    points = math.prod(lengths.values()) // (lengths["mesh.refinements"] * lengths["time.step"])
    _check_cases(settings, points)
    for numbers in itertools.product(*settings.parameters.values()):
        parameters = dict(zip(settings.parameters, numbers, strict=True))
        names = settings.fluid_numbers
        lists = [fluid_values(name, getattr(fluid, name), parameters) for name in names]
        for values in itertools.product(*lists):
            yield *zip(names, values, strict=True), *parameters.items()


def _check_cases(settings: Settings, count: int) -> None:
    if count > MAX_CASES:
        longest = max(settings.lists, key=lambda key: len(settings.lists[key]))
        raise InputError(longest, f"the lists make {count:,} cases; the limit is {MAX_CASES:,}")


def _sweep(settings: Settings) -> Iterator[Case]:
    """Yield a case for each point of the sweep, and each mesh and step of its plan."""
    _check_cases(settings, sum(len(plan.samples) for plan in settings.plans.values()))
    named = list(dict.fromkeys([*settings.fluid.numbers[:1], *settings.swept]))
    for point, plan in settings.plans.items():
        for (refinements, step), samples in plan.samples.items():
            values = dict(point) | {"refinements": refinements}
            parts = [f"{key}{values[key]}".removesuffix(".0") for key in named]
            name = "_".join([*parts, f"n{round(plan.end / step)}"])
            yield _case(settings, name, values, plan, step, samples)


def _case(
    settings: Settings, name: str, values: dict[str, float], plan: Plan, step: float, samples: int
) -> Case:
    """Turn the times of a case into numbers of its steps."""
    observe, steps = settings.observe, round(plan.end / step)
    first = round(settings.flow.start / step)
    burn_in = min(max(math.ceil(plan.burn_in / step - 1e-9), first), steps - 1)
    nearest = {steps, *(round(t / step) for t in observe.snapshots)}
    snapshots = tuple(sorted(n for n in nearest if n > first or not first))
    return Case(name, values, step, steps, samples, burn_in, snapshots, first, observe.every)
