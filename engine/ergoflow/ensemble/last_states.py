"""The last states of samples, from which they go on when a run gets longer.

A sample's last state is its lane of the `SavedBlock` at the end: its fields, its observers' arrays,
and all that it has recorded. When the end is raised, a case's statistics begin anew, and each
sample is taken up as if a checkpoint had stopped it at the old end. So the result is that of a run
made at once, even if a sample is lost in the new steps. size.py says which samples keep a state.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ergoflow.ensemble.block import Block, SavedBlock, Times
from ergoflow.ensemble.quantities import can_cut_anew
from ergoflow.job.schema import Case


class Obstacle(Enum):
    """An obstacle is the reason why samples must start again when their run gets longer."""

    BURN_IN = auto()  # it has moved, and not to the old end or later
    SHORTER = auto()  # the end has moved back
    SNAPSHOT = auto()  # a new one lies in the steps that are taken
    HALVES = auto()  # the window's new middle lies inside a sum of a thinned run
    OLD_FORMAT = auto()  # the release that began the run kept no states
    OTHER_STEPS = auto()  # `observe.convergence` needs a path that has no state
    NOT_KEPT = auto()  # the states would have been too large


def obstacle(earlier: Times, n: int, case: Case) -> Obstacle | None:
    """Return why a sample that has reached `n` under earlier times cannot go on in a case."""
    if case.steps < earlier.steps:
        return Obstacle.SHORTER
    if case.burn_in != earlier.burn_in and case.burn_in < n:
        return Obstacle.BURN_IN
    if any(k <= n and k not in earlier.snapshots for k in case.snapshots):
        return Obstacle.SNAPSHOT
    if case.burn_in == earlier.burn_in and not can_cut_anew(earlier.given_to(case), n, case):
        return Obstacle.HALVES
    return None


def reached(case: Case, step: int, finest: float) -> int:
    """Return a case's n, in a block that has taken `step` steps of the size `finest`."""
    return case.first + step // round(case.step / finest)


@dataclass(frozen=True)
class Ending:
    """An ending says where and how a block ended in one case. Its samples' states share it."""

    times: Times
    step: int  # as in `SavedBlock`; it is before the end if all of the block's samples were lost
    finest: float  # the block's finest step size, against which its errors are measured
    columns: tuple[str, ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]  # of one lane of each array, by name

    @property
    def size(self) -> int:
        """How many numbers a state has."""
        return sum(math.prod(shape) for _, shape in self.shapes)

    def arrays(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the numbers [number, ...] of such states into their arrays, by name."""
        arrays, rest = {}, numbers
        for name, shape in self.shapes:
            part, rest = np.split(rest, [math.prod(shape)])
            arrays[name] = part.reshape((*shape, *numbers.shape[1:]))
        return arrays


class LastState(NamedTuple):
    """The last state of one sample in one case."""

    ending: Ending
    numbers: np.ndarray  # its arrays in a row; the counts among them are exact as floats

    def array(self, name: str) -> np.ndarray:
        """Return one of its arrays."""
        return self.ending.arrays(self.numbers)[name]


LastStates = dict[int, LastState]  # by sample


def last_states(saved: SavedBlock, case: Case, finest: Case, quota: int) -> LastStates:
    """Return the states of an ended block in one case, for the samples below a quota."""
    prefix = f"{saved.block.cases.index(case.name)}/"
    arrays = {n.removeprefix(prefix): a for n, a in saved.state.items() if n.startswith(prefix)}
    shapes = tuple((name, array.shape[:-1]) for name, array in arrays.items())
    ending = Ending(Times.of(case), saved.step, finest.step, saved.columns, shapes)
    return {
        sample: LastState(ending, np.concatenate([a[..., lane].ravel() for a in arrays.values()]))
        for lane, sample in enumerate(saved.block.samples)
        if sample < quota
    }


def noise_free_state(saved: SavedBlock, case: Case, finest: Case) -> LastState:
    """Return the state of a block's first sample as that of the case's noise-free run.

    That run goes on in its case alone, so its ending counts the case's own steps.
    """
    first = saved.block.samples[0]
    ending, numbers = last_states(saved, case, finest, first + 1)[first]
    step = reached(case, saved.step, finest.step) - case.first
    return LastState(replace(ending, step=step, finest=case.step), numbers)


def common_endings(
    cases: Sequence[Case], states: Mapping[str, LastStates], sample: int
) -> tuple[Ending, ...]:
    """Return a sample's ending in each of a block's cases, or none unless they ended together."""
    if any(sample not in states[case.name] for case in cases):
        return ()
    endings = tuple(states[case.name][sample].ending for case in cases)
    together = cases[-1].step, endings[-1].step, endings[-1].columns
    return endings if all((e.finest, e.step, e.columns) == together for e in endings) else ()


def block_from(block: Block, states: Sequence[Sequence[LastState]]) -> SavedBlock:
    """Put states [case][lane] side by side. Those of one case must have the same ending."""
    arrays, endings = dict[str, np.ndarray](), [lanes[0].ending for lanes in states]
    for k, (ending, lanes) in enumerate(zip(endings, states, strict=True)):
        numbers = np.column_stack([state.numbers for state in lanes])
        arrays |= {f"{k}/{name}": array for name, array in ending.arrays(numbers).items()}
    times, last = tuple(ending.times for ending in endings), endings[-1]
    return SavedBlock(block, last.step, arrays, columns=last.columns, earlier=times)
