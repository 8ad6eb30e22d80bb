"""Runs as the analysis sees them: whole files, or the shards of one job taken together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ergoflow.analysis.cases import CaseResults, Point, Scalar, grouped, scalars_of
from ergoflow.sampling.block import Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.layout import lay_out
from ergoflow.store.merging import combine
from ergoflow.store.output import without_side_files
from ergoflow.store.reading import open_file, read_ledger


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
        """In numerical order of what is swept, and then from the coarsest step to the finest."""
        arrays = lay_out(self.ledger, self.finished).arrays
        cases = (CaseResults(case, arrays, self.ledger) for case in self.ledger.settings.cases)
        return sorted(cases, key=lambda r: (*r.place_without("step").values(), r.case.steps))

    @cached_property
    def begun(self) -> list[CaseResults]:
        """The cases that have samples."""
        return [results for results in self.cases if len(results.samples)]

    @cached_property
    def ladders(self) -> list[list[CaseResults]]:
        """Begun cases that differ only in their step, from coarse to fine."""
        return grouped(self.begun, "step")

    @cached_property
    def points(self) -> list[Point]:
        """Those that have begun."""
        return list(map(Point, grouped(self.begun, "step", "refinements")))

    @cached_property
    def scalars(self) -> dict[str, list[Scalar]]:
        """By the quantity that they make up, and those without further axes first."""
        named = self.ledger.quantities.named
        names = sorted(named, key=lambda name: len(named[name].axes))
        return {name: scalars_of(name, named[name].axes) for name in names}

    def means(self, most: int | None = None) -> list[Scalar]:
        """The scalars that should have a limit, of the quantities with at `most` so many."""
        named = self.ledger.quantities.named
        parts = [scalars for name, scalars in self.scalars.items() if named[name].has_limit]
        return [one for scalars in parts if most is None or len(scalars) <= most for one in scalars]

    @property
    def has_noise(self) -> bool:
        return self.ledger.settings.flow.noisy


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
