"""A run's results as typed, read-only values. They are all that the analysis sees of a run.

Throughout, "deterministic" is the noise-free run of a case, as in the results file.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.quantities import windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import EFFORTS, CaseStatistics, Rows
from ergoflow.errors import InputError
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import Quantity
from ergoflow.store.merging import combine
from ergoflow.store.output import without_side_files
from ergoflow.store.reading import open_file, read_run_state


@dataclass(frozen=True)
class Scalar:
    """One number that is measured over time: a quantity, or one entry of a quantity with axes."""

    quantity: str
    index: tuple[int, ...] = ()
    labels: Mapping[str, Any] = field(default_factory=dict, compare=False)  # by axis

    @property
    def name(self) -> str:
        """Its name in frames and CSV files, such as boundary_force[cylinder,1]."""
        labels = ",".join(map(str, self.labels.values()))
        return f"{self.quantity}[{labels}]" if labels else self.quantity


ENERGY, INCREMENT = Scalar("kinetic_energy"), Scalar("velocity_increment")


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """One scalar in one case: its statistics at the kept times, and its time averages."""

    time: np.ndarray
    stationary: slice  # the rows from the burn-in on, of which there may be none
    mean: np.ndarray
    variance: np.ndarray
    minimum: np.ndarray
    paths: np.ndarray  # [kept path, time]
    deterministic: np.ndarray
    # Over every step of a window, which is "whole", "stationary", "first_half" or "second_half".
    averages: Mapping[str, np.ndarray]  # [sample]
    deterministic_averages: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Bins:
    """A histogram of all samples over the stationary steps, as `numpy.histogramdd` gives it."""

    counts: np.ndarray
    edges: Sequence[np.ndarray]  # for each axis
    logarithmic: bool = False  # if so, the first bin holds zeros alone


@dataclass(frozen=True)
class Work:
    """What the samples of a case have taken so far."""

    steps_done: int  # with the noise-free run and the samples in progress
    steps_wanted: int
    retried_steps: int
    iterations: int
    factorisations: int
    seconds: float  # for the finished samples' steps, without start-up; 0 if it is not known


@dataclass(frozen=True, eq=False)
class CaseResults:
    """The results of one case, which is one set of equations with one step and one mesh."""

    case: Case
    place: dict[str, float]  # in the sweep: p, whatever else is swept, and the step
    grid: Grid
    noisy: bool
    leaks: bool  # through the corners of a moving side; only known where there are several meshes
    samples: np.ndarray  # those that are counted
    kept_samples: np.ndarray  # those whose paths are kept
    lost: int
    wanted: int
    work: Work
    series: Mapping[Scalar, TimeSeries]
    histograms: Mapping[str, Bins]
    outputs: Mapping[str, Rows]  # what an observer gives once for each sample or kept path
    deterministic_outputs: Mapping[str, np.ndarray]
    published: Mapping[str, np.ndarray]  # what an observer makes of its sums

    def place_without(self, *names: str) -> dict[str, float]:
        return {name: value for name, value in self.place.items() if name not in names}

    def histogram(self, quantity: str, *index: int, measure: str = "integer") -> Bins | None:
        """The histogram of a quantity or its entry, at "integer" times or at each "midpoint"."""
        path = "/".join([measure, quantity, *map(str, index)])
        if (counts := self.published.get(f"histograms/{path}/counts")) is not None:
            return Bins(counts, [self.published[f"histograms/{path}/edges"]])
        return self.histograms.get(path)

    def field(self, name: str, statistic: str, times: str = "stationary") -> np.ndarray:
        """A statistic of the "velocity" or the "pressure" on its nodes, or of its snapshots."""
        return self.published[f"fields/{times}/{name}/{statistic}"]

    @property
    def snapshot_times(self) -> list[float]:
        return [n * self.case.step for n in self.case.snapshots]


def grouped(cases: Iterable[CaseResults], *names: str) -> list[list[CaseResults]]:
    """Group the cases that differ in nothing but these names."""
    groups: dict[tuple[float, ...], list[CaseResults]] = {}
    for results in cases:
        groups.setdefault(tuple(results.place_without(*names).values()), []).append(results)
    return list(groups.values())


@dataclass(frozen=True, eq=False)
class SweepPoint:
    """One set of equations: the cases that differ only in their step and their mesh."""

    cases: list[CaseResults]

    @property
    def place(self) -> dict[str, float]:
        return self.cases[0].place_without("step", "refinements")

    @property
    def finest(self) -> CaseResults:
        """The case with the smallest step, on the finest mesh that has this step."""
        return min(self.cases, key=lambda results: (results.case.step, -results.case.refinements))

    @property
    def ladder(self) -> list[CaseResults]:
        """The cases on the mesh of the finest one, from the longest step to the shortest."""
        return [r for r in self.cases if r.case.refinements == self.finest.case.refinements]


@dataclass(frozen=True, eq=False)
class Results:
    """The results of one run: a whole file, or the shards of one job taken together."""

    files: Sequence[Path]
    settings: Settings
    quantities: Mapping[str, Quantity]
    scalars: Mapping[str, list[Scalar]]  # by quantity, and those without axes first
    cases: list[CaseResults]  # in ascending order of what is swept, and then of the steps taken
    shard: Shard
    has_all_samples: bool  # of its shard
    partial_merge: bool
    lost_samples: int
    core_seconds: float  # with start-up
    versions: Mapping[str, str]

    @classmethod
    def of(cls, run_state: RunState, files: Sequence[Path] = ()) -> "Results":
        """Take the results from a run's state. The arrays are shared, and not copied."""
        quantities, leaking = run_state.quantities.named, _leaking_cases(run_state)
        names = sorted(quantities, key=lambda name: len(quantities[name].axes))
        scalars = {name: _scalars(quantities[name]) for name in names}
        cases = [
            _case(run_state, case, scalars, case in leaking) for case in run_state.settings.cases
        ]
        cases.sort(key=lambda r: (*r.place_without("step").values(), r.case.steps))
        return cls(
            files,
            run_state.settings,
            quantities,
            scalars,
            cases,
            run_state.shard,
            run_state.finished,
            run_state.partial_merge,
            run_state.lost_samples,
            run_state.core_seconds,
            run_state.versions,
        )

    @property
    def name(self) -> str:
        first = self.files[0].name
        return first if len(self.files) == 1 else first.partition(".shard-")[0]

    @property
    def finished(self) -> bool:
        return self.has_all_samples and self.shard == Shard()

    @cached_property
    def begun(self) -> list[CaseResults]:
        """The cases that have samples."""
        return [results for results in self.cases if len(results.samples)]

    @cached_property
    def ladders(self) -> list[list[CaseResults]]:
        """The begun cases in groups that differ only in their step, each from coarse to fine."""
        return grouped(self.begun, "step")

    @cached_property
    def points(self) -> list[SweepPoint]:
        """The points of the sweep that have samples."""
        return list(map(SweepPoint, grouped(self.begun, "step", "refinements")))

    def means(self, most: int | None = None) -> list[Scalar]:
        """The scalars whose means should have a limit, of quantities with at `most` so many."""
        parts = [some for name, some in self.scalars.items() if self.quantities[name].has_limit]
        return [one for some in parts if most is None or len(some) <= most for one in some]


