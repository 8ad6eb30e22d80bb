"""What the finished samples of a case have given, in a form that merges in any order.

Each finished block becomes a `CaseStatistics`, and the root merges it into the case's total.
Merging shards works in the same way. Most of it is running moments and histograms, whose size does
not grow with the samples. The few numbers that are kept for each sample are `Rows`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ergoflow.ensemble.histogram import Histogram
from ergoflow.ensemble.last_states import LastStates
from ergoflow.ensemble.quantities import Quantities, stretch_edges, windows
from ergoflow.job.schema import Case
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import TrajectoryOutput

# The counts of a solver's work, which are summed over the samples and their steps.
EFFORTS = ("retried_steps", "iterations", "factorisations")


@dataclass(eq=False)
class CaseStatistics:
    """All that is known of one case from some of its samples.

    A sample is either counted or lost, and a lost one appears only in `failed` and in the work.
    The columns are those of `Quantities`. The stretches are None in a run that an earlier release
    began, because its first samples have none.
    """

    series: Moments  # [kept n, column]
    histograms: dict[str, Histogram]
    time_averages: "Rows"  # [sample, window, column]
    stretches: "Rows | None"  # [sample, stretch, column, 2], with the mean and the variance
    paths: "Rows"  # [sample, kept n, column], for the first `observe.keep_paths` samples
    wiener_increments: "Rows"  # [sample, kept step, mode], for the same samples
    outputs: dict[str, "Moments | Rows"]
    failed: "Rows"  # the n of the step in which each was lost
    effort: np.ndarray  # one count for each of EFFORTS
    noise_free: "NoiseFreeRun | None" = None  # until it has ended
    seconds: float = 0.0  # of core time for the steps of these samples, without any set-up
    # Where some samples ended, be it at this case's end, or at an earlier one from which they have
    # yet to go on. Lost samples and the noise-free run are among them.
    last_states: LastStates = field(default_factory=dict)

    @classmethod
    def blank(cls, case: Case, quantities: Quantities, modes: int) -> "CaseStatistics":
        """Return the statistics of no samples."""
        empty, rows, width = np.zeros(0, dtype=np.int64), len(case.kept), quantities.stored_width
        series, outputs = np.zeros((0, rows, width)), quantities.outputs.values()
        return cls(
            series=Moments.of(series),
            histograms=quantities.histograms(np.zeros((0, quantities.width))),
            time_averages=Rows(empty, np.zeros((0, len(windows(case)), width))),
            stretches=Rows(empty, np.zeros((0, len(stretch_edges(case)) - 1, width, 2))),
            paths=Rows(empty, series),
            wiener_increments=Rows(empty, np.zeros((0, rows - 1, modes))),
            outputs={o.name: collected(o, empty, np.zeros((0, *o.shape))) for o in outputs},
            failed=Rows(empty, empty),
            effort=np.zeros(len(EFFORTS), dtype=np.int64),
        )

    def merge(self, other: "CaseStatistics") -> None:
        """Add the statistics of other samples of the same case, in place."""
        self.series.merge(other.series)
        for name, histogram in self.histograms.items():
            histogram.merge(other.histograms[name])
        self.time_averages.merge(other.time_averages)
        if self.stretches is None or other.stretches is None:
            self.stretches = None
        else:
            self.stretches.merge(other.stretches)
        self.paths.merge(other.paths)
        self.wiener_increments.merge(other.wiener_increments)
        for name, output in self.outputs.items():
            output.merge(other.outputs[name])  # type: ignore[arg-type]  # they are of one kind
        self.failed.merge(other.failed)
        self.effort = self.effort + other.effort
        self.seconds += other.seconds
        self.noise_free = self.noise_free or other.noise_free
        for sample, state in other.last_states.items():
            # Each shard has the noise-free run, and one of them may not have taken it on yet.
            ours = self.last_states.get(sample, state)
            if state.ending.times.steps >= ours.ending.times.steps:
                self.last_states[sample] = state

    @property
    def settled(self) -> int:
        """How many samples are counted or lost."""
        return len(self.time_averages) + len(self.failed)

    @property
    def settled_samples(self) -> np.ndarray:
        """The numbers of the samples that are counted or lost."""
        return np.concatenate([self.time_averages.samples, self.failed.samples])

    @property
    def noise_free_failed(self) -> bool:
        return bool(self.noise_free and self.noise_free.failed)


@dataclass(frozen=True, eq=False)
class NoiseFreeRun:
    """The results of a case's one trajectory without noise. They are all NaN if it failed."""

    series: np.ndarray  # [kept n, column]
    averages: np.ndarray  # [window, column], over all steps
    stretches: np.ndarray | None  # [stretch, column, 2], which counts only if the samples' do
    outputs: Mapping[str, np.ndarray]

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.series[0, 0]))


class Rows:
    """An array with one row for each of some samples.

    Rows may arrive in any order, and are read in the order of their samples' numbers.
    """

    def __init__(self, samples: np.ndarray, values: np.ndarray) -> None:
        self._parts = [(np.asarray(samples, dtype=np.int64), values)]
        self._count = len(samples)

    def __len__(self) -> int:
        return self._count

    def merge(self, other: "Rows") -> None:
        """Add the rows of other samples."""
        if len(other):
            self._parts += other._parts
            self._count += len(other)
        # Sort rarely enough to cost little, and often enough that small arrays do not pile up.
        if len(self._parts) > 32 + self._count // 32:
            self._sort()

    def _sort(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self._parts) > 1:
            samples, values = (np.concatenate(column) for column in zip(*self._parts, strict=True))
            order = np.argsort(samples, kind="stable")
            self._parts = [(samples[order], values[order])]
        return self._parts[0]

    @property
    def samples(self) -> np.ndarray:
        return self._sort()[0]

    @property
    def values(self) -> np.ndarray:
        return self._sort()[1]


def collected(output: TrajectoryOutput, samples: np.ndarray, values: np.ndarray) -> Moments | Rows:
    """Return an output's values [sample, ...] in the form that `CaseStatistics` keeps them."""
    return Moments.of(values, order=2) if output.kept == "moments" else Rows(samples, values)
