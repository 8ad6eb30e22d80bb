"""The options of a run, and what it reports back: its progress, its timings and its outcome.

None of this changes the run's numbers. It needs no MPI, so that a login node can check the options.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError, counted
from ergoflow.job.job import Job
from ergoflow.job.rounds import Ending
from ergoflow.job.schema import Settings
from ergoflow.parallel.launcher import Stop

CELLS_PER_RANK = 8  # with fewer, a partition can leave a rank empty, and Firedrake hangs
PHASES = ("start-up", "solving", "waiting", "reducing", "writing")


def clock(seconds: float) -> str:
    """A duration as H:MM:SS."""
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class Stopwatch:
    """Adds up the seconds that a rank spends in each of the `PHASES`."""

    def __init__(self, started: float) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self._phase, self._since = "start-up", started

    def switch(self, phase: str) -> None:
        now = time.monotonic()
        self.seconds[self._phase] += now - self._since
        self._phase, self._since = phase, now

    @contextmanager
    def during(self, phase: str) -> Iterator[None]:
        outer = self._phase
        self.switch(phase)
        try:
            yield
        finally:
            self.switch(outer)


@dataclass(frozen=True)
class Progress:
    """How far a run has come. With [accuracy], the share and the time left are its round's."""

    steps: int  # summed over all samples and noise-free runs
    share: float  # of the work, in which a step on a fine mesh counts for more
    seconds_left: float | None = None  # unknown until a step has been timed
    round: int = 0  # counted from 1, in a run that has rounds

    def text(self, elapsed: float) -> str:
        """The line that shows this progress, `elapsed` seconds after the first step."""
        left = "?" if self.seconds_left is None or elapsed < 1 else clock(self.seconds_left)
        done = f"{int(100 * self.share)}% " + (f"of round {self.round}" if self.round else "done")
        return f"{done}, {left} left ({clock(elapsed)} gone, {counted(self.steps, 'time step')})"


@dataclass(frozen=True)
class Options:
    """The options of `ergoflow run`. Durations are in seconds."""

    output: Path
    ranks_per_trajectory: int = 1
    shard: Shard = field(default_factory=Shard)
    checkpoint_every: float = 300.0
    overwrite: bool = False
    stop: Stop = field(default_factory=Stop)
    # Only the root calls these. The first is a `Planner` of planning/rounds.py.
    plan_round: Callable[[Job, RunState], Job | None] = lambda job, run_state: None
    on_progress: Callable[[Progress], None] = lambda progress: None
    on_warning: Callable[[str], None] = lambda text: None
    on_note: Callable[[str], None] = lambda text: None  # of what is worth knowing, and no fault

    @property
    def same_command(self) -> str:
        """The words for the command that continues this run."""
        return "the same command, without --overwrite," if self.overwrite else "the same command"

    def stored_settings(self) -> Settings | None:
        """The settings of the run that is to be continued, if there is one."""
        if self.overwrite or not (self.output.exists() or self.shard.count > 1):
            return None
        from ergoflow.store.resuming import stored_settings  # HDF5 is slow to load

        return stored_settings(self.output, self.shard)

    def check(self, job: Job, ranks: int) -> None:
        """Refuse options that do not suit the job, or a run on so many ranks."""
        size, key = self.ranks_per_trajectory, "--ranks-per-trajectory"
        if size < 1 or ranks % size:
            cause = f"groups of {size} do not divide the {counted(ranks, 'rank')} of this run"
            raise job.error(key, cause)
        if size > 1 and job.settings.solver.stepper == "batched":
            raise job.error(
                key,
                'stepper = "batched" keeps whole samples in the SIMD lanes of one core; '
                'use one rank per trajectory, or stepper = "snes"',
            )
        cells = len(job.grid(job.settings.meshes[0]).mesh.cells)
        if size > 1 and cells < CELLS_PER_RANK * size:
            cause = f"{cells} cells are too few for {size} ranks"
            raise job.error(key, f"{cause}; each needs {CELLS_PER_RANK}")
        if self.output.resolve() in [path.resolve() for path in job.inputs]:
            raise InputError(self.output, "the output would replace an input; choose another")


@dataclass(frozen=True)
class RunOutcome:
    """How a run ended."""

    complete: bool
    lost_samples: int
    accurate: bool | None  # whether the tolerance of [accuracy] is reached, once that is decided
    already_finished: bool  # the file held all that was asked for, and was left as it is
    run_state: RunState | None = None  # only on the root
    seconds: Sequence[dict[str, float]] = ()  # for each group, by phase; only on the root

    @classmethod
    def of(cls, run_state: RunState, already_finished: bool = False) -> "RunOutcome":
        ending = run_state.rounds.ending if run_state.rounds else None
        accurate = None if ending is None else ending == Ending.REACHED
        complete = run_state.complete or ending is not None
        return cls(complete, run_state.lost_samples, accurate, already_finished)
