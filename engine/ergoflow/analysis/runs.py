"""Runs as the analysis sees them: whole files, or the shards of one job taken together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ergoflow.analysis.estimates import Estimate
from ergoflow.job.case import Case
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.layout import lay_out
from ergoflow.store.merging import combine
from ergoflow.store.output import without_side_files
from ergoflow.store.reading import open_file, read_ledger


@dataclass(frozen=True, eq=False)
class CaseResults:
    """Indexed by a dataset's path within the case's group.

    A name such as probe_velocity[0,1] in the path picks a probe and a component.
    """

    case: Case
    arrays: dict[str, np.ndarray]

    def __getitem__(self, path: str) -> np.ndarray:
        picked = re.search(r"\[(\d+),(\d+)\]", path)
        if picked:
            return self[path.replace(picked[0], "")][..., int(picked[1]), int(picked[2])]
        return self.arrays[f"/cases/{self.case.name}/{path}"]

    @property
    def samples(self) -> np.ndarray:
        return self["time_averages/sample"]

    def averages(self, name: str, window: str = "stationary") -> np.ndarray:
        return self[f"time_averages/{window}/{name}"]

    def estimate(self, name: str, window: str = "stationary") -> Estimate:
        return Estimate.mean(self.samples, self.averages(name, window))

    def minus(self, other: "CaseResults", name: str, window: str = "stationary") -> Estimate:
        """The mean difference over the samples that both cases have."""
        shared, ours, theirs = np.intersect1d(self.samples, other.samples, return_indices=True)
        gaps = self.averages(name, window)[ours] - other.averages(name, window)[theirs]
        return Estimate.mean(shared, gaps)

    def stationary(self, path: str) -> np.ndarray:
        """A series at the steps that the stationary statistics pool."""
        steps = slice(self.case.burn_in, self.case.steps)
        return self[path][:, steps] if path.startswith("paths/") else self[path][steps]

    def twin(self, name: str) -> np.ndarray:
        return self.stationary(f"deterministic/{name}").mean(axis=0)


@dataclass(frozen=True, eq=False)
class Run:
    paths: Sequence[Path]
    ledger: Ledger

    @property
    def name(self) -> str:
        first = self.paths[0].name
        return first if len(self.paths) == 1 else first.partition(".shard-")[0]

    @property
    def finished(self) -> bool:
        return self.ledger.finished and self.ledger.shard == Shard()

    @property
    def state(self) -> str:
        ledger = self.ledger
        done, wanted = ledger.total_steps()
        state = "finished" if ledger.finished else f"unfinished, {100 * done // wanted}% done"
        if len(self.paths) > 1:
            return f"{state}, in {len(self.paths)} shards"
        if ledger.shard != Shard():
            return f"shard {ledger.shard} alone, {state}"
        return f"a partial merge, {state}" if ledger.partial_merge else state

    @cached_property
    def cases(self) -> list[CaseResults]:
        arrays = lay_out(self.ledger, self.finished).arrays
        return [CaseResults(case, arrays) for case in self.ledger.settings.cases]

    @property
    def ladders(self) -> list[list[CaseResults]]:
        """For each p, its cases that have samples, from coarse to fine."""
        begun = [results for results in self.cases if len(results.samples)]
        by_p = ([r for r in begun if r.case.p == p] for p in self.ledger.settings.fluid.p)
        return [ladder for ladder in by_p if ladder]

    @property
    def scalars(self) -> list[str]:
        """The quantities that should have a limit as the step shrinks."""
        return ["kinetic_energy", "dissipation", *self.ledger.settings.observe.integrals]

    @property
    def probe_components(self) -> list[str]:
        probes = range(len(self.ledger.settings.observe.probes))
        components = range(self.ledger.mesh.dimension)
        return [f"probe_velocity[{k},{i}]" for k in probes for i in components]


def read_runs(paths: Sequence[Path]) -> list[Run]:
    groups: dict[object, list[Path]] = {}
    for path in dict.fromkeys(without_side_files(paths)):
        with open_file(path) as file:
            shards = Shard.parse(file.attrs["shard"], path).count
            key = (file.attrs["fingerprint"], shards) if shards > 1 else path
        groups.setdefault(key, []).append(path)
    return [
        Run(group, combine(group, partial=True) if group[1:] else read_ledger(group[0])[0])
        for group in groups.values()
    ]