def read_results(paths: Sequence[Path]) -> list[Results]:
    """Read results files and checkpoints. The shards of one job become one run."""
    groups: dict[object, list[Path]] = {}
    for path in dict.fromkeys(without_side_files(paths)):
        with open_file(path) as file:
            shards = Shard.parse(file.attrs["shard"], path).count
            key = (file.attrs["fingerprint"], shards) if shards > 1 else path
        groups.setdefault(key, []).append(path)
    return [
        Results.of(combine(files, True) if len(files) > 1 else read_run_state(files[0])[0], files)
        for files in groups.values()
    ]


def _scalars(quantity: Quantity) -> list[Scalar]:
    axes = quantity.axes.items()
    return [
        Scalar(
            quantity.name, index, {a: labels[k] for (a, labels), k in zip(axes, index, strict=True)}
        )
        for index in np.ndindex(quantity.shape)
    ]


def _leaking_cases(run_state: RunState) -> set[Case]:
    """A leak matters to the extrapolation in h alone, so with one mesh no job is set up."""
    settings = run_state.settings
    if not settings.flow.leaky_corners or len(run_state.grids) == 1:
        return set()
    job = Job(Path(), settings)
    job.mesh_file = run_state.mesh_file
    coarsest = [case for case in settings.cases if case.refinements == min(run_state.grids)]
    try:
        return {case for case in coarsest if job.flow(case).boundary.leaks}
    except InputError:  # a stored job that would be refused today must still give its report
        return set(coarsest)


