"""A run's whole state: which samples are done, which are in progress, and so which are left.

Only the root rank holds it. It merges finished blocks into it, and asks it for the work to hand
out. A results file is this state written down (store/layout.py), so a run that is stopped, or that
gains samples or cases, simply goes on from the state that is read back. So does one that gets
longer, from the last states of its samples (last_states.py).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Block, SavedBlock, Shard, Times
from ergoflow.ensemble.brownian import time_unit
from ergoflow.ensemble.last_states import (
    Ending,
    LastStates,
    Obstacle,
    block_from,
    common_endings,
    obstacle,
    reached,
)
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


class Outlook(NamedTuple):
    """An outlook says what new times do to a case's begun samples and its noise-free run."""

    going_on: int  # how many go on from where they are
    steps_kept: int  # the steps that those have taken, in all
    again: int  # how many start again
    obstacle: Obstacle | None  # why, if there are any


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
    # A later leg goes on from an earlier run's end. For each case, this has the velocity and the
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

        A case is known by its key, since its name shows what is swept, and its end. A case that the
        settings lack is forgotten. One with new times begins its statistics anew, and `outlook`
        says which of its samples go on.
        """
        successors = self._successors(settings)
        names = {old: new.name for old, new in successors.items()}
        retimed = self._retimed(successors)
        finest = [ladder[-1].name for ladder in self.settings.ladders]
        was_finest = {names[name] for name in finest if name in names}
        states = {names[old]: self._states_that_go_on(old, new) for old, new in retimed.items()}
        blocks = self._blocks_that_go_on(successors)

        known = {**grids, **self.grids} if self._same_element(settings) else grids
        self.settings = settings
        self.grids = {case.refinements: known[case.refinements] for case in settings.cases}
        self.starts = {names[old]: starts for old, starts in self.starts.items() if old in names}
        self.saved_blocks = {saved.block.key: saved for saved in blocks}
        kept = {names[old]: self.by_case[old] for old in names.keys() - retimed.keys()}
        self.by_case, quotas = {}, quotas_of_states(settings, self.grids)
        for ladder in settings.ladders:
            for case in ladder:
                declared = self.declared(case)
                blank = CaseStatistics.blank(case, declared, settings.flow.modes(self.dimension))
                blank.last_states = states.get(case.name, {})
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
        successors = self._successors(settings)
        before = {new.name: old for old, new in self._retimed(successors).items()}
        states = defaultdict[str, LastStates](dict)
        for name, old in before.items():
            states[name] = self._states_that_go_on(old, successors[old])
        blocks, outlooks = self._blocks_that_go_on(successors), {}
        for ladder in settings.ladders:
            coupled = range(ladder[-1].samples if settings.observe.convergence else 0)
            for case in (case for case in ladder if case.name in before):
                places = {}  # the n from which each sample goes on
                for sample in states[case.name]:
                    cases = ladder if sample in coupled else (case,)
                    if endings := common_endings(cases, states, sample):
                        places[sample] = reached(case, endings[-1].step, cases[-1].step)
                for saved in (saved for saved in blocks if case.name in saved.block.counted):
                    n = reached(case, saved.step, settings.case(saved.block.cases[-1]).step)
                    places |= dict.fromkeys(saved.block.samples, n)
                earlier = self.settings.case(before[case.name])
                outlooks[case.name] = self._outlook_of(earlier, case, places)
        return outlooks

    def _outlook_of(self, old: Case, new: Case, places: Mapping[int, int]) -> Outlook:
        """Return a case's outlook, given the n from which each sample goes on if it does."""
        statistics = self.by_case[old.name]
        begun = np.union1d(self.started(old), list(statistics.last_states))
        again = np.setdiff1d(begun[begun < new.samples], list(places))
        if not len(again):
            reason = None
        elif statistics.stretches is None:
            reason = Obstacle.OLD_FORMAT
        elif not (reason := obstacle(Times.of(old), old.steps, new)):
            has_state = np.isin(again, list(statistics.last_states)).any()
            reason = Obstacle.OTHER_STEPS if has_state else Obstacle.NOT_KEPT
        steps = sum(n - new.first for n in places.values())
        return Outlook(len(places), steps, len(again), reason)

    def _same_element(self, settings: Settings) -> bool:
        """Whether new settings keep our element. A round of [accuracy] may raise its degree."""
        return settings.mesh.degree in (None, self.settings.mesh.degree)

    def _successors(self, settings: Settings) -> dict[str, Case]:
        """Return, by the name of each of our cases that new settings have, the case there."""
        if not self._same_element(settings):
            return {}
        by_key = {case.key: case for case in settings.cases}
        ours = (old for old in self.settings.cases if old.name in self.by_case)  # none, if blank
        return {old.name: by_key[old.key] for old in ours if old.key in by_key}

    def _retimed(self, successors: Mapping[str, Case]) -> dict[str, Case]:
        """Return those of the successors whose times are new."""
        case = self.settings.case
        return {old: new for old, new in successors.items() if Times.of(new) != Times.of(case(old))}

    def _states_that_go_on(self, name: str, new: Case) -> LastStates:
        """Return those of a case's last states from which its successor can go on."""
        states = self.by_case[name].last_states
        endings = {state.ending for state in states.values()}
        fit = {e for e in endings if not obstacle(e.times, reached(new, e.step, e.finest), new)}
        return {k: state for k, state in states.items() if k < new.samples and state.ending in fit}

    def _blocks_that_go_on(self, successors: Mapping[str, Case]) -> list[SavedBlock]:
        """Return the blocks in progress that the successors can go on with, under their names."""
        names, retimed = (
            {old: new.name for old, new in successors.items()},
            self._retimed(successors),
        )
        blocks = []
        for saved in self.saved_blocks.values():
            cases = saved.block.cases
            if not all(name in successors for name in cases):
                continue
            if not any(name in retimed for name in cases):
                blocks.append(saved.renamed(names))
                continue
            earlier = saved.earlier or tuple(Times.of(self.settings.case(name)) for name in cases)
            new = [successors[name] for name in cases]
            if (
                # The cases that do not count it would run it again, and have its errors twice.
                saved.block.counted == cases
                and max(saved.block.samples) < new[-1].samples
                and all(self.by_case[name].stretches is not None for name in cases)
                and not any(
                    obstacle(times, reached(case, saved.step, new[-1].step), case)
                    for times, case in zip(earlier, new, strict=True)
                )
            ):
                blocks.append(replace(saved.renamed(names), earlier=earlier))
        return blocks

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

        Its state is empty, except in a later leg. A sample that the earlier leg lost stays lost.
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
