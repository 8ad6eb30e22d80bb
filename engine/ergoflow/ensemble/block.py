"""The unit of work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError

NOISE_FREE = -1  # the sample whose increments are all zero


@dataclass(frozen=True)
class Block:
    """Samples that advance together, one to a lane, through one case or several coupled ones."""

    cases: tuple[str, ...]  # from coarse to fine
    counted: tuple[str, ...]  # the others have these samples already, and run for their errors
    samples: tuple[int, ...]
    time_unit: float = 1.0  # of its noise

    @property
    def key(self) -> str:
        return f"{self.counted[-1]}_{'twin' if self.samples == (NOISE_FREE,) else self.samples[0]}"


@dataclass(frozen=True, eq=False)
class SavedBlock:
    """A block that has taken `step` of its finest steps, saved in the mesh's own order."""

    block: Block
    step: int
    state: dict[str, np.ndarray]  # by "K/name", for the block's case number K
    file: str = ""  # a side file that holds the state, if the results file does not
    columns: tuple[str, ...] = ()  # the quantities in the tables of the state, in their order

    def renamed(self, names: Mapping[str, str]) -> "SavedBlock":
        """With new names for its cases."""
        cases, counted = (
            tuple(map(names.__getitem__, c)) for c in (self.block.cases, self.block.counted)
        )
        return replace(self, block=replace(self.block, cases=cases, counted=counted))


@dataclass(frozen=True)
class Shard:
    """Shard i of n has the samples i, i + n, i + 2n, …"""

    index: int = 0
    count: int = 1

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    @classmethod
    def parse(cls, text: str, source: object) -> "Shard":
        """`source` is the option or file to blame."""
        index, _, count = text.partition("/")
        if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
            raise InputError(source, f"{text!r} is not I/N with I from 0 to N − 1")
        return cls(int(index), int(count))

    def share(self, samples: int) -> range:
        return range(self.index, samples, self.count)

    def output(self, whole: Path) -> Path:
        """The shard's file, beside that of the whole run."""
        return whole.with_name(f"{whole.stem}.shard-{self.index}-of-{self.count}{whole.suffix}")
