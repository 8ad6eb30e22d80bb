"""The blocks that are still to be handed out."""

import itertools
from collections import Counter
from typing import NamedTuple

from ergoflow.sampling.block import TWIN, Block, SavedBlock
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.stepper import Costs


class Shape(NamedTuple):
    """What the cost of a block depends on."""

    cases: tuple[str, ...]
    counted: tuple[str, ...]
    samples: int
    noise_free: bool  # such a flow may settle, or stay at rest, and then its steps cost little

    @classmethod
    def of(cls, block: Block) -> "Shape":
        return cls(block.cases, block.counted, len(block.samples), block.samples == (TWIN,))


class Backlog:
    """Saved blocks go first. The others are cut from the ledger's batches as they are taken."""

    def __init__(self, ledger: Ledger, costs: Costs) -> None:
        saved = list(ledger.saved_blocks.values())
        batches = [(batch, min(map(costs.width, batch.cases))) for batch in ledger.batches()]
        fresh = (ledger.start(block) for batch, width in batches for block in batch.blocks(width))
        self._blocks = itertools.chain(iter(saved), fresh)

        self.counts = Counter(Shape.of(start.block) for start in saved)
        for batch, width in batches:
            names = tuple(case.name for case in batch.cases)
            full, rest = divmod(len(batch.samples), width)
            noise_free = TWIN in batch.samples
            self.counts[Shape(names, batch.counted, width, noise_free)] += full
            self.counts[Shape(names, batch.counted, rest, noise_free)] += rest > 0
        self.counts = +self.counts

        cases = {case.name: case for case in ledger.settings.cases}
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
