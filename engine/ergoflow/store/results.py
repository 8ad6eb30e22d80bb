"""A run's results as typed, read-only values. They are all that the analysis sees of a run.

store/extracting.py reads files into `Results`. From the top down, these hold:

- `Results`: one run, with its job's settings and its cases;
- `CaseResults`: one case, which is one set of equations with one step and one mesh;
- `TimeSeries`: one `Scalar`, such as the kinetic energy, in one case;
- `Stretches`: that scalar's mean and variance over each stretch of the stationary window.

Cases are compared in two kinds of groups. A `SweepPoint` has all the cases of one set of equations,
whatever their step and mesh. A *ladder* has the cases that differ only in their step.

"Deterministic" means the noise-free run of a case, as it does in the results file. "Stationary"
means from the burn-in on, and `Results.after` chooses a later one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.statistics import Rows
from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.job.rounds import Rounds
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.simplicial import Mesh
from ergoflow.observers.observer import Quantity


@dataclass(frozen=True)
class Scalar:
    """A scalar is one number that is measured over time: a quantity, or one of its entries.

    The velocity at two probes in the plane, for example, is one quantity and four scalars.
    """

    quantity: str
    index: tuple[int, ...] = ()  # along the quantity's axes
    labels: Mapping[str, Any] = field(default_factory=dict, compare=False)  # of the index, by axis

    @property
    def name(self) -> str:
        """Return the scalar's name in frames and CSV files, such as boundary_force[cylinder,1]."""
        labels = ",".join(map(str, self.labels.values()))
        return f"{self.quantity}[{labels}]" if labels else self.quantity


def scalars_of(quantity: Quantity) -> list[Scalar]:
    """Return a quantity's entries, in the order of its columns in the stored series."""
    name, axes = quantity.name, quantity.axes
    entries = zip(np.ndindex(quantity.shape), product(*axes.values()), strict=True)
    return [Scalar(name, index, dict(zip(axes, at, strict=True))) for index, at in entries]


ENERGY, INCREMENT = Scalar("kinetic_energy"), Scalar("velocity_increment")


