"""A run's whole state: what is done, what is in flight, and so what is left."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock, Shard
from ergoflow.ensemble.brownian import time_unit
from ergoflow.ensemble.quantities import Quantities
from ergoflow.ensemble.statistics import CaseStatistics, Rows
from ergoflow.job.case import Case
from ergoflow.job.identity import identity
from ergoflow.job.increments import Increments
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples that have the same cases ahead of them."""

    cases: tuple[Case, ...]
    counted: tuple[str, ...]
    samples: np.ndarray
    time_unit: float

    def blocks(self, width: int) -> Iterator[Block]:
        names = tuple(case.name for case in self.cases)
        for start in range(0, len(self.samples), width):
            samples = tuple(self.samples[start : start + width].tolist())
            yield Block(names, self.counted, samples, self.time_unit)


@dataclass(eq=False)
class RunState:
    settings: Settings
    file_digests: Mapping[str, str]
    grids: dict[int, Grid]  # by refinements
    shard: Shard
    mesh_file: bytes = b""
    increments: np.ndarray | None = None  # the user's own, unless they are many
    time_unit: float = 1.0  # of the noise, which a run keeps as it grows
    statistics: dict[str, CaseStatistics] = field(default_factory=dict)
    saved_blocks: dict[str, SavedBlock] = field(default_factory=dict)
    # In a later leg: u and the last m of each sample that goes on, [sample, 2, unknown].
    starts: dict[str, Rows] = field(default_factory=dict)
    attempts: list[dict[str, Any]] = field(default_factory=list)
    core_seconds: float = 0.0
    partial_merge: bool = False
    # The attributes that the file's owner has added, by the path of their group or dataset.
    owners_attributes: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def blank(cls, job: Job, shard: Shard) -> "RunState":
        unit = time_unit(min(job.settings.time.step))
        run_state = cls(job.resolved, job.file_digests, {}, shard, time_unit=unit)
        run_state.take_on(job)
        return run_state

    def take_on(self, job: Job) -> None:
        """Grow to a job's cases, and keep the files that a replay needs."""
        self.grow(job.resolved, job.grids)
        self.mesh_file = job.mesh_file
        self.increments = job.increments.held if job.increments else None

    def grow(self, settings: Settings, grids: Mapping[int, Grid]) -> None:
        """Take on settings that have all the cases so far, be it under other names."""
        by_key = {case.key: case.name for case in settings.cases}
        name = {case.name: by_key[case.key] for case in self.settings.cases}
        finest = {name[ladder[-1].name] for ladder in self.settings.ladders}
        self.settings, self.grids = settings, {**grids, **self.grids}
        self.starts = {name[old]: starts for old, starts in self.starts.items()}
        renamed = [saved.renamed(name) for saved in self.saved_blocks.values()]
        self.saved_blocks = {saved.block.key: saved for saved in renamed}
        kept = {name[old]: statistics for old, statistics in self.statistics.items()}
        self.statistics = {}
        for ladder in settings.ladders:
            for case in ladder:
                declared = self.declared(case)
                blank = CaseStatistics.blank(case, declared, settings.flow.modes(self.dimension))
                statistics = self.statistics[case.name] = kept.get(case.name, blank)
                for output in declared.outputs.values():
                    if output.compared and ladder[-1].name not in finest:
                        statistics.outputs[output.name] = blank.outputs[output.name]

    def job(self, path: Path) -> Job:
        """The run's job. A file that the results at `path` lack is looked for beside them."""
        job = Job(path, self.settings, self.settings.to_tables())
        if self.mesh_file:
            job.mesh_file = self.mesh_file
        if self.increments is not None:
            job.increments = Increments(path, path, self.increments)
        return job

    def grid(self, case: Case) -> Grid:
        return self.grids[case.refinements]

    def declared(self, case: Case) -> Quantities:
        return Quantities(self.settings, case, self.grid(case))

    @cached_property
    def quantities(self) -> Quantities:
        """For the series, which all cases share."""
        return self.declared(self.settings.cases[0])

    @property
    def dimension(self) -> int:
        return self.grid(self.settings.cases[0]).dimension

    @property
    def identity(self) -> dict[str, Any]:
        return identity(self.settings, self.file_digests)

    def add_attempt(self, versions: Mapping[str, str]) -> None:
        self.attempts.append({"shard": str(self.shard), "versions": dict(versions)})

    @property
    def versions(self) -> dict[str, str]:
        """Those of the last sitting."""
        return self.attempts[-1]["versions"] if self.attempts else {}

    def start(self, block: Block) -> SavedBlock:
        """A block before its first step. A sample that an earlier leg lost stays lost."""
        state = {}
        for k, name in enumerate(block.cases if self.starts else ()):
            samples, values = self.starts[name].samples, self.starts[name].values
            lost = ~np.isin(block.samples, samples)
            fields = np.zeros((*values.shape[1:], len(lost)))
            rows = np.searchsorted(samples, block.samples)[~lost]
            fields[..., ~lost] = np.moveaxis(values[rows], 0, -1)
            state[f"{k}/velocity"], state[f"{k}/velocity_guess"] = fields
            state[f"{k}/failed_at"] = np.where(lost, self.settings.case(name).first, -1)
        return SavedBlock(block, 0, state)

    def enter(self, block: Block, by_case: Mapping[str, CaseStatistics]) -> None:
        """Count a finished block."""
        for name, statistics in by_case.items():
            self.statistics[name].merge(statistics)
        self.saved_blocks.pop(block.key, None)

    def wanted(self, case: Case) -> int:
        return len(self.shard.share(case.samples))

    @property
    def finished(self) -> bool:
        return all(
            self.statistics[case.name].noise_free
            and self.statistics[case.name].settled >= self.wanted(case)
            for case in self.settings.cases
        )

    @property
    def lost_samples(self) -> int:
        noise_free_runs = sum(
            bool(statistics.noise_free and statistics.noise_free.failed)
            for statistics in self.statistics.values()
        )
        return noise_free_runs + sum(
            len(statistics.failed) for statistics in self.statistics.values()
        )

    def steps(self, case: Case, reached: Mapping[Block, int] | None = None) -> tuple[int, int]:
        """The steps done and wanted, over the case's samples and its twin.

        `reached` has blocks that are further on than where they were saved.
        """
        statistics = self.statistics[case.name]
        done = (statistics.settled + bool(statistics.noise_free)) * case.length
        saved = {s.block: s.step for s in self.saved_blocks.values()}
        for block, step in (saved | dict(reached or {})).items():
            if case.name in block.counted:
                finest = self.settings.case(block.cases[-1])
                done += len(block.samples) * (step * case.steps // finest.steps)
        return done, (self.wanted(case) + 1) * case.length

    def total_steps(self) -> tuple[int, int]:
        done, wanted = zip(*map(self.steps, self.settings.cases), strict=True)
        return sum(done), sum(wanted)

    def started(self, case: Case) -> np.ndarray:
        """The samples that are counted, lost or in flight, and NOISE_FREE if it is."""
        statistics = self.statistics[case.name]
        blocks = (saved.block for saved in self.saved_blocks.values())
        in_flight = [block.samples for block in blocks if case.name in block.counted]
        noise_free = np.array([NOISE_FREE] if statistics.noise_free else [], dtype=np.int64)
        return np.concatenate([statistics.settled_samples, noise_free, *in_flight])

    def batches(self) -> list[Batch]:
        """What has not been started. Long blocks come first, so that short ones fill the end."""
        batches = [b for ladder in self.settings.ladders for b in self._batches(ladder)]

        def rank(batch: Batch) -> tuple[int, bool, int]:
            finest = batch.cases[-1]
            return -finest.refinements, self.settings.is_linear(finest), -finest.steps

        return sorted((batch for batch in batches if len(batch.samples)), key=rank)

    def _batches(self, ladder: tuple[Case, ...]) -> Iterator[Batch]:
        left, unit = {}, self.time_unit
        for case in ladder:
            started, share = self.started(case), self.shard.share(case.samples)
            if NOISE_FREE not in started:
                yield Batch((case,), (case.name,), np.array([NOISE_FREE]), unit)
            left[case] = np.setdiff1d(np.arange(share.start, share.stop, share.step), started)
        if self.settings.observe.convergence:
            finest = ladder[-1]
            coupled = np.array(self.shard.share(finest.samples), dtype=np.int64)
            lacks = np.column_stack([np.isin(coupled, left[case]) for case in ladder])
            for pattern in np.unique(lacks[lacks.any(axis=1)], axis=0):
                counted = [case for case, lack in zip(ladder, pattern, strict=True) if lack]
                # For their errors: all steps run beside a new finest, and it beside new others.
                cases = ladder if finest in counted else (*counted, finest)
                samples = coupled[(lacks == pattern).all(axis=1)]
                yield Batch(cases, tuple(case.name for case in counted), samples, unit)
            left = {case: np.setdiff1d(samples, coupled) for case, samples in left.items()}
        for case, samples in left.items():
            yield Batch((case,), (case.name,), samples, unit)
