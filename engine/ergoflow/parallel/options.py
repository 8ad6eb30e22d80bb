"""How a job is run, and how that ended. None of this changes its numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.job import Job
from ergoflow.job.schema import Settings
from ergoflow.parallel.launcher import Stop

CELLS_PER_RANK = 8  # with fewer, a partition can leave a rank empty, and Firedrake hangs


@dataclass(frozen=True)
class Progress:
    """How far a run has come. Steps count each sample's, and the twins'."""

    steps: int
    total_steps: int
    share: float  # of the time that the whole run will take, roughly
    seconds_left: float | None = None  # unknown until a step has been timed


@dataclass(frozen=True)
class Options:
    """The options of `ergoflow run`. Durations are in seconds."""

    output: Path
    ranks_per_trajectory: int = 1
    shard: Shard = field(default_factory=Shard)
    checkpoint_every: float = 300.0
    overwrite: bool = False
    stop: Stop = field(default_factory=Stop)
    # Only the root calls these.
    on_progress: Callable[[Progress], None] = lambda progress: None
    on_warning: Callable[[str], None] = lambda text: None

    def stored_settings(self) -> Settings | None:
        """Those of the run that is to be continued, if there is one."""
        if self.overwrite or not (self.output.exists() or self.shard.count > 1):
            return None
        from ergoflow.store.resuming import stored_settings  # HDF5 is slow to load

        return stored_settings(self.output, self.shard)

    def check(self, job: Job, ranks: int) -> None:
        size, key = self.ranks_per_trajectory, "--ranks-per-trajectory"
        if size < 1 or ranks % size:
            raise job.error(key, f"groups of {size} do not divide the {ranks} rank(s) of this run")
        if size > 1 and job.settings.solver.stepper == "batched":
            raise job.error(
                key,
                'stepper = "batched" holds whole samples in the SIMD lanes of one core; '
                'use one rank per trajectory, or stepper = "snes"',
            )
        cells = len(job.grid(min(job.settings.mesh.refinements)).mesh.cells)
        if size > 1 and cells < CELLS_PER_RANK * size:
            cause = f"{cells} cells are too few for {size} ranks"
            raise job.error(key, f"{cause}; each needs {CELLS_PER_RANK}")
        if self.output.resolve() in [path.resolve() for path in job.inputs]:
            raise InputError(self.output, "the output would replace an input; choose another")


@dataclass(frozen=True)
class Ending:
    """How a run ended."""

    complete: bool
    lost_samples: int
    # The rest is on the root alone.
    run_state: RunState | None = None
    untouched: bool = False  # the file held all that was asked for
    seconds: list[dict[str, float]] = field(default_factory=list)  # for each group, by phase
