"""The work that a run has left: the blocks to hand out, and the time that they will take."""

import itertools
from collections import Counter, defaultdict
from typing import NamedTuple

from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock
from ergoflow.ensemble.last_states import reached
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.size import width_that_fits
from ergoflow.job.schema import Case, Settings
from ergoflow.parallel.group import Position
from ergoflow.parallel.options import Progress
from ergoflow.solvers.interfaces import Costs


class BlockKind(NamedTuple):
    """All that the cost of a block depends on. Blocks of one kind take equally long."""

    cases: tuple[str, ...]
    counted: tuple[str, ...]
    samples: int
    noise_free: bool  # such a flow may settle, or stay at rest, and then its steps cost little
    head_start: int

    @classmethod
    def of(cls, block: Block) -> "BlockKind":
        noise_free = block.samples == (NOISE_FREE,)
        return cls(block.cases, block.counted, len(block.samples), noise_free, block.head_start)

    def steps(self, settings: Settings, name: str) -> int:
        """Return the steps that such a block takes in one of its cases."""
        case = settings.case(name)
        return case.steps - reached(case, self.head_start, settings.case(self.cases[-1]).step)


class Backlog:
    """The blocks that are still to be handed out, with their estimated costs.

    Saved blocks go first. The others are made only as they are taken, since there may be millions.
    """

    def __init__(self, run_state: RunState, costs: Costs) -> None:
        saved = list(run_state.saved_blocks.values())

        def widest(case: Case) -> int:
            grid = run_state.grid(case)
            return width_that_fits(costs.width(case), run_state.settings, case, grid)

        pending = [(waiting, min(map(widest, waiting.cases))) for waiting in run_state.pending()]
        fresh = (block for waiting, width in pending for block in waiting.blocks(width))
        self._blocks = itertools.chain(iter(saved), map(run_state.take_up, fresh))

        self.counts = Counter(BlockKind.of(start.block) for start in saved)
        for waiting, width in pending:
            names = tuple(case.name for case in waiting.cases)
            full, rest = divmod(len(waiting.samples), width)
            noise_free = NOISE_FREE in waiting.samples
            kind = BlockKind(names, waiting.counted, width, noise_free, waiting.head_start)
            self.counts[kind] += full
            self.counts[kind._replace(samples=rest)] += rest > 0
        self.counts = +self.counts  # drops the kinds that have no block

        settings = run_state.settings
        # The stepper's guess at the seconds for a whole block.
        self.costs = {
            kind: sum(
                costs.cost(settings.case(name), kind.samples) * kind.steps(settings, name)
                for name in kind.cases
            )
            for kind in self.counts
        }
        self._left = self.counts.total()
        self.cost_left = sum(self.costs[kind] * count for kind, count in self.counts.items())
        self._last_cost = max(self.costs.values(), default=0.0)

    def __len__(self) -> int:
        return self._left

    def take(self) -> SavedBlock:
        """Remove the next block, and return it."""
        start = next(self._blocks)
        kind = BlockKind.of(start.block)
        self.counts[kind] -= 1
        self._left -= 1
        self._last_cost = self.costs[kind]
        self.cost_left -= self._last_cost
        return start

    def outweighs(self, blocks: int) -> bool:
        """Whether more work is left than so many blocks like the last one."""
        return self.cost_left > blocks * self._last_cost


# The share of a block that must be timed before the timing wholly replaces the guess. A shorter one
# mostly measures the set-up in the first step.
TRUSTED = 0.5


