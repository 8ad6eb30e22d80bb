"""A run's whole state: which samples are done, which are in progress, and so which are left.

Only the root rank has it. It merges finished blocks into it, and asks it for the work to hand
out. A results file is this state written down (store/layout.py), so a run that is stopped, or that
gains samples or cases, simply goes on from the state that is read back. So does one that gets
longer, from the last states of its samples (last_states.py and growth.py).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock, Shard, Times
from ergoflow.ensemble.brownian import time_unit
from ergoflow.ensemble.growth import Growth, Outlook
from ergoflow.ensemble.last_states import Ending, LastStates, block_from, common_endings, reached
from ergoflow.ensemble.quantities import Quantities
from ergoflow.ensemble.size import quotas_of_states
from ergoflow.ensemble.statistics import CaseStatistics, Rows
from ergoflow.job.first_plan import degree_is_free
from ergoflow.job.identity import identity
from ergoflow.job.increments import Increments
from ergoflow.job.job import Job
from ergoflow.job.rounds import Rounds
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import CaseTotals


@dataclass(eq=False)
class RunState:
    """The state of a run, or of one shard of it."""

    settings: Settings  # with every default filled in
    file_digests: Mapping[str, str]  # of the files that the job names, by their keys
    grids: dict[int, Grid]  # by the number of refinements
    shard: Shard
    mesh_file: bytes = b""  # a copy, so that a sample can be replayed from the results alone
    wall_error: float = 0.0  # these two are the job's; `Results` describes them
    polygonal: bool = False
    increments: np.ndarray | None = None  # likewise the user's own noise, unless it is large
    time_unit: float = 1.0  # of the noise, which a run keeps as it grows
    by_case: dict[str, CaseStatistics] = field(default_factory=dict)  # of the finished blocks
    saved_blocks: dict[str, SavedBlock] = field(default_factory=dict)  # those in progress, by key
    # A run may start from an earlier run's end. For each case, this has the velocity and the
    # midpoint with which each sample ended there, as [sample, 2, unknown].
    starts: dict[str, Rows] = field(default_factory=dict)
    # Each time that the run was started or continued: its shard, and the software's versions.
    attempts: list[dict[str, Any]] = field(default_factory=list)
    core_seconds: float = 0.0
    partial_merge: bool = False  # whether it was merged from shards that lack some samples
    rounds: Rounds | None = None  # if the job has [accuracy], which the settings here leave out
    # The attributes that the file's owner has added, by the path of their group or dataset.
    owners_attributes: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def blank(cls, job: Job, shard: Shard) -> "RunState":
        """Return the state of a run that has done nothing yet."""
        unit = time_unit(min(job.settings.time.step))
        run_state = cls(job.resolved, job.file_digests, {}, shard, time_unit=unit)
        run_state.take_on(job)
        return run_state

    def take_on(self, job: Job) -> None:
        """Grow to a job's cases, and keep the files that a replay needs."""
        self.grow(job.resolved.model_copy(update={"accuracy": None}), job.grids)
        so_far, self.rounds = self.rounds.rounds if self.rounds else [], None
        if accuracy := job.settings.accuracy:
            self.rounds = Rounds(
                accuracy=accuracy,
                given=job.given,
                degree_is_free=degree_is_free(job),
                rounds=so_far,
            )
        self.file_digests, self.mesh_file = job.file_digests, job.mesh_file
        self.wall_error, self.polygonal = job.wall_error, job.polygonal
        self.increments = job.increments.held if job.increments else None

    def grow(self, settings: Settings, grids: Mapping[int, Grid]) -> None:
        """Take on settings with more samples, with other cases, or with other times in some.

        A case that the settings lack is forgotten. One with new times begins its statistics anew,
        and `outlook` says which of its samples go on.
        """
        growth = Growth(self.settings, self.by_case, self.saved_blocks.values(), settings)
        names = growth.names
        finest = [ladder[-1].name for ladder in self.settings.ladders]
        was_finest = {names[name] for name in finest if name in names}
        kept = {names[old]: self.by_case[old] for old in names.keys() - growth.retimed.keys()}

        known = {**grids, **self.grids} if growth.keeps_element else grids
        self.settings = settings
        self.grids = {case.refinements: known[case.refinements] for case in settings.cases}
        self.starts = {names[old]: starts for old, starts in self.starts.items() if old in names}
        self.saved_blocks = {saved.block.key: saved for saved in growth.blocks}
        self.by_case, quotas = {}, quotas_of_states(settings, self.grids)
        for ladder in settings.ladders:
            for case in ladder:
                declared = self.declared(case)
                blank = CaseStatistics.blank(case, declared, settings.flow.modes(self.dimension))
                blank.last_states = growth.states.get(case.name, {})
                statistics = self.by_case[case.name] = kept.get(case.name, blank)
                # Errors against the finest step are void once another is the finest.
                for name, output in declared.outputs.items():
                    if output.compared and ladder[-1].name not in was_finest:
                        statistics.outputs[name] = blank.outputs[name]
                # A state that its sample has yet to go on from stays, even beyond the quota.
                statistics.last_states = {
                    sample: state
                    for sample, state in statistics.last_states.items()
                    if sample < quotas[case.name]
                    or (sample < case.samples and state.ending.times != Times.of(case))
                }

    def outlook(self, settings: Settings) -> dict[str, Outlook]:
        """Say what `grow` would keep, in each case that has other times in the new settings.

        The cases go by their new names. No other case loses a sample.
        """
        growth = Growth(self.settings, self.by_case, self.saved_blocks.values(), settings)
        earlier = map(self.settings.case, growth.retimed)
        return {growth.names[old.name]: growth.outlook(old, self.started(old)) for old in earlier}

    def job(self, path: Path) -> Job:
        """Return the run's job. A file of which it has no copy is looked for beside `path`."""
        job = Job(path, self.settings, self.settings.to_tables())
        if self.mesh_file:
            job.mesh_file = self.mesh_file
        if self.increments is not None:
            job.increments = Increments(path, path, self.increments)
        return job

    def grid(self, case: Case) -> Grid:
        return self.grids[case.refinements]

    def declared(self, case: Case) -> Quantities:
        """Return what the observers declare for a case."""
        return Quantities(self.settings, case, self.grid(case))

    def totals(self, case: Case) -> CaseTotals:
        """Return a case's results so far, as its observers need them to make their datasets."""
        statistics, outputs = self.by_case[case.name], self.declared(case).outputs
        moments = {n: kept for n, kept in statistics.outputs.items() if isinstance(kept, Moments)}
        noise_free = {n: np.broadcast_to(np.nan, output.shape) for n, output in outputs.items()}
        noise_free |= statistics.noise_free.outputs if statistics.noise_free else {}
        return CaseTotals(self.settings, case, self.grid(case), moments, noise_free)

    @cached_property
    def quantities(self) -> Quantities:
        """The quantities that are measured over time, with the entries that every case has."""
        return self.declared(min(self.settings.cases, key=lambda case: case.refinements))

    @property
    def dimension(self) -> int:
        return self.grid(self.settings.cases[0]).dimension

    @property
    def identity(self) -> dict[str, Any]:
        """Each key that determines the run's numbers, with its value."""
        return identity(self.settings, self.file_digests)

    def add_attempt(self, versions: Mapping[str, str]) -> None:
        self.attempts.append({"shard": str(self.shard), "versions": dict(versions)})

    @property
    def versions(self) -> dict[str, str]:
        """The software's versions in the last attempt."""
        return self.attempts[-1]["versions"] if self.attempts else {}

    def start(self, block: Block) -> SavedBlock:
        """Return a block as it stands before its first step.

        Its state is empty, unless the run starts from another. A sample that was lost there
        stays lost.
        """
        state = {}
        for k, name in enumerate(block.cases):
            if (starts := self.starts.get(name)) is not None:
                lost = ~np.isin(block.samples, starts.samples)
                fields = np.zeros((*starts.values.shape[1:], len(lost)))
                rows = np.searchsorted(starts.samples, block.samples)[~lost]
                fields[..., ~lost] = np.moveaxis(starts.values[rows], 0, -1)
                state[f"{k}/velocity"], state[f"{k}/velocity_guess"] = fields
                state[f"{k}/failed_at"] = np.where(lost, self.settings.case(name).first, -1)
        return SavedBlock(block, 0, state)

    def take_up(self, block: Block) -> SavedBlock:
        """Return a pending block with its samples' last states, or else before its first step."""
        if block.head_start:
            cases, states = list(map(self.settings.case, block.cases)), self._states_in(block.cases)
            # Another block of the same samples may have replaced the states in the meantime.
            endings = {common_endings(cases, states, sample) for sample in block.samples}
            if len(endings) == 1 and all(endings):
                return block_from(block, [[states[n][k] for k in block.samples] for n in states])
        return self.start(block)

    def _states_in(self, names: Iterable[str]) -> dict[str, LastStates]:
        return {name: self.by_case[name].last_states for name in names}

    def enter(self, block: Block, by_case: Mapping[str, CaseStatistics]) -> None:
        """Add a finished block's statistics to the run's, and forget its saved state."""
        for name, statistics in by_case.items():
            total = self.by_case[name]
            samples = {*block.samples, NOISE_FREE} if statistics.noise_free else block.samples
            for sample in samples:  # a state that is not replaced is out of date too
                total.last_states.pop(sample, None)
            total.merge(statistics)
            if total.stretches is None:  # an earlier release's block lacks some of a state's sums
                for sample in samples:
                    total.last_states.pop(sample, None)
        self.saved_blocks.pop(block.key, None)

    def wanted(self, case: Case) -> int:
        """Return how many of a case's samples belong to this shard."""
        return len(self.shard.share(case.samples))

    @property
    def finished(self) -> bool:
        """Whether every sample of this shard, and every noise-free run, is counted or lost."""
        cases = ((case, self.by_case[case.name]) for case in self.settings.cases)
        return all(done.noise_free and done.settled >= self.wanted(case) for case, done in cases)

    @property
    def complete(self) -> bool:
        """Whether it has finished, and no further round of [accuracy] is to come in its file."""
        is_last = not self.rounds or self.shard != Shard() or self.rounds.ending is not None
        return self.finished and is_last

    @property
    def lost_samples(self) -> int:
        """How many samples and noise-free runs are lost, over all cases."""
        return sum(len(done.failed) + done.noise_free_failed for done in self.by_case.values())

    def steps(self, case: Case) -> tuple[int, int]:
        """Return the steps done and wanted, summed over a case's samples and its noise-free run.

        That run is not counted if a sample gives it.
        """
        statistics = self.by_case[case.name]
        apart = not (self.settings.flow.deterministic and self.wanted(case))
        done = (statistics.settled + bool(apart and statistics.noise_free)) * case.length
        for saved in self.saved_blocks.values():
            if case.name in saved.block.counted:
                finest = self.settings.case(saved.block.cases[-1])
                done += len(saved.block.samples) * (saved.step * case.steps // finest.steps)
        if any(state.ending.times != Times.of(case) for state in statistics.last_states.values()):
            ladder = next(ladder for ladder in self.settings.ladders if case in ladder)
            for waiting in self._pending_in(ladder):
                if case.name in waiting.counted:
                    n = reached(case, waiting.head_start, waiting.cases[-1].step)
                    done += len(waiting.samples) * (n - case.first)
        wanted = (self.wanted(case) + apart) * case.length
        return min(done, wanted), wanted  # an earlier release's checkpoint may have both under way

    def started(self, case: Case) -> np.ndarray:
        """Return the samples that are counted, lost or in progress. NOISE_FREE may be one."""
        statistics = self.by_case[case.name]
        blocks = (saved.block for saved in self.saved_blocks.values())
        in_progress = [block.samples for block in blocks if case.name in block.counted]
        noise_free = np.array([NOISE_FREE] if statistics.noise_free else [], dtype=np.int64)
        return np.concatenate([statistics.settled_samples, noise_free, *in_progress])

    def pending(self) -> list["PendingSamples"]:
        """Return the work that has not been started.

        The dearest blocks come first, so that short ones fill the gaps at the end of the run.
        """
        pending = [b for ladder in self.settings.ladders for b in self._pending_in(ladder)]

        def dearest_first(waiting: PendingSamples) -> tuple[int, bool, int]:
            finest = waiting.cases[-1]
            return -finest.refinements, self.settings.is_linear(finest), -finest.steps

        return sorted((waiting for waiting in pending if len(waiting.samples)), key=dearest_first)

    def _pending_in(self, ladder: tuple[Case, ...]) -> Iterator["PendingSamples"]:
        """Yield the work left in a ladder, apart by where its samples go on from."""
        for waiting in self._lacking_in(ladder):
            states = self._states_in(case.name for case in waiting.cases)
            with_state = np.isin(waiting.samples, list(states[waiting.cases[-1].name]))
            alike: dict[tuple[Ending, ...], list[int]] = defaultdict(list)
            for sample in waiting.samples[with_state].tolist():
                if endings := common_endings(waiting.cases, states, sample):
                    alike[endings].append(sample)
            going_on = [sample for samples in alike.values() for sample in samples]
            yield replace(waiting, samples=np.setdiff1d(waiting.samples, going_on, True))
            for endings, samples in alike.items():
                yield replace(waiting, samples=np.array(samples), head_start=endings[-1].step)

    def _lacking_in(self, ladder: tuple[Case, ...]) -> Iterator["PendingSamples"]:
        """Yield the samples that a ladder lacks. Its cases differ only in their step."""
        left, unit = {}, self.time_unit
        for case in ladder:
            started, share = self.started(case), self.shard.share(case.samples)
            is_to_come = self.by_case[case.name].settled < len(share)
            if NOISE_FREE not in started and not (self.settings.flow.deterministic and is_to_come):
                yield PendingSamples((case,), (case.name,), np.array([NOISE_FREE]), unit)
            left[case] = np.setdiff1d(np.arange(share.start, share.stop, share.step), started)
        if self.settings.observe.convergence:
            # The finest case's samples run through several cases together. They are grouped by
            # which cases still lack them, and that differs only in a run that has grown.
            finest = ladder[-1]
            coupled = np.array(self.shard.share(finest.samples), dtype=np.int64)
            lacks = np.column_stack([np.isin(coupled, left[case]) for case in ladder])
            for pattern in np.unique(lacks[lacks.any(axis=1)], axis=0):
                counted = [case for case, lack in zip(ladder, pattern, strict=True) if lack]
                # Errors need both paths. So a sample that is new to the finest case runs in all
                # cases again, and one that is new to others runs in the finest again.
                cases = ladder if finest in counted else (*counted, finest)
                samples = coupled[(lacks == pattern).all(axis=1)]
                yield PendingSamples(cases, tuple(case.name for case in counted), samples, unit)
            left = {case: np.setdiff1d(samples, coupled) for case, samples in left.items()}
        for case, samples in left.items():
            yield PendingSamples((case,), (case.name,), samples, unit)


@dataclass(frozen=True, eq=False)
class PendingSamples:
    """These samples are not started yet, and have the same cases to run, as in a `Block`."""

    cases: tuple[Case, ...]
    counted: tuple[str, ...]
    samples: np.ndarray
    time_unit: float
    head_start: int = 0

    def blocks(self, width: int) -> Iterator[Block]:
        """Cut the samples into blocks of at most `width` samples."""
        names = tuple(case.name for case in self.cases)
        for start in range(0, len(self.samples), width):
            samples = tuple(self.samples[start : start + width].tolist())
            yield Block(names, self.counted, samples, self.time_unit, self.head_start)
