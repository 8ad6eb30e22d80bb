"""What the observers declare for one case, and how their series share one table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers import OBSERVERS
from ergoflow.observers.observer import Output, Quantity, State
from ergoflow.sampling.histogram import Histogram, packed_size


def windows(case: Case) -> dict[str, slice]:
    """The n that each time average takes. A single stationary step belongs to both halves."""
    middle = (case.burn_in + case.steps) // 2
    return {
        "whole": slice(case.first, case.steps),
        "stationary": slice(case.burn_in, case.steps),
        "first_half": slice(case.burn_in, max(middle, case.burn_in + 1)),
        "second_half": slice(middle, case.steps),
    }


def _places(sizes: Mapping[str, int], order: Sequence[str]) -> np.ndarray:
    """The indices that take parts with these names and sizes out of an array in another order."""
    ends = dict(zip(order, np.cumsum([sizes[name] for name in order]), strict=True))
    return np.concatenate(
        [np.arange(ends[name] - size, ends[name]) for name, size in sizes.items()]
    )


class Quantities:
    """A row of the table has the quantities of a state, and then those of the step that leaves it.

    Those that are not stored come last.
    """

    def __init__(self, settings: Settings, case: Case, grid: Grid) -> None:
        by_observer = {kind: list(kind.declare(settings, case, grid)) for kind in OBSERVERS}
        self.observers = [kind for kind, declared in by_observer.items() if declared]
        declared = [entry for entries in by_observer.values() for entry in entries]
        self.outputs = {entry.name: entry for entry in declared if isinstance(entry, Output)}
        self.states = [entry for entry in declared if isinstance(entry, State)]

        series = [entry for entry in declared if isinstance(entry, Quantity)]
        of_paths = [output for output in self.outputs.values() if output.kept == "paths"]
        self.names = [name for entry in series for name in (entry.name, *entry.axes)]
        self.names += [name for output in of_paths for name in (output.name, *output.axes)]
        self.measured: dict[str, Quantity] = {}
        self.width = 0
        for quantity in sorted(series, key=lambda q: (not q.stored, q.of_steps)):
            self.measured[quantity.name] = replace(quantity, column=self.width)
            self.width = self.measured[quantity.name].columns.stop
        self.named = {name: q for name, q in self.measured.items() if q.stored}
        self.published = max(q.columns.stop for q in self.named.values())

        # For each histogram, the columns that are its axes, and whether it is logarithmic.
        self.pools: dict[str, tuple[np.ndarray, bool]] = {}
        for quantity in self.named.values():
            for path, source in quantity.histograms.items():
                columns = self.measured[source].pick(np.arange(self.width))
                columns = columns if "component" in quantity.axes else columns[..., None]
                for index in np.ndindex(columns.shape[:-1]):
                    name = "/".join([path, *map(str, index)])
                    self.pools[name] = columns[index], quantity.histogram == "logarithmic"

    def columns_in(self, order: Sequence[str]) -> np.ndarray:
        """Where our columns are in a saved table that has the same quantities in this order."""
        return _places({name: math.prod(q.shape) for name, q in self.measured.items()}, order)

    def packed_histograms_in(self, order: Sequence[str]) -> np.ndarray:
        """The same for the packed histograms, which follow each other as their quantities do."""
        sizes = dict.fromkeys(self.measured, 0)
        for path, (columns, _) in self.pools.items():
            sizes[path.split("/")[1]] += packed_size(len(columns))
        return _places(sizes, order)

    def histograms(self, table: np.ndarray) -> dict[str, Histogram]:
        """Of all the rows in a table [..., column]."""
        return {
            name: Histogram.of(table[..., columns].reshape(-1, len(columns)), logarithmic)
            for name, (columns, logarithmic) in self.pools.items()
        }


def check_names(job: Job) -> None:
    """An integral may have the name of a quantity or an axis, unless the job asks for that too."""
    case = job.settings.cases[0]
    names = Quantities(job.settings, case, job.grid(case.refinements)).names
    for name in job.settings.observe.integrals:
        if names.count(name) > 1:
            cause = "the results use this name in this job; choose another"
            raise job.error(f"observe.integrals.{name}", cause)
