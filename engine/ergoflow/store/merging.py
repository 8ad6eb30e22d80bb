"""Merge the shards of a run into what one run would have given.

Shards are separate runs of one job, each with its own samples and its own file. Their statistics
simply add up, so most of this module makes sure that they belong together: that they are of one
job, that none is doubled or missing, and that the merged file replaces nothing of value.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import Rows
from ergoflow.errors import InputError
from ergoflow.job.first_plan import without_plan
from ergoflow.job.identity import differences, identity
from ergoflow.job.job import Job
from ergoflow.job.plan import PLANNED_KEYS
from ergoflow.job.schema import Settings
from ergoflow.store.layout import lay_out
from ergoflow.store.legs import start_alike
from ergoflow.store.lengthening import end_of, is_longer, refused_changes
from ergoflow.store.migrations.wrong_equations import refuse_to_mix
from ergoflow.store.output import ResultsWriter, without_side_files
from ergoflow.store.reading import read_header, read_run_state
from ergoflow.store.resuming import keep_owners_attributes

PARTIAL = "--partial merges what there is"


def merge(
    paths: Sequence[Path],
    path: Path,
    partial: bool,
    overwrite: bool,
    plan_round: Callable[[Job, RunState], object],
) -> RunState:
    """Merge shards into the file at `path`, and return the merged state.

    If they have finished a round of [accuracy], the merged state gets the plan of the next.
    """
    if any(path.resolve() == shard.resolve() for shard in paths):
        raise InputError(path, "the output is also one of the shards; choose another")
    merged = combine(without_side_files(paths), partial, to_write=True)
    # A block in a side file stays with its shard, and starts afresh in the merged run.
    merged.saved_blocks = {key: s for key, s in merged.saved_blocks.items() if not s.file}
    with ResultsWriter(path) as writer:
        if path.exists() and not overwrite:
            if _is_merged_already(merged, path):
                return read_run_state(path)[0]
            there = _check_nothing_lost(merged, path)
            if is_longer(merged.settings, there):
                writer.keep_copy(end_of(there))
        if merged.rounds and merged.finished:
            plan_round(_job_with_accuracy(merged, path), merged)
        writer.write(lay_out(merged, complete=merged.complete))
    return merged


def _is_merged_already(merged: RunState, path: Path) -> bool:
    """Return whether the output is of the same run with [accuracy], and a round ahead."""
    with suppress(InputError):  # `_check_nothing_lost` says what is wrong with the file
        ours, there = merged.rounds, read_header(path)
        changed = differences(merged.identity, identity(there.settings, there.file_digests))
        if ours and there.rounds and changed.keys() <= PLANNED_KEYS:
            return len(there.rounds.rounds) > max(len(ours.rounds), 1)
    return False


def _job_with_accuracy(run_state: RunState, path: Path) -> Job:
    """Return the job that a run with [accuracy] was given, with its present plans."""
    record = run_state.rounds
    assert record
    job = run_state.job(path)
    job.settings = job.settings.model_copy(update={"accuracy": record.accuracy})
    job.stated = without_plan(job.settings, record.given, record.degree_is_free)
    return job.with_plans(run_state.settings.plans, run_state.settings.mesh.degree)


def combine(paths: Sequence[Path], partial: bool, to_write: bool = False) -> RunState:
    """Return the state of all shards together. They are read one at a time, to save memory.

    With `partial`, shards may be missing or unfinished. If the result is `to_write`, it also takes
    the attributes that the files' owner has added.
    """
    seen: dict[int, Path] = {}
    for path in paths:
        part, _ = read_run_state(path)
        if not seen:
            total = part
        else:
            _check_belongs(part, path, total, paths[0], partial)
        if (index := part.shard.index) in seen:
            raise InputError(path, f"shard {part.shard} is given twice, here and in {seen[index]}")
        seen[index] = path
        if not (part.finished or partial):
            raise InputError(path, f"shard {part.shard} is unfinished; continue it, or {PARTIAL}")
        if part is not total:
            _add_shard(total, part)
        if to_write:
            keep_owners_attributes(total, part, path)
    missing = [str(index) for index in range(total.shard.count) if index not in seen]
    if missing and not partial:
        listed = ", ".join(missing[:20]) + (", …" if len(missing) > 20 else "")
        raise InputError(paths[0], f"of {total.shard.count} shards, {listed} missing; {PARTIAL}")
    total.shard = Shard()
    total.partial_merge = not total.finished
    return total


def _check_belongs(part: RunState, path: Path, total: RunState, first: Path, partial: bool) -> None:
    """Refuse a shard that does not belong with those so far, of which `first` is the first."""
    changed, grown = differences(part.identity, total.identity), {*total.settings.lists, "time.end"}
    for key in sorted(changed, key=lambda key: key != "time.end"):  # the burn-in may follow it
        ours, theirs = changed[key]
        cause = f"it is of another job: {ours} here, but {theirs} in {first}"
        hint = "; to grow a run, run each shard again" if key in grown else ""
        raise InputError(path, key, cause + hint)
    if not start_alike(part.starts, total.starts):
        raise InputError(path, "flow.initial", f"it goes on from another run than {first} does")
    if part.time_unit != total.time_unit:
        cause = f"it was begun with other steps than {first}, and so draws other noise for steps "
        raise InputError(path, "time.step", f"{cause}this long; start one of them afresh")
    if part.shard.count != total.shard.count:
        cause = f"it is one of {part.shard.count} shards, but {first} is one of {total.shard.count}"
        raise InputError(path, cause)
    if (part.settings.plan or part.rounds) and part.settings.plans != total.settings.plans:
        raise InputError(path, "plan", f"it differs from that of {first}; run each shard again")
    if part.settings.sample_counts != total.settings.sample_counts and not partial:
        cause = f"it differs from that of {first}; extend the smaller shards, or {PARTIAL}"
        raise InputError(path, "ensemble.samples", cause)
    refuse_to_mix(part, path, total, first)


def _add_shard(total: RunState, part: RunState) -> None:
    """Add a shard's state to the total. Each case then wants the larger of their sample counts."""
    ours, theirs = total.settings.sample_counts, part.settings.sample_counts
    if ours != theirs:
        most = {level: max(ours.get(level, 0), theirs.get(level, 0)) for level in ours | theirs}
        for run_state in (total, part):
            run_state.grow(total.settings.with_sample_counts(most), {})
    for name, statistics in part.by_case.items():
        total.by_case[name].merge(statistics)
    for name, starts in part.starts.items():
        known = total.starts.setdefault(name, starts)
        new = ~np.isin(starts.samples, known.samples)
        known.merge(Rows(starts.samples[new], starts.values[new]))
    # Every shard has the noise-free runs. Once one has finished such a run, the others need not.
    total.saved_blocks |= part.saved_blocks
    for key, saved in list(total.saved_blocks.items()):
        if NOISE_FREE in saved.block.samples and total.by_case[saved.block.cases[0]].noise_free:
            del total.saved_blocks[key]
    total.core_seconds += part.core_seconds
    total.attempts += part.attempts
    # Keep the copies of the job's files, whichever shard has them.
    total.mesh_file = total.mesh_file or part.mesh_file
    total.increments = part.increments if total.increments is None else total.increments


def _check_nothing_lost(merged: RunState, path: Path) -> Settings:
    """Refuse to replace a file, unless it is of the same run and the shards have its samples.

    Return its settings, whose end may be an earlier one.
    """
    way_out = "choose another output, or replace it with --overwrite"
    try:
        there, _ = read_run_state(path)
    except InputError as error:
        raise InputError(f"{error}; {way_out}") from None
    job = merged.job(path)
    job.resolved, job.file_digests = merged.settings, merged.file_digests  # without their files
    for key in refused_changes(job, there):
        raise InputError(path, key, f"the file contains another job; {way_out}")
    if not start_alike(merged.starts, there.starts):
        raise InputError(path, "flow.initial", f"the file goes on from another run; {way_out}")
    if there.shard != Shard():
        raise InputError(path, f"the file contains shard {there.shard}; {way_out}")
    ours = {case.key: merged.by_case[case.name].settled_samples for case in merged.settings.cases}
    for case in there.settings.cases:
        if not np.isin(there.by_case[case.name].settled_samples, ours.get(case.key, [])).all():
            raise InputError(path, f"the file contains samples that these shards lack; {way_out}")
    keep_owners_attributes(merged, there, path)
    return there.settings
