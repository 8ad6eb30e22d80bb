"""How a run's samples are divided: into blocks for its ranks, and into shards for separate runs.

A sample is known by its number, which alone decides its noise. So no division changes a result.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.schema import Case

NOISE_FREE = -1  # the sample number of the noise-free run, whose increments are all zero


class Times(NamedTuple):
    """The times are all that changes in a case when its run gets longer, as numbers of steps."""

    burn_in: int
    steps: int
    snapshots: tuple[int, ...]

    @classmethod
    def of(cls, case: Case) -> "Times":
        return cls(case.burn_in, case.steps, case.snapshots)

    def given_to(self, case: Case) -> Case:
        """Return the case as it was when it had these times."""
        return replace(case, burn_in=self.burn_in, steps=self.steps, snapshots=self.snapshots)


@dataclass(frozen=True)
class Block:
    """A block is the unit of work: samples that are stepped side by side, each in its own lane.

    It has one case, or with `observe.convergence` several that differ in their step and share each
    sample's Brownian path. The noise-free run is a block by itself, unless the job has no noise:
    then a block of samples gives it too.
    """

    cases: tuple[str, ...]  # from the longest step to the shortest
    # The cases whose statistics gain these samples. The others have them, and run for the errors.
    counted: tuple[str, ...]
    samples: tuple[int, ...]
    time_unit: float = 1.0  # of the noise; see `brownian.time_unit`
    head_start: int = 0  # the finest steps that its samples had taken, if they go on from states

    @property
    def key(self) -> str:
        """The block's name within its run, which is also that of its group in a checkpoint."""
        return f"{self.counted[-1]}_{'twin' if self.samples == (NOISE_FREE,) else self.samples[0]}"


@dataclass(frozen=True, eq=False)
class SavedBlock:
    """A saved block is a block with all that it needs to go on, after `step` of its finest steps.

    Its fields are in the mesh's own order, so a group of any size can take it up.
    """

    block: Block
    step: int
    state: dict[str, np.ndarray]  # by "K/name", where K is the case's position in the block
    file: str = ""  # the side file that contains the state, if the results file does not
    columns: tuple[str, ...] = ()  # the quantities in the tables of the state, in their order
    earlier: tuple[Times, ...] = ()  # of each case when it was saved, if the run is longer now

    def renamed(self, names: Mapping[str, str]) -> "SavedBlock":
        """Return the saved block with a new name for each of its cases."""
        cases = tuple(names[case] for case in self.block.cases)
        counted = tuple(names[case] for case in self.block.counted)
        return replace(self, block=replace(self.block, cases=cases, counted=counted))


@dataclass(frozen=True)
class Shard:
    """A shard is a part of a run with its own file. Shard i of n has the samples i, i + n, …"""

    index: int = 0
    count: int = 1

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    @classmethod
    def parse(cls, text: str, source: object) -> "Shard":
        """Read text such as "2/8". An error names `source`, the option or file that gave it."""
        index, _, count = text.partition("/")
        if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
            raise InputError(source, f"{text!r} is not I/N with I from 0 to N − 1")
        return cls(int(index), int(count))

    def share(self, samples: int) -> range:
        """Return this shard's sample numbers, in a case with so many samples in all."""
        return range(self.index, samples, self.count)

    def output(self, whole: Path) -> Path:
        """Return the path of the shard's file, beside that of the whole run."""
        return whole.with_name(f"{whole.stem}.shard-{self.index}-of-{self.count}{whole.suffix}")


def whole_output(path: Path) -> Path:
    """Return the merged results that a shard's file, or a pattern of them, belongs to."""
    return path.parent / re.sub(r"\.shard-[^.]*", "", path.name)