def _series(
    case: Case,
    statistics: CaseStatistics,
    quantities: Mapping[str, Quantity],
    scalars: Mapping[str, list[Scalar]],
) -> dict[Scalar, TimeSeries]:
    kept, names, moments = case.kept, list(windows(case)), statistics.series.statistics()
    # As in the time averages, the end is left out, unless no other time after the burn-in is kept.
    first = int(np.searchsorted(kept, case.burn_in))
    stationary = slice(first, max(len(kept) - 1, first + 1))
    unknown = np.full((max(len(kept), len(names)), moments["mean"].shape[1]), np.nan)
    path, averages = (
        (statistics.noise_free.series, statistics.noise_free.averages)
        if statistics.noise_free
        else (unknown, unknown)
    )
    series = {}
    for name, quantity in quantities.items():
        rows = slice(len(kept) - 1 if quantity.of_steps else len(kept))  # no step leaves the end
        time = case.step * kept[rows] + (case.step / 2 if quantity.of_steps else 0)
        for column, scalar in enumerate(scalars[name], quantity.column):
            series[scalar] = TimeSeries(
                time,
                stationary,
                moments["mean"][rows, column],
                moments["variance"][rows, column],
                moments["min"][rows, column],
                statistics.paths.values[:, rows, column],
                path[rows, column],
                dict(zip(names, statistics.time_averages.values[..., column].T, strict=True)),
                dict(zip(names, averages[:, column].tolist(), strict=False)),
            )
    return series


def _case(
    run_state: RunState, case: Case, scalars: Mapping[str, list[Scalar]], leaks: bool
) -> CaseResults:
    settings, statistics, grid = (
        run_state.settings,
        run_state.statistics[case.name],
        run_state.grid(case),
    )
    declared = run_state.declared(case)
    # As a formula, p follows other parameters, and is no axis of its own.
    axes = ["p", *settings.swept] if settings.fluid.p == [case.values.get("p")] else settings.swept
    deterministic = {name: np.broadcast_to(np.nan, o.shape) for name, o in declared.outputs.items()}
    deterministic |= statistics.noise_free.outputs if statistics.noise_free else {}
    sums = {name: kept for name, kept in statistics.outputs.items() if isinstance(kept, Moments)}
    effort = dict(zip(EFFORTS, statistics.effort.tolist(), strict=True))
    return CaseResults(
        case,
        {name: case.values[name] for name in axes} | {"step": case.step},
        grid,
        settings.flow.noisy,
        leaks,
        samples=statistics.time_averages.samples,
        kept_samples=statistics.paths.samples,
        lost=len(statistics.failed),
        wanted=run_state.wanted(case),
        work=Work(*run_state.steps(case), **effort, seconds=statistics.seconds),
        series=_series(case, statistics, declared.named, scalars),
        histograms={
            name: Bins(*h.table(), h.logarithmic) for name, h in statistics.histograms.items()
        },
        outputs={name: kept for name, kept in statistics.outputs.items() if isinstance(kept, Rows)},
        deterministic_outputs=deterministic,
        published={
            path: values
            for observer in declared.observers
            for path, values, _ in observer.publish(settings, case, grid, sums, deterministic)
        },
    )
