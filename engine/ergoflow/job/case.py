"""The cases of a job: the product of its lists."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.formula import Formula

if TYPE_CHECKING:
    from ergoflow.job.schema import Settings

MAX_CASES = 2_500
FLUID = ("p", "kappa", "viscosity")


@dataclass(frozen=True)
class Case:
    """One point of the sweep, with one step size. Every n counts from time 0."""

    name: str
    values: Mapping[str, float] = field(hash=False)  # of the fluid, each parameter and refinements
    step: float
    steps: int  # the n of the end
    samples: int
    burn_in: int  # the first n with nτ ≥ time.burn_in
    snapshots: tuple[int, ...]  # the n at which fields are kept
    first: int = 0  # the n at which a later leg starts
    every: int = 1

    @property
    def p(self) -> float:
        return self.values["p"]

    @property
    def kappa(self) -> float:
        return self.values["kappa"]

    @property
    def viscosity(self) -> float:
        return self.values["viscosity"]

    @property
    def refinements(self) -> int:
        return int(self.values["refinements"])

    @property
    def key(self) -> tuple[frozenset[tuple[str, float]], int]:
        """What the case is known by in a job with longer lists, where its name may differ."""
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


def _points(settings: "Settings") -> Iterator[dict[str, float]]:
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


def sweep(settings: "Settings") -> list[Case]:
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