@dataclass(frozen=True, eq=False)
class Stretches:
    """These are the means and variances over consecutive stretches of time, with every step.

    The arrays are [sample, stretch], or [stretch] for the noise-free run. A variance is the mean
    square about its stretch's own mean. It is NaN in a run that only has its window's halves.
    """

    edges: np.ndarray  # the times at which the stretches start, and then the end
    means: np.ndarray
    variances: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Return each stretch's share of the window."""
        return np.diff(self.edges) / (self.edges[-1] - self.edges[0])

    @property
    def mean(self) -> np.ndarray:
        """Return each sample's mean over the whole window."""
        return (self.weights * self.means).sum(axis=-1)

    def joined(self, kept: Sequence[int]) -> "Stretches":
        """Return the stretches between some of the edges, given by their ascending indices."""
        first, last, counts = kept[0], kept[-1], np.diff(kept)
        edges, starts = self.edges[list(kept)], np.subtract(kept[:-1], first)
        parts, variances = self.means[..., first:last], self.variances[..., first:last]
        if (counts == 1).all():  # then the arrays, which may be large, need no copy
            return Stretches(edges, parts, variances)
        shares = np.diff(self.edges)[first:last] / np.diff(edges).repeat(counts)
        means = np.add.reduceat(shares * parts, starts, axis=-1)
        squares = variances + (parts - means.repeat(counts, axis=-1)) ** 2
        return Stretches(edges, means, np.add.reduceat(shares * squares, starts, axis=-1))

    def window_means(self) -> dict[str, np.ndarray]:
        """Return the means over the window, and over its halves, which meet at its middle edge."""
        count = len(self.edges) - 1
        first, second = np.moveaxis(self.joined([0, count // 2, count]).means, -1, 0)
        return {"stationary": self.mean, "first_half": first, "second_half": second}


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A time series holds one scalar of one case: its statistics over time, and its time averages.

    The arrays have a row for each kept time; `observe.every` says which times those are. The time
    averages are over every step of a window, kept or not. The windows are "whole", "stationary",
    and the stationary one's "first_half" and "second_half".
    """

    time: np.ndarray
    stationary: slice  # the rows from the burn-in on, of which there may be none
    mean: np.ndarray  # over all samples, as are the next two
    variance: np.ndarray
    minimum: np.ndarray
    paths: np.ndarray  # [kept path, time]
    deterministic: np.ndarray  # NaN until the noise-free run has finished
    averages: Mapping[str, np.ndarray]  # by window, [sample]
    deterministic_averages: Mapping[str, float]  # by window
    stretches: Stretches
    deterministic_stretches: Stretches

    def from_edge(self, edge: int, stationary: slice) -> "TimeSeries":
        """Return the series with a window that starts at an edge, and has these rows."""
        later = range(edge, len(self.stretches.edges))
        noisy, noise_free = self.stretches.joined(later), self.deterministic_stretches.joined(later)
        noise_free_means = {name: float(mean) for name, mean in noise_free.window_means().items()}
        return replace(
            self,
            stationary=stationary,
            averages={**self.averages, **noisy.window_means()},
            deterministic_averages={**self.deterministic_averages, **noise_free_means},
            stretches=noisy,
            deterministic_stretches=noise_free,
        )


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins are a histogram of all samples' stationary steps, in the form of `numpy.histogramdd`."""

    counts: np.ndarray
    edges: Sequence[np.ndarray]  # for each axis
    logarithmic: bool = False  # if so, the first bin holds zeros alone


@dataclass(frozen=True)
class Work:
    """This is the work that the samples of a case have taken so far."""

    steps_done: int  # with the noise-free run and the samples in progress
    steps_wanted: int
    retried_steps: int
    iterations: int
    factorisations: int
    seconds: float  # for the finished samples' steps, without start-up; 0 if it is not known


@dataclass(frozen=True, eq=False)
class CaseResults:
    """These are the results of one case: one set of equations, with one step and one mesh."""

    case: Case
    place: dict[str, float]  # in the sweep: the values of p, of whatever else is swept, and "step"
    grid: Grid
    noisy: bool
    pooled_from: float  # the time from which its histograms and mean fields are taken
    samples: np.ndarray  # the numbers of the finished samples, without the lost ones
    kept_samples: np.ndarray  # the numbers of those whose whole paths are kept
    lost: int  # how many samples were lost to failed solves
    wanted: int  # how many samples the job asks of this shard
    work: Work
    series: Mapping[Scalar, TimeSeries]
    controls: Stretches | None  # the control variates as [sample, control, stretch], if it has any
    histograms: Mapping[str, Bins]
    # The last three go by their paths within the case's group of the results file.
    outputs: Mapping[str, Rows]  # what an observer gives once for each sample or kept path
    deterministic_outputs: Mapping[str, np.ndarray]  # the same for the noise-free run
    published: Mapping[str, np.ndarray]  # what an observer derives, such as a field's variance

    @property
    def burn_in(self) -> float:
        """Return the time from which its stationary means are taken."""
        return self.case.burn_in * self.case.step

    def from_edge(self, edge: int) -> "CaseResults":
        """Return the results with a window that starts at this edge of their stretches."""
        start = self.series[ENERGY].stretches.edges[edge]
        case = replace(self.case, burn_in=round(start / self.case.step))
        rows = stationary_rows(case)
        series = {scalar: one.from_edge(edge, rows) for scalar, one in self.series.items()}
        controls = self.controls and self.controls.joined(range(edge, len(self.controls.edges)))
        return replace(self, case=case, series=series, controls=controls)

    def place_without(self, *names: str) -> dict[str, float]:
        return {name: value for name, value in self.place.items() if name not in names}

    def histogram(self, quantity: str, *index: int, measure: str = "integer") -> Bins | None:
        """Return the histogram of a quantity or of one of its entries, if there is one.

        `measure` says at which times it was counted: "integer" or "midpoint".
        """
        path = "/".join([measure, quantity, *map(str, index)])
        if (counts := self.published.get(f"histograms/{path}/counts")) is not None:
            return Bins(counts, [self.published[f"histograms/{path}/edges"]])
        return self.histograms.get(path)

    def field(self, name: str, statistic: str, times: str = "stationary") -> np.ndarray:
        """Return a statistic of the "velocity" or the "pressure" on its nodes.

        With `times="snapshots"`, the array has a further first axis, for `snapshot_times`.
        """
        return self.published[f"fields/{times}/{name}/{statistic}"]

    @property
    def snapshot_times(self) -> list[float]:
        return [n * self.case.step for n in self.case.snapshots]

    @property
    def mean_iterations(self) -> float:
        """Return the solver's iterations for each step of a sample."""
        return self.work.iterations / max(1, (len(self.samples) + self.lost) * self.case.length)


def stationary_rows(case: Case) -> slice:
    """Return the kept rows from the burn-in on, without the end unless no other one is kept."""
    first = int(np.searchsorted(case.kept, case.burn_in))
    return slice(first, max(len(case.kept) - 1, first + 1))


def grouped(cases: Iterable[CaseResults], *names: str) -> list[list[CaseResults]]:
    """Group the cases whose places differ in nothing but these names, and keep their order."""
    groups: dict[tuple[float, ...], list[CaseResults]] = {}
    for results in cases:
        groups.setdefault(tuple(results.place_without(*names).values()), []).append(results)
    return list(groups.values())


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """A point of the sweep is one set of equations, with all of its steps and meshes."""

    cases: list[CaseResults]

    @property
    def place(self) -> dict[str, float]:
        return self.cases[0].place_without("step", "refinements")

    @property
    def finest(self) -> CaseResults:
        """Return the case with the smallest step, on the finest mesh that has this step."""
        return min(self.cases, key=lambda results: (results.case.step, -results.case.refinements))

    @property
    def finest_on_each_mesh(self) -> list[CaseResults]:
        """Return the case with the shortest step on each mesh, from coarse meshes to fine."""
        cases = sorted(self.cases, key=lambda r: (r.case.refinements, -r.case.step))
        return list({results.case.refinements: results for results in cases}.values())

    @property
    def ladder(self) -> list[CaseResults]:
        """Return the cases on the mesh of the finest one, from the longest step to the shortest."""
        return [r for r in self.cases if r.case.refinements == self.finest.case.refinements]


@dataclass(frozen=True, eq=False)
class Results:
    """These are the results of one run: a whole file, or the shards of one job taken together."""

    files: Sequence[Path]
    settings: Settings
    quantities: Mapping[str, Quantity]
    scalars: Mapping[str, list[Scalar]]  # by quantity, and those without axes first
    cases: list[CaseResults]  # in ascending order of what is swept, and then of the steps taken
    # The cases on the coarsest mesh in which fluid leaks past the corners of a moving side. Only
    # the extrapolation in h needs them, so with one mesh the set is left empty.
    leaking: set[Case]
    # The error of the curved wall that refinement follows, which no refinement removes. It is an
    # estimate, relative to the wall's radius of curvature or to half the gap, whichever is less.
    wall_error: float
    # Whether the wall is curved but refinement keeps its polygon, so that a limit is the polygon's.
    # Either the job says `mesh.curved = false`, or its file cannot show the wall.
    polygonal: bool
    shard: Shard
    has_all_samples: bool  # of its shard
    partial_merge: bool
    lost_samples: int
    core_seconds: float  # with start-up
    versions: Mapping[str, str]  # of the libraries that solved it
    rounds: Rounds | None  # of a run with [accuracy]
    _job: Job

    def after(self, burn_in: float | None) -> "Results":
        """Return the results with a window that starts at the first edge from a time on.

        Histograms and mean fields cannot follow it, and `settings` stay those of the run.
        """
        if burn_in is None:
            return self
        points = map(SweepPoint, grouped(self.cases, "step", "refinements"))
        later = {r.case: r for point in points for r in self._point_after(point, burn_in)}
        return replace(self, cases=[later[results.case] for results in self.cases])

    def _point_after(self, point: SweepPoint, burn_in: float) -> list[CaseResults]:
        # Its cases have the same stretches, but that the finest step's window starts first.
        edges = point.finest.series[ENERGY].stretches.edges
        own, slack = self.settings.plans[point.finest.case.point].burn_in, 1e-11 * edges[-1]
        if burn_in < own - slack:
            cause = f"{burn_in:.12g} lies before the run's own burn-in, {own:.12g}"
            raise InputError(self.name, "burn-in", f"{cause}; only a later one can be chosen")
        edge = int(np.searchsorted(edges, burn_in - slack))
        if not edge:
            return point.cases
        if edge > len(edges) - 3:
            cause = f"{burn_in:.12g} leaves fewer than two stretches of time"
            cure = f"give {edges[-3]:.12g} or less" if len(edges) > 3 else "this run keeps no more"
            raise InputError(self.name, "burn-in", f"{cause}; {cure}")
        return [results.from_edge(edge) for results in point.cases]

    @property
    def later_burn_in(self) -> float | None:
        """Return the time to which `after` has moved the window's start, if it has."""
        return next((r.burn_in for r in self.cases if r.burn_in > r.pooled_from), None)

    @property
    def at_one_step(self) -> bool:
        """Whether [accuracy] asks for the limits at the one step that the job gives."""
        return self.rounds is not None and len(self.rounds.given.step or ()) == 1

    @property
    def is_study(self) -> bool:
        """Whether this is a convergence study, which measures strong errors."""
        return bool(self.settings.observe.convergence or self.settings.observe.exact)

    @property
    def name(self) -> str:
        """Return the file's name, or the name that the files of several shards share."""
        first = self.files[0].name
        return first if len(self.files) == 1 else first.partition(".shard-")[0]

    @property
    def finished(self) -> bool:
        """Whether this is a whole run, and not a shard, and has all of its samples."""
        return self.has_all_samples and self.shard == Shard()

    @cached_property
    def first_mesh(self) -> Mesh:
        """Return the coarsest of several meshes, or else the one before any refinement.

        Unlike the cases' grids it has its sides and periodic pairs, if the job can still build it.
        """
        refinements = self.settings.meshes
        try:
            return self._job.grid(min(refinements) if len(refinements) > 1 else 0).mesh
        except InputError:  # A stored job that would be refused today must still give its report.
            return min(self.cases, key=lambda results: results.case.refinements).grid.mesh

    @cached_property
    def begun(self) -> list[CaseResults]:
        """Return the cases in which at least one sample has finished."""
        return [results for results in self.cases if len(results.samples)]

    @cached_property
    def ladders(self) -> list[list[CaseResults]]:
        """Return the begun cases in groups that differ only in their step, each coarse to fine."""
        return grouped(self.begun, "step")

    @cached_property
    def points(self) -> list[SweepPoint]:
        """Return the points of the sweep, with their begun cases."""
        return list(map(SweepPoint, grouped(self.begun, "step", "refinements")))

    def scalars_with_limits(self, most_entries: float = np.inf) -> list[Scalar]:
        """Return the scalars whose means should converge, from quantities with so many at most."""
        groups = (group for name, group in self.scalars.items() if self.quantities[name].has_limit)
        return [scalar for group in groups if len(group) <= most_entries for scalar in group]
