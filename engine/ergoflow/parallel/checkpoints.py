"""The run's ledger and its file, which the root alone holds."""

import time

from ergoflow.ensemble.block import SavedBlock
from ergoflow.errors import InputError, RunError
from ergoflow.job.job import Job
from ergoflow.parallel.group import Stopwatch
from ergoflow.parallel.options import Options
from ergoflow.solvers.interfaces import Simulation
from ergoflow.store.layout import lay_out
from ergoflow.store.output import BlockFiles, Output
from ergoflow.store.resuming import begin, resume
from ergoflow.store.tree import Tree


class Checkpoints:
    """Starts or resumes the ledger, and writes it to the output when asked."""

    def __init__(
        self, job: Job, options: Options, output: Output, ranks: int, stopwatch: Stopwatch
    ) -> None:
        self.output, self._ranks, self._stopwatch = output, ranks, stopwatch
        self._is_new = options.overwrite or not output.path.exists()
        if self._is_new:
            self.run_state, self.untouched = begin(job, options.shard), False
        else:
            self.run_state, self.untouched = resume(job, options.shard, output.path)
        self._billed = options.stop.started
        if not output.locked:
            options.on_warning(
                f"{output.path}: its file system has no locks; start no second run on it"
            )
        self._files = BlockFiles(output.path)
        there, saved = self._files.names(), self.run_state.saved_blocks
        if missing := [key for key, s in saved.items() if s.file and s.file not in there]:
            options.on_warning(
                f"{self._files.folder}: {len(missing)} saved block(s) are missing, and start afresh"
            )
            self.run_state.saved_blocks = {
                key: saved[key] for key in sorted(saved.keys() - missing)
            }
        self._known_files = self._needed_files()

    def _needed_files(self) -> set[str]:
        return {saved.file for saved in self.run_state.saved_blocks.values() if saved.file}

    def keep(self, saved: SavedBlock) -> None:
        """Take a block in flight into the next checkpoint."""
        self.run_state.saved_blocks[saved.block.key] = saved
        if saved.file:
            self._known_files.add(saved.file)

    def tree(self, complete: bool) -> Tree:
        now = time.monotonic()
        self.run_state.core_seconds += self._ranks * (now - self._billed)
        self._billed = now
        return lay_out(self.run_state, complete)

    def write(self) -> None:
        with self._stopwatch.during("writing"):
            self.output.write(self.tree(complete=False))
            # Not all that the folder holds: word of a group's newest file may be on its way.
            needed = self._needed_files()
            self._files.remove(self._known_files - needed)
            self._known_files = needed

    def begin(self, simulation: Simulation) -> None:
        """A new run writes at once, so that an output that cannot be written costs no work."""
        self.run_state.add_attempt(simulation.versions)
        if self._is_new:
            try:
                self.write()
            except RunError as error:
                raise InputError(str(error)) from None
        self._files.keep_only(self._needed_files())

    def end(self) -> None:
        """The last checkpoint, once all groups have stopped."""
        self.write()
        self._files.keep_only(self._needed_files())
