"""A run's whole state: what is done, what is in flight, and so what is left."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ergoflow.job.identity import identity
from ergoflow.job.job import Job
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.nodes import Nodes
from ergoflow.mesh.simplicial import Mesh
from ergoflow.sampling.block import TWIN, Block, Flight, Shard
from ergoflow.sampling.quantities import Quantities
from ergoflow.sampling.tally import Record, Tally


@dataclass(frozen=True, eq=False)
class Batch:
    """Samples that have the same cases ahead of them."""

    cases: tuple[Case, ...]
    counted: tuple[str, ...]
    samples: np.ndarray

    def blocks(self, width: int) -> Iterator[Block]:
        names = tuple(case.name for case in self.cases)
        for start in range(0, len(self.samples), width):
            yield Block(names, self.counted, tuple(self.samples[start : start + width].tolist()))


@dataclass(eq=False)
class Ledger:
    settings: Settings
    file_digests: Mapping[str, str]
    mesh: Mesh
    velocity_nodes: Nodes
    pressure_nodes: Nodes
    shard: Shard
    tallies: dict[str, Tally] = field(default_factory=dict)
    flights: dict[str, Flight] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)
    core_seconds: float = 0.0
    partial_merge: bool = False

    @classmethod
    def blank(cls, job: Job, shard: Shard) -> "Ledger":
        nodes = job.velocity_nodes, job.pressure_nodes
        ledger = cls(job.resolved, job.file_digests, job.mesh, *nodes, shard)
        unknowns = job.velocity_nodes.points.size + len(job.pressure_nodes)
        for case in job.settings.cases:
            record = Record.empty(
                case, ledger.quantities.width, len(job.settings.flow.noise), unknowns
            )
            ledger.tallies[case.name] = Tally.of(job.settings, ledger.quantities, case, record)
        return ledger

    @cached_property
    def quantities(self) -> Quantities:
        return Quantities(self.settings, self.mesh.dimension)

    @property
    def identity(self) -> dict[str, Any]:
        return identity(self.settings, self.file_digests)

    def enter(self, block: Block, tallies: Mapping[str, Tally]) -> None:
        """Count a finished block."""
        for name, tally in tallies.items():
            self.tallies[name].merge(tally)
        self.flights.pop(block.key, None)

    def wanted(self, case: Case) -> int:
        return len(self.shard.share(case.samples))

    @property
    def finished(self) -> bool:
        return all(
            self.tallies[case.name].twin and self.tallies[case.name].settled >= self.wanted(case)
            for case in self.settings.cases
        )

    @property
    def lost_samples(self) -> int:
        twins = sum(bool(tally.twin and tally.twin.failed) for tally in self.tallies.values())
        return twins + sum(len(tally.failed) for tally in self.tallies.values())

    def steps(self, case: Case, reached: Mapping[Block, int] | None = None) -> tuple[int, int]:
        """The steps done and wanted, over the case's samples and its twin.

        `reached` has blocks that are further on than their saved flights.
        """
        tally = self.tallies[case.name]
        done = (tally.settled + bool(tally.twin)) * case.steps
        saved = {flight.block: flight.step for flight in self.flights.values()}
        for block, step in (saved | dict(reached or {})).items():
            if case.name in block.counted:
                finest = self.settings.case(block.cases[-1])
                done += len(block.samples) * (step * case.steps // finest.steps)
        return done, (self.wanted(case) + 1) * case.steps

    def total_steps(self) -> tuple[int, int]:
        done, wanted = zip(*map(self.steps, self.settings.cases), strict=True)
        return sum(done), sum(wanted)

    def started(self, case: Case) -> np.ndarray:
        """The samples that are counted, lost or in flight, and TWIN if it is."""
        tally = self.tallies[case.name]
        flying = [f.block.samples for f in self.flights.values() if case.name in f.block.counted]
        twin = np.array([TWIN] if tally.twin else [], dtype=np.int64)
        return np.concatenate([tally.settled_samples, twin, *flying])

    def batches(self) -> list[Batch]:
        """What has not been started. Long blocks come first, so that short ones fill the end."""
        batches = []
        for p in self.settings.fluid.p:
            levels = tuple(case for case in self.settings.cases if case.p == p)
            left = {}
            for case in levels:
                started, share = self.started(case), self.shard.share(case.samples)
                if TWIN not in started:
                    batches.append(Batch((case,), (case.name,), np.array([TWIN])))
                left[case] = np.setdiff1d(np.arange(share.start, share.stop, share.step), started)
            if self.settings.observe.convergence:
                coupled = left[levels[-1]]
                lacks = np.column_stack([np.isin(coupled, left[case]) for case in levels])
                for pattern in np.unique(lacks, axis=0):
                    counted = tuple(c.name for c, lack in zip(levels, pattern, strict=True) if lack)
                    batches.append(Batch(levels, counted, coupled[(lacks == pattern).all(axis=1)]))
                left = {case: np.setdiff1d(samples, coupled) for case, samples in left.items()}
            batches += [Batch((case,), (case.name,), samples) for case, samples in left.items()]
        batches = [batch for batch in batches if len(batch.samples)]
        return sorted(batches, key=lambda b: (b.cases[0].p == 2, -b.cases[-1].steps, b.cases[0].p))
