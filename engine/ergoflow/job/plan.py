"""The plan of a point of the sweep: its steps, meshes, samples, end and burn-in.

Most jobs give one plan for all points, in [time], `mesh.refinements` and `ensemble.samples`. A
[[plan]] table gives some points another. With [accuracy], ergoflow chooses what the job leaves out.
"""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from ergoflow.errors import InputError
from ergoflow.job.tables import JobTable, Refinements, Samples, Steps
from ergoflow.job.values import Distinct, Number, OneOrMore

Level = tuple[int, float]  # a case's refinements and step
# The job's keys that make up a plan, by their names in a [[plan]] table.
PLAN_KEYS = {
    "refinements": "mesh.refinements",
    "step": "time.step",
    "end": "time.end",
    "burn_in": "time.burn_in",
    "samples": "ensemble.samples",
}
# Where the job gives neither of these keys, [accuracy] may raise the first, and the second follows.
DEGREE_KEYS = DEGREE, _ = "mesh.degree", "solver.quadrature_degree"
PLANNED_KEYS = {*PLAN_KEYS.values(), *DEGREE_KEYS}
SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
LEAST_TOLERANCE, MOST_TOLERANCE = 1e-6, 0.5


@dataclass(frozen=True)
class Plan:
    """A plan says how long one point of the sweep runs, and how many samples each level has."""

    end: float
    burn_in: float
    samples: Mapping[Level, int]

    @property
    def levels(self) -> list[Level]:
        """The levels from coarse meshes to fine ones, and on each from long steps to short ones."""
        return sorted(self.samples, key=lambda level: (level[0], -level[1]))

    @property
    def meshes(self) -> list[int]:
        return sorted({refinements for refinements, _ in self.samples})

    def steps(self, refinements: int | None = None) -> list[float]:
        """Return the steps on one mesh, or on any, from long to short."""
        return sorted({step for r, step in self.samples if refinements in (r, None)}, reverse=True)

    def to_table(self) -> dict[str, Any]:
        """Return the plan as the keys of a [[plan]] table."""
        meshes, steps = self.meshes, self.steps()
        samples = [[self.samples.get((r, step), 0) for step in steps] for r in meshes]
        window = {"end": self.end, "burn_in": self.burn_in}
        return {"refinements": meshes, "step": steps, **window, "samples": samples}


def mixed_difference(levels: Collection[Level], level: Level) -> dict[Level, int]:
    """Return the signs with which a level and its coarser neighbours make a difference in τ and h.

    A neighbour that is not among the `levels` is left out, so the coarsest level stands alone.
    """
    refinements, step = level
    coarser = max((r for r, s in levels if r < refinements and s == step), default=None)
    longer = min((s for r, s in levels if r == refinements and s > step), default=None)
    signs = {level: 1}
    if coarser is not None:
        signs[coarser, step] = -1
    if longer is not None and (coarser is None or (coarser, longer) in levels):
        signs |= {(r, longer): -sign for (r, _), sign in signs.items()}
    return signs


def samples_by_level(
    table: Sequence[Sequence[int]], meshes: Sequence[int], steps: Sequence[float]
) -> dict[Level, int]:
    """Check a table of samples, and return its counts from coarse to fine, without the zeros."""
    if len(table) not in (1, len(meshes)):
        cause = f"{len(table)} rows for {len(meshes)} entries of mesh.refinements"
        raise InputError("samples", f"{cause}; give one for each")
    for row in table:
        if len(row) not in (1, len(steps)):
            cause = f"{len(row)} counts for {len(steps)} step sizes; give one, or one for each"
            raise InputError("samples", cause)
    entries = sorted(
        (r, -step, count)
        for r, row in zip(meshes, itertools.cycle(table))
        for step, count in zip(steps, itertools.cycle(row))
    )
    counts = {(r, -step): count for r, step, count in entries if count}
    if len({r for r, _ in counts}) < len(meshes) or len({s for _, s in counts}) < len(steps):
        raise InputError("samples", "each step size and each mesh needs 1 sample or more, not 0")
    for (coarse, many), (fine, few) in itertools.pairwise(counts.items()):
        if coarse[0] == fine[0] and many < few:
            raise InputError("samples", "a finer step has more samples than a coarser one")
    return counts


class PlanKeys(JobTable):
    """These are the parts of a plan that are given. The others are None."""

    refinements: Refinements | None = None
    step: Steps | None = None
    end: Annotated[Number, Field(gt=0)] | None = None
    burn_in: Annotated[Number, Field(ge=0)] | None = None
    samples: Samples | None = None


class PlanTable(PlanKeys):
    """[[plan]] gives some points of a sweep their own plan. What it leaves out is the job's."""

    where: Annotated[dict[str, Number], Field(min_length=1)]

    def applies_at(self, point: Mapping[str, float]) -> bool:
        pairs = ((point.get(name, math.nan), value) for name, value in self.where.items())
        return all(math.isclose(ours, theirs, rel_tol=1e-13) for ours, theirs in pairs)


def seconds_of(text: str) -> float:
    """Return the seconds that a duration such as "2h" stands for, or raise a `ValueError`."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", text.strip()):
        parts = zip(clock.groups(default="0"), "dhms", strict=True)
    elif re.fullmatch(r"(\d*\.?\d+ ?[smhd] ?)+", text.strip()):
        parts = zip(re.findall(r"[\d.]+", text), re.findall("[smhd]", text), strict=True)
    else:
        bare = "has no unit, and SLURM would read it as minutes"
        cause = bare if re.fullmatch(r"[\d.]+", text) else "is not a duration"
        raise ValueError(f"{text!r:.60} {cause}; write 90s, 20m, 2h or HH:MM:SS")
    seconds = sum(float(number) * SECONDS[unit] for number, unit in parts)
    if not seconds:
        raise ValueError("the duration must be above zero")
    return seconds


def _duration(value: Any) -> str:
    seconds_of(str(value))
    return str(value).strip()


def _without_percent(value: Any) -> Any:
    is_percentage = isinstance(value, str) and value.strip().endswith("%")
    return f"({value.strip()[:-1]}) / 100" if is_percentage else value


def _tolerance(share: float) -> float:
    if not LEAST_TOLERANCE <= share <= MOST_TOLERANCE:
        limits = f"from {LEAST_TOLERANCE:g} to {MOST_TOLERANCE:g}"
        raise ValueError(f"{share:g} is no share of the mean {limits}; for 2%, write 0.02")
    return share


class AccuracyTable(JobTable):
    """[accuracy] asks for some stationary means to within a tolerance."""

    tolerance: Annotated[Number, BeforeValidator(_without_percent), AfterValidator(_tolerance)]
    quantities: Annotated[list[str], OneOrMore, Field(min_length=1), Distinct] = Field(
        default=["kinetic_energy"]
    )
    budget: Annotated[str, BeforeValidator(_duration)] | None = None

    def asking_for(self, *names: str) -> list[str]:
        """Return the entries of `quantities` that are among these names, spaces aside."""
        wanted = {name.replace(" ", "") for name in names}
        return [entry for entry in self.quantities if entry.replace(" ", "") in wanted]

    @property
    def solver_tolerance(self) -> float:
        """The loosest power of ten whose errors take a twentieth of the tolerance at most.

        The bound allows 100 times the solver's tolerance for them (analysis/scales.py).
        """
        return 10.0 ** min(math.floor(math.log10(self.tolerance / 2000) + 1e-9), -5)

    @property
    def budget_seconds(self) -> float:
        return seconds_of(self.budget) if self.budget else math.inf
