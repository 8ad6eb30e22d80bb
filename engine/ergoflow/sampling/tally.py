"""All that is known of one case from some of its samples."""

from dataclasses import dataclass

import numpy as np

from ergoflow.job.schema import Case, Settings
from ergoflow.sampling.block import TWIN
from ergoflow.sampling.histogram import Histogram
from ergoflow.sampling.moments import Moments
from ergoflow.sampling.quantities import ERRORS, Quantities, windows
from ergoflow.sampling.rows import Rows

EFFORTS = ("retried_steps", "iterations", "factorisations")


@dataclass(frozen=True, eq=False)
class Record:
    """What whole trajectories leave behind. The first axis is the sample.

    A field is the velocity followed by the pressure. `fields` has one for each snapshot, and then
    the mean and the variance over the stationary steps.
    """

    samples: np.ndarray
    series: np.ndarray  # [sample, n, column]
    wiener_increments: np.ndarray  # [sample, step, mode]
    fields: np.ndarray  # [sample, snapshots + 2, unknown]
    failed_at: np.ndarray  # the step, or −1
    effort: np.ndarray  # [sample, EFFORTS]

    @classmethod
    def empty(cls, case: Case, columns: int, modes: int, unknowns: int) -> "Record":
        none = np.zeros(0, dtype=np.int64)
        series, dW = np.zeros((0, case.steps + 1, columns)), np.zeros((0, case.steps, modes))
        fields = np.zeros((0, len(case.snapshots) + 2, unknowns))
        return cls(none, series, dW, fields, none, none.reshape(0, len(EFFORTS)))

    def select(self, which: np.ndarray) -> "Record":
        return Record(*(array[which] for array in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Twin:
    """All NaN if its solve failed."""

    series: np.ndarray
    fields: np.ndarray

    @property
    def failed(self) -> bool:
        return bool(np.isnan(self.series[0, 0]))


@dataclass(eq=False)
class Tally:
    series: Moments
    fields: Moments
    histograms: dict[str, Histogram]
    time_averages: Rows  # [sample, window, column]
    paths: Rows
    wiener_increments: Rows
    errors: Rows  # [sample, ERRORS]
    failed: Rows  # the step at which each was lost
    effort: np.ndarray
    twin: Twin | None

    @classmethod
    def of(cls, settings: Settings, quantities: Quantities, case: Case, record: Record) -> "Tally":
        is_twin, lost = record.samples == TWIN, record.failed_at >= 0
        twin = None
        if is_twin.any():
            mask = np.nan if lost[is_twin].any() else 1.0
            series = record.series[is_twin][0, :, : quantities.published]
            twin = Twin(series * mask, record.fields[is_twin][0] * mask)
        good = record.select(~is_twin & ~lost)
        series = good.series[..., : quantities.published]
        # Along a contiguous last axis, a sample's sum does not depend on its neighbours.
        by_column = np.ascontiguousarray(series.transpose(0, 2, 1))
        averages = np.stack([by_column[..., n].mean(axis=2) for n in windows(case).values()], 1)
        kept = good.samples < settings.observe.keep_paths
        pools = quantities.pooled(case, good.series)
        return cls(
            series=Moments.of(series),
            fields=Moments.of(good.fields, order=2),
            histograms={name: Histogram.of(*pool) for name, pool in pools.items()},
            time_averages=Rows(good.samples, averages),
            paths=Rows(good.samples[kept], series[kept]),
            wiener_increments=Rows(good.samples[kept], good.wiener_increments[kept]),
            errors=Rows(good.samples[:0], np.zeros((0, len(ERRORS)))),
            failed=Rows(record.samples[lost & ~is_twin], record.failed_at[lost & ~is_twin]),
            effort=record.effort[~is_twin].sum(axis=0),
            twin=twin,
        )

    def merge(self, other: "Tally") -> None:
        self.series.merge(other.series)
        self.fields.merge(other.fields)
        for name, histogram in self.histograms.items():
            histogram.merge(other.histograms[name])
        self.time_averages.merge(other.time_averages)
        self.paths.merge(other.paths)
        self.wiener_increments.merge(other.wiener_increments)
        self.errors.merge(other.errors)
        self.failed.merge(other.failed)
        self.effort = self.effort + other.effort
        self.twin = self.twin or other.twin

    @property
    def settled(self) -> int:
        """How many samples are counted or lost."""
        return len(self.time_averages) + len(self.failed)

    @property
    def settled_samples(self) -> np.ndarray:
        return np.concatenate([self.time_averages.samples, self.failed.samples])
