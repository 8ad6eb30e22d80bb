"""Values that are kept for each sample.

All that is known of one case from some of its samples.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ergoflow.ensemble.histogram import Histogram
from ergoflow.ensemble.quantities import Quantities, windows
from ergoflow.job.case import Case
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import FinalValue


class Rows:
    """Rows arrive in any order, and are read in the order of their samples."""

    def __init__(self, samples: np.ndarray, values: np.ndarray) -> None:
        self._parts = [(np.asarray(samples, dtype=np.int64), values)]
        self._count = len(samples)

    def __len__(self) -> int:
        return self._count

    def merge(self, other: "Rows") -> None:
        if len(other):
            self._parts += other._parts
            self._count += len(other)
        # Rarely enough to cost little, and often enough that small arrays do not pile up.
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


EFFORTS = ("retried_steps", "iterations", "factorisations")


@dataclass(frozen=True, eq=False)
class NoiseFreeRun:
    """The trajectory without noise. It is all NaN if its solve failed."""

    series: np.ndarray  # [kept n, column]
    averages: np.ndarray  # [window, column], over all steps
    outputs: Mapping[str, np.ndarray]

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.series[0, 0]))


def collected(output: FinalValue, samples: np.ndarray, values: np.ndarray) -> Moments | Rows:
    """An output's values [sample, ...], as a tally holds them."""
    return Moments.of(values, order=2) if output.kept == "moments" else Rows(samples, values)


@dataclass(eq=False)
class CaseStatistics:
    series: Moments  # [kept n, column]
    histograms: dict[str, Histogram]
    time_averages: Rows  # [sample, window, column]
    paths: Rows  # [sample, kept n, column]
    wiener_increments: Rows  # [sample, kept step, mode]
    outputs: dict[str, Moments | Rows]
    failed: Rows  # the step at which each was lost
    effort: np.ndarray  # [EFFORTS]
    noise_free: NoiseFreeRun | None = None
    seconds: float = 0.0  # of core time for the steps of these samples, without any set-up

    @classmethod
    def blank(cls, case: Case, quantities: Quantities, modes: int) -> "CaseStatistics":
        none, rows = np.zeros(0, dtype=np.int64), len(case.kept)
        series = np.zeros((0, rows, quantities.published))
        return cls(
            series=Moments.of(series),
            histograms=quantities.histograms(np.zeros((0, quantities.width))),
            time_averages=Rows(none, np.zeros((0, len(windows(case)), quantities.published))),
            paths=Rows(none, series),
            wiener_increments=Rows(none, np.zeros((0, rows - 1, modes))),
            outputs={
                name: collected(output, none, np.zeros((0, *output.shape)))
                for name, output in quantities.outputs.items()
            },
            failed=Rows(none, none),
            effort=np.zeros(len(EFFORTS), dtype=np.int64),
        )

    def merge(self, other: "CaseStatistics") -> None:
        self.series.merge(other.series)
        for name, histogram in self.histograms.items():
            histogram.merge(other.histograms[name])
        self.time_averages.merge(other.time_averages)
        self.paths.merge(other.paths)
        self.wiener_increments.merge(other.wiener_increments)
        for name, output in self.outputs.items():
            output.merge(other.outputs[name])  # type: ignore[arg-type]  # they are of one kind
        self.failed.merge(other.failed)
        self.effort = self.effort + other.effort
        self.seconds += other.seconds
        self.noise_free = self.noise_free or other.noise_free

    @property
    def settled(self) -> int:
        """How many samples are counted or lost."""
        return len(self.time_averages) + len(self.failed)

    @property
    def settled_samples(self) -> np.ndarray:
        return np.concatenate([self.time_averages.samples, self.failed.samples])
