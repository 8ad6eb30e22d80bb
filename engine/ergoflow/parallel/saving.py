"""What becomes of a group's block in flight at a checkpoint or a stop."""

import time

from ergoflow.parallel.options import Options
from ergoflow.sampling.block import SavedBlock
from ergoflow.store.block_files import BlockFiles

THROUGH_ROOT = 2**27  # bytes of all groups' blocks together that a checkpoint may hold
OVERHEAD = 2**20  # however small a block is, it takes the root as long to write as so many bytes
QUICK = 30.0  # seconds of work that a stop may give up, about what starting again takes anyway


class Saver:
    """A block goes to the root if it fits this group's share of the checkpoint.

    Otherwise the group writes it to a file of its own, unless its work is quick to redo.
    """

    def __init__(self, options: Options, groups: int) -> None:
        self._files, self._interval = BlockFiles(options.output), options.checkpoint_every
        self._share = THROUGH_ROOT // groups - OVERHEAD
        self._blocks, self._safe_at = 0, time.monotonic()

    def begin(self, start: SavedBlock) -> SavedBlock:
        """Gives the block with its state."""
        self._blocks += 1
        self._safe_at = time.monotonic()
        return self._files.read(start) if start.file else start

    def save(self, saved: SavedBlock, stopping: bool) -> SavedBlock | None:
        """Gives what the root is to have of the block."""
        now = time.monotonic()
        fits = sum(array.nbytes for array in saved.state.values()) <= self._share
        # A kill just before the next checkpoint thus loses less than two intervals.
        quick = self._interval
        if stopping:  # a group's first block is saved, so that the shortest sitting gets on
            quick = min(quick, QUICK) if self._blocks > 1 else 0
        if not saved.step or (not fits and now - self._safe_at < quick):
            return None
        self._safe_at = now
        return saved if fits else self._files.write(saved)
