"""Save a run as it goes, so that a kill or a time limit costs little work.

Each group has a `BlockSaver`, which saves the block that it is stepping. The root has
`Checkpoints`, which writes those blocks and the finished samples' statistics to the output.
"""

import math
import time

from ergoflow.ensemble.block import SavedBlock
from ergoflow.errors import InputError, RunError
from ergoflow.job.job import Job
from ergoflow.job.plan import Plan
from ergoflow.job.schema import Point
from ergoflow.parallel.options import Options, Stopwatch
from ergoflow.solvers.interfaces import Simulation
from ergoflow.store.layout import lay_out
from ergoflow.store.output import BlockFiles, ResultsWriter
from ergoflow.store.resuming import begin, follow_the_merge, resume
from ergoflow.store.tree import ArrayTree

THROUGH_ROOT = 2**27  # bytes of all groups' blocks together that a checkpoint may hold
OVERHEAD = 2**20  # bytes; even a tiny block takes the root as long to write as one of this size
QUICK = 30.0  # seconds of work that a stop may give up, about what starting again takes anyway
SOON = 10.0  # seconds after one checkpoint within which the end of a round needs no other


class BlockSaver:
    """Decides what becomes of a group's unfinished block at a checkpoint or a stop.

    A block goes to the root if it fits this group's share of the checkpoint. Otherwise the group
    writes it to a file of its own, unless its work is quick to redo.
    """

    def __init__(self, options: Options, groups: int) -> None:
        self._files, self._interval = BlockFiles(options.output), options.checkpoint_every
        self._share = THROUGH_ROOT // groups - OVERHEAD
        self._blocks_begun, self._saved_at = 0, time.monotonic()

    def begin(self, start: SavedBlock) -> SavedBlock:
        """Note that a block begins, and return it with its state, which may be in a file."""
        self._blocks_begun += 1
        self._saved_at = time.monotonic()
        return self._files.read(start) if start.file else start

    def save(self, saved: SavedBlock, stopping: bool) -> SavedBlock | None:
        """Return what to send to the root: the block, the name of its file, or nothing."""
        now = time.monotonic()
        fits = sum(array.nbytes for array in saved.state.values()) <= self._share
        # A kill just before the next checkpoint thus loses less than two intervals.
        quick = self._interval
        if stopping:  # a group's first block is saved, so that even a short attempt makes progress
            quick = min(quick, QUICK) if self._blocks_begun > 1 else 0
        if not saved.step or (not fits and now - self._saved_at < quick):
            return None
        self._saved_at = now
        return saved if fits else self._files.write(saved)


class Checkpoints:
    """Starts or resumes the run's state on the root, and writes it to the output when asked."""

    def __init__(
        self, job: Job, options: Options, output: ResultsWriter, ranks: int, stopwatch: Stopwatch
    ) -> None:
        self.output, self._ranks, self._stopwatch = output, ranks, stopwatch
        self._is_new = options.overwrite or not output.path.exists()
        if self._is_new:
            self.run_state, self.already_finished = begin(job, options.shard), False
        else:
            resumed = resume(job, options.shard, output.path)
            self.run_state, self.already_finished = resumed.run_state, resumed.finished
            for warning in resumed.restarts:
                options.on_warning(warning)
            if resumed.old_end is not None:
                copy = output.keep_copy(resumed.old_end).name
                change = "goes on in rounds" if job.settings.accuracy else "gets longer"
                options.on_note(f"{output.path} {change}; {copy} keeps it as it was")
        if not self.already_finished:
            follow_the_merge(self.run_state, output.path)
        self._counted_until, self._plan_round = options.stop.started, options.plan_round
        self._interval, self._written_at = options.checkpoint_every, -math.inf
        self.due_at = math.inf  # when a checkpoint that was put off must be written
        if not output.locked:
            options.on_warning(
                f"{output.path}: its file system has no locks; start no second run on it"
            )
        self._files = BlockFiles(output.path)
        there, saved = self._files.names(), self.run_state.saved_blocks
        if missing := [key for key, s in saved.items() if s.file and s.file not in there]:
            options.on_warning(
                f"{self._files.folder}: saved blocks are missing ({len(missing)}), and start afresh"
            )
            for key in missing:
                del saved[key]
        self._known_files = self._needed_files()

    def _needed_files(self) -> set[str]:
        return {saved.file for saved in self.run_state.saved_blocks.values() if saved.file}

    def keep(self, saved: SavedBlock) -> None:
        """Put an unfinished block into the next checkpoint."""
        self.run_state.saved_blocks[saved.block.key] = saved
        if saved.file:
            self._known_files.add(saved.file)

    def tree(self, complete: bool) -> ArrayTree:
        """The contents of the file, with the core time brought up to date."""
        now = time.monotonic()
        self.run_state.core_seconds += self._ranks * (now - self._counted_until)
        self._counted_until = now
        return lay_out(self.run_state, complete)

    def write(self) -> None:
        """Write a checkpoint, and remove the blocks' files that it has made obsolete."""
        with self._stopwatch.during("writing"):
            self.output.write(self.tree(complete=False))
            self._written_at, self.due_at = time.monotonic(), math.inf
            # Files that we have not heard of stay, since a group may just have written one.
            needed = self._needed_files()
            self._files.remove(self._known_files - needed)
            self._known_files = needed

    def plan_round(self, job: Job) -> tuple[dict[Point, Plan], int] | None:
        """Plan the next round of [accuracy], and return its plans and degree if it is to run now.

        One checkpoint then saves both the round that has finished and the new plan. Writing it can
        take longer than a small round, so it is put off if the last one is only a few seconds old.
        """
        before = self.run_state.rounds and self.run_state.rounds.model_dump_json()
        try:
            due = self._plan_round(job, self.run_state)
        except Exception:
            self.end()
            raise
        is_news = self.run_state.rounds and self.run_state.rounds.model_dump_json() != before
        if due and is_news and not self._is_new:  # `begin` writes a new run
            self.due_at = min(self.due_at, self._written_at + min(SOON, self._interval))
        if not due or self.due_at <= time.monotonic():
            self.end()
        return (due.settings.plans, due.degree) if due else None

    def begin(self, simulation: Simulation) -> None:
        """Record this attempt. A new run writes at once, so that a bad output costs no work."""
        self.run_state.add_attempt(simulation.versions)
        if self._is_new:
            try:
                self.write()
            except RunError as error:
                raise InputError(str(error)) from None
            self._is_new = False
        self._files.keep_only(self._needed_files())

    def end(self) -> None:
        """Write a checkpoint, once all groups have stopped."""
        self.write()
        self._files.keep_only(self._needed_files())