class Forecast:
    """Predicts the time left from the times of the blocks so far, kind by kind.

    For a kind that has not run yet, the stepper's guess is scaled as the timed kinds suggest.
    """

    def __init__(self, run_state: RunState, backlog: Backlog, groups: int) -> None:
        self._backlog, self._groups = backlog, groups
        # For each kind, the steps that a block takes in each of its cases.
        self._steps = {
            kind: {name: kind.steps(run_state.settings, name) for name in kind.cases}
            for kind in backlog.counts
        }
        self._has_noise = run_state.settings.flow.modes(run_state.dimension) > 0
        done, wanted = zip(*map(run_state.steps, run_state.settings.cases), strict=True)
        self._done, self._total = sum(done), sum(wanted)
        self._round = len(run_state.rounds.rounds) if run_state.rounds else 0
        # Earlier rounds have taken most of the steps, but only the cheap ones.
        self._share_before = 0.0 if self._round else self._done / self._total
        # For each kind: the blocks left, and the blocks and seconds that were timed.
        self._left = {kind: float(count) for kind, count in backlog.counts.items()}
        self._timed: dict[BlockKind, float] = defaultdict(float)
        self._seconds: dict[BlockKind, float] = defaultdict(float)
        # For each block under way: its kind, the part of it that is done, and its seconds.
        self._under_way: dict[str, tuple[BlockKind, float, float]] = {}
        for saved in run_state.saved_blocks.values():
            kind = BlockKind.of(saved.block)
            part = self._part(kind, saved.step)
            self._under_way[saved.block.key] = kind, part, 0.0
            self._left[kind] -= part
        self._cost_at_start = self._guessed_cost(self._left)

    def _part(self, kind: BlockKind, step: int) -> float:
        """The part of a block's work that is done at a step."""
        return max(step - kind.head_start, 0) / max(self._steps[kind][kind.cases[-1]], 1)

    def _guessed_cost(self, blocks: dict[BlockKind, float]) -> float:
        return sum(self._backlog.costs[kind] * count for kind, count in blocks.items())

    def note(self, position: Position, finished: bool = False) -> None:
        """Record how far a block has come, and how long that took."""
        kind, key = BlockKind.of(position.block), position.block.key
        part = 1.0 if finished else self._part(kind, position.step)
        _, part_before, seconds_before = self._under_way.pop(key, (kind, 0.0, 0.0))
        if not finished:
            self._under_way[key] = kind, part, position.seconds
        self._left[kind] -= part - part_before
        if part > part_before:
            self._timed[kind] += part - part_before
            self._seconds[kind] += position.seconds - seconds_before
        for steps in map(self._steps[kind].__getitem__, kind.counted):
            self._done += kind.samples * (round(part * steps) - round(part_before * steps))

    def _scale(self, noise_free: bool) -> float:
        """The ratio of the time taken to the stepper's guess, for blocks with or without noise."""
        alike = {kind: n for kind, n in self._timed.items() if kind.noise_free == noise_free}
        timed = alike or self._timed
        scale = sum(self._seconds[kind] for kind in timed) / self._guessed_cost(timed)
        # A noise-free run can be ten times as quick as a sample, so it can only raise that guess.
        return max(scale, 1.0) if self._has_noise and not (alike or noise_free) else scale

    def _seconds_left(self) -> float | None:
        if not self._timed:
            return None
        scales = {noise_free: self._scale(noise_free) for noise_free in (False, True)}
        costs = self._backlog.costs
        block = {kind: scales[kind.noise_free] * cost for kind, cost in costs.items()}
        for kind, count in self._timed.items():
            guessed = max(0.0, TRUSTED - count)
            block[kind] = (self._seconds[kind] + guessed * block[kind]) / (count + guessed)
        shared = sum(block[kind] * count for kind, count in self._left.items()) / self._groups
        # However many groups there are, the run lasts at least as long as its longest block.
        waiting = (block[kind] for kind, count in self._backlog.counts.items() if count)
        running = (block[kind] * (1 - part) for kind, part, _ in self._under_way.values())
        return max(0.0, shared, *waiting, *running)

    def progress(self) -> Progress:
        left = self._guessed_cost(self._left) / (self._cost_at_start or 1)
        share = 1 - (1 - self._share_before) * min(max(left, 0), 1)
        return Progress(min(self._done, self._total), share, self._seconds_left(), self._round)
