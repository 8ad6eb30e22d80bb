"""The blocks that are still to be handed out.

How far a run has come, and how long the rest will take.
"""

import itertools
from collections import Counter, defaultdict
from typing import NamedTuple

from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import width_that_fits
from ergoflow.job.case import Case
from ergoflow.parallel.group import Position
from ergoflow.parallel.options import Progress
from ergoflow.solvers.interfaces import Costs


class Shape(NamedTuple):
    """What the cost of a block depends on."""

    cases: tuple[str, ...]
    counted: tuple[str, ...]
    samples: int
    noise_free: bool  # such a flow may settle, or stay at rest, and then its steps cost little

    @classmethod
    def of(cls, block: Block) -> "Shape":
        return cls(block.cases, block.counted, len(block.samples), block.samples == (NOISE_FREE,))


class Backlog:
    """Saved blocks go first. The others are cut from the ledger's batches as they are taken."""

    def __init__(self, run_state: RunState, costs: Costs) -> None:
        saved = list(run_state.saved_blocks.values())

        def widest(case: Case) -> int:
            grid = run_state.grid(case)
            return width_that_fits(costs.width(case), run_state.settings, case, grid)

        batches = [(batch, min(map(widest, batch.cases))) for batch in run_state.batches()]
        fresh = (
            run_state.start(block) for batch, width in batches for block in batch.blocks(width)
        )
        self._blocks = itertools.chain(iter(saved), fresh)

        self.counts = Counter(Shape.of(start.block) for start in saved)
        for batch, width in batches:
            names = tuple(case.name for case in batch.cases)
            full, rest = divmod(len(batch.samples), width)
            noise_free = NOISE_FREE in batch.samples
            self.counts[Shape(names, batch.counted, width, noise_free)] += full
            self.counts[Shape(names, batch.counted, rest, noise_free)] += rest > 0
        self.counts = +self.counts

        cases = {case.name: case for case in run_state.settings.cases}
        # The stepper's guess at the seconds for a whole block.
        self.costs = {
            shape: sum(costs.cost(cases[n], shape.samples) * cases[n].length for n in shape.cases)
            for shape in self.counts
        }
        self._left = self.counts.total()
        self.cost_left = sum(self.costs[shape] * count for shape, count in self.counts.items())
        self._last_cost = max(self.costs.values(), default=0.0)

    def __len__(self) -> int:
        return self._left

    def take(self) -> SavedBlock:
        start = next(self._blocks)
        shape = Shape.of(start.block)
        self.counts[shape] -= 1
        self._left -= 1
        self._last_cost = self.costs[shape]
        self.cost_left -= self._last_cost
        return start

    def outweighs(self, blocks: int) -> bool:
        """Whether more work is left than so many blocks like the last one."""
        return self.cost_left > blocks * self._last_cost


TRUSTED = 0.5  # of a block; a shorter timing says more of its first step's set-up than of the rest


class Forecast:
    """Predicts the time left from the times of the blocks so far, shape by shape.

    For a shape that has not run yet, the stepper's guess is scaled as the timed shapes suggest.
    """

    def __init__(self, run_state: RunState, backlog: Backlog, groups: int) -> None:
        self._backlog, self._groups = backlog, groups
        self._steps = {case.name: case.length for case in run_state.settings.cases}
        self._has_noise = run_state.settings.flow.modes(run_state.dimension) > 0
        self._done, self._total = run_state.total_steps()
        self._share_before = self._done / self._total
        # For each shape: the blocks left, and the blocks and seconds that were timed.
        self._left = {shape: float(count) for shape, count in backlog.counts.items()}
        self._timed: dict[Shape, float] = defaultdict(float)
        self._seconds: dict[Shape, float] = defaultdict(float)
        # For each block under way: its shape, the part of it that is done, and its seconds.
        self._under_way: dict[str, tuple[Shape, float, float]] = {}
        for saved in run_state.saved_blocks.values():
            shape = Shape.of(saved.block)
            part = saved.step / self._steps[shape.cases[-1]]
            self._under_way[saved.block.key] = shape, part, 0.0
            self._left[shape] -= part
        self._cost_at_start = self._guessed_cost(self._left)

    def _guessed_cost(self, blocks: dict[Shape, float]) -> float:
        return sum(self._backlog.costs[shape] * count for shape, count in blocks.items())

    def note(self, position: Position, finished: bool = False) -> None:
        shape, key = Shape.of(position.block), position.block.key
        part = 1.0 if finished else position.step / self._steps[shape.cases[-1]]
        _, part_before, seconds_before = self._under_way.pop(key, (shape, 0.0, 0.0))
        if not finished:
            self._under_way[key] = shape, part, position.seconds
        self._left[shape] -= part - part_before
        if part > part_before:
            self._timed[shape] += part - part_before
            self._seconds[shape] += position.seconds - seconds_before
        for steps in map(self._steps.__getitem__, shape.counted):
            self._done += shape.samples * (round(part * steps) - round(part_before * steps))

    def _scale(self, noise_free: bool) -> float:
        """The ratio of the time taken to the stepper's guess, for blocks with or without noise."""
        alike = {shape: n for shape, n in self._timed.items() if shape.noise_free == noise_free}
        timed = alike or self._timed
        scale = sum(self._seconds[shape] for shape in timed) / self._guessed_cost(timed)
        # A noise-free run can be ten times as quick as a sample, so it can only raise that guess.
        return max(scale, 1.0) if self._has_noise and not (alike or noise_free) else scale

    def _seconds_left(self) -> float | None:
        if not self._timed:
            return None
        scales = {noise_free: self._scale(noise_free) for noise_free in (False, True)}
        costs = self._backlog.costs
        block = {shape: scales[shape.noise_free] * cost for shape, cost in costs.items()}
        for shape, count in self._timed.items():
            guessed = max(0.0, TRUSTED - count)
            block[shape] = (self._seconds[shape] + guessed * block[shape]) / (count + guessed)
        shared = sum(block[shape] * count for shape, count in self._left.items()) / self._groups
        # However many groups there are, one of them must see each block through.
        waiting = (block[shape] for shape, count in self._backlog.counts.items() if count)
        running = (block[shape] * (1 - part) for shape, part, _ in self._under_way.values())
        return max(0.0, shared, *waiting, *running)

    def progress(self) -> Progress:
        left = self._guessed_cost(self._left) / (self._cost_at_start or 1)
        share = 1 - (1 - self._share_before) * min(max(left, 0), 1)
        return Progress(self._done, self._total, share, self._seconds_left())
