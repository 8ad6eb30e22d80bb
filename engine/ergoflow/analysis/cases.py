"""A case's results, the scalars in them, and the cases at one point of a sweep."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ergoflow.analysis.estimates import Estimate, PerSample
from ergoflow.analysis.words import spoken, values_text
from ergoflow.job.case import Case
from ergoflow.job.formula import COORDINATES
from ergoflow.mesh.grid import Grid
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.quantities import windows

INDICES = re.compile(r"\[([\d,]+)\]")


@dataclass(frozen=True)
class Scalar:
    """A quantity, or one entry of it."""

    quantity: str
    key: str  # with the entry's indices, as in boundary_force[0,1]
    name: str  # with its labels, as in boundary_force[cylinder,1]
    words: str


def scalars_of(quantity: str, axes: Mapping[str, Sequence[Any]]) -> list[Scalar]:
    if not axes:
        return [Scalar(quantity, quantity, quantity, spoken(quantity))]
    scalars = []
    for entry in itertools.product(*map(enumerate, axes.values())):
        indices, labels = zip(*entry, strict=True)
        places = [
            COORDINATES[k] if axis == "component" else f"{axis} {label}"
            for axis, (k, label) in zip(axes, entry, strict=True)
        ]
        key, name = (f"{quantity}[{','.join(map(str, parts))}]" for parts in (indices, labels))
        scalars.append(Scalar(quantity, key, name, f"{spoken(quantity)} ({', '.join(places)})"))
    return scalars


def _split(key: str) -> tuple[str, tuple[Any, ...]]:
    """A name or path without a scalar's indices, and the index that picks that scalar."""
    found = INDICES.search(key)
    return INDICES.sub("", key), (..., *map(int, found[1].split(",") if found else ()))


@dataclass(frozen=True, eq=False)
class CaseResults:
    """Indexed by a dataset's path within the case's group, which may hold a scalar's key."""

    case: Case
    arrays: dict[str, np.ndarray]
    ledger: Ledger

    def __getitem__(self, path: str) -> np.ndarray:
        path, index = _split(path)
        return self.arrays[f"/cases/{self.case.name}/{path}"][index]

    def __contains__(self, path: str) -> bool:
        return f"/cases/{self.case.name}/{path}" in self.arrays

    @cached_property
    def place(self) -> dict[str, float]:
        """Where the case lies in the sweep: p, whatever else is swept, and the step."""
        settings, values = self.ledger.settings, self.case.values
        # As a formula, p follows other parameters, and is no axis of its own.
        names = ["p"] * (settings.fluid.p == [values.get("p")]) + settings.swept
        return {name: values[name] for name in names} | {"step": self.case.step}

    def place_without(self, *names: str) -> dict[str, float]:
        return {name: value for name, value in self.place.items() if name not in names}

    @property
    def grid(self) -> Grid:
        return self.ledger.grid(self.case)

    @property
    def samples(self) -> np.ndarray:
        return self["time_averages/sample"]

    def averages(self, key: str, window: str = "stationary") -> PerSample:
        return PerSample(self.samples, self[f"time_averages/{window}/{key}"])

    def drifts(self, key: str) -> PerSample:
        """The mean over the stationary window's second half, less that over its first."""
        return self.averages(key, "second_half") - self.averages(key, "first_half")

    def estimate(self, key: str, window: str = "stationary") -> Estimate:
        return self.averages(key, window).mean()

    def minus(self, other: "CaseResults", key: str, window: str = "stationary") -> Estimate:
        """The mean difference over the samples that both cases have."""
        return (self.averages(key, window) - other.averages(key, window)).mean()

    def stationary(self, path: str) -> np.ndarray:
        """A series at its kept times from the burn-in on.

        The end is left out, as in the time averages, unless no other time is kept. No step leaves
        the end, so a quantity of steps then has no row at all.
        """
        kept = self.case.kept
        first = int(np.searchsorted(kept, self.case.burn_in))
        rows = slice(first, max(len(kept) - 1, first + 1))
        return self[path][:, rows] if path.startswith("paths/") else self[path][rows]

    def twin(self, key: str, window: str = "stationary") -> float:
        """Its time average."""
        twin, (name, index) = self.ledger.tallies[self.case.name].twin, _split(key)
        if twin is None:
            return np.nan
        averages = twin.averages[list(windows(self.case)).index(window)]
        return float(self.ledger.quantities.named[name].pick(averages)[index])


def grouped(cases: Iterable[CaseResults], *names: str) -> list[list[CaseResults]]:
    """The cases that differ in nothing but these names."""
    groups: dict[tuple[float, ...], list[CaseResults]] = {}
    for results in cases:
        groups.setdefault(tuple(results.place_without(*names).values()), []).append(results)
    return list(groups.values())


@dataclass(frozen=True, eq=False)
class Point:
    """One set of equations: the cases that differ only in their step and their mesh."""

    cases: list[CaseResults]

    @property
    def place(self) -> dict[str, float]:
        return self.cases[0].place_without("step", "refinements")

    def __str__(self) -> str:
        return values_text(self.place)

    @property
    def finest(self) -> CaseResults:
        """It has the smallest step, and the finest mesh with that step."""
        return min(self.cases, key=lambda results: (results.case.step, -results.case.refinements))

    @property
    def ladder(self) -> list[CaseResults]:
        """The steps on the mesh of the finest case, from coarse to fine."""
        return [r for r in self.cases if r.case.refinements == self.finest.case.refinements]
