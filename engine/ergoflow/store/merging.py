"""Merge the shards of a run into what one run would have given."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import Rows
from ergoflow.errors import InputError
from ergoflow.job.identity import differences
from ergoflow.store.layout import lay_out
from ergoflow.store.legs import start_alike
from ergoflow.store.output import Output, without_side_files
from ergoflow.store.reading import read_run_state
from ergoflow.store.resuming import keep_owners_attributes

PARTIAL = "--partial merges what there is"


def combine(paths: Sequence[Path], partial: bool, to_write: bool = False) -> RunState:
    """Only one shard at a time is in memory besides the total."""
    total: RunState | None = None
    seen: dict[int, Path] = {}
    for path in paths:
        run_state, _ = read_run_state(path)
        if total is not None:
            _check_fit(run_state, path, total, paths[0], partial)
        if run_state.shard.index in seen:
            raise InputError(
                path, f"shard {run_state.shard} is doubled: so is {seen[run_state.shard.index]}"
            )
        seen[run_state.shard.index] = path
        if not (run_state.finished or partial):
            raise InputError(
                path, f"shard {run_state.shard} is unfinished; continue it, or {PARTIAL}"
            )
        if total is None:
            total = run_state
        else:
            _absorb(total, run_state)
        if to_write:
            keep_owners_attributes(total, run_state, path)
    assert total is not None
    missing = [str(index) for index in range(total.shard.count) if index not in seen]
    if missing and not partial:
        listed = ", ".join(missing[:20]) + (", …" if len(missing) > 20 else "")
        raise InputError(paths[0], f"of {total.shard.count} shards, {listed} missing; {PARTIAL}")
    total.shard = Shard()
    total.partial_merge = not total.finished
    return total


def _check_fit(
    run_state: RunState, path: Path, total: RunState, first: Path, partial: bool
) -> None:
    for key, (ours, theirs) in differences(run_state.identity, total.identity).items():
        cause = f"it is of another job: {ours} here, but {theirs} in {first}"
        hint = "; to grow a run, run each shard again" if key in total.settings.lists else ""
        raise InputError(path, key, cause + hint)
    if not start_alike(run_state.starts, total.starts):
        raise InputError(path, "flow.initial", f"it goes on from another run than {first} does")
    if run_state.time_unit != total.time_unit:
        cause = f"it was begun with other steps than {first}, and so draws other noise for steps "
        raise InputError(path, "time.step", f"{cause}this long; start one of them afresh")
    if run_state.shard.count != total.shard.count:
        raise InputError(
            path,
            f"it is one of {run_state.shard.count} shards, but {first} is one of {total.shard.count}",
        )
    if run_state.settings.sample_counts != total.settings.sample_counts and not partial:
        cause = f"it differs from that of {first}; extend the smaller shards, or {PARTIAL}"
        raise InputError(path, "ensemble.samples", cause)


def _absorb(total: RunState, shard: RunState) -> None:
    ours, theirs = total.settings.sample_counts, shard.settings.sample_counts
    if ours != theirs:
        most = {level: max(ours.get(level, 0), theirs.get(level, 0)) for level in ours | theirs}
        for run_state in (total, shard):
            run_state.grow(total.settings.with_sample_counts(most), {})
    for name, statistics in shard.statistics.items():
        total.statistics[name].merge(statistics)
    for name, starts in shard.starts.items():
        known = total.starts.setdefault(name, starts)
        new = ~np.isin(starts.samples, known.samples)
        known.merge(Rows(starts.samples[new], starts.values[new]))
    # Each shard runs the twins, and one copy is enough.
    total.saved_blocks = {
        key: saved
        for key, saved in (total.saved_blocks | shard.saved_blocks).items()
        if saved.block.samples != (NOISE_FREE,)
        or not total.statistics[saved.block.cases[0]].noise_free
    }
    total.core_seconds += shard.core_seconds
    total.attempts += shard.attempts
    total.mesh_file = total.mesh_file or shard.mesh_file  # an old shard may lack these
    total.increments = shard.increments if total.increments is None else total.increments


def merge(paths: Sequence[Path], path: Path, partial: bool, overwrite: bool) -> RunState:
    if any(path.resolve() == shard.resolve() for shard in paths):
        raise InputError(path, "the output is also one of the shards; choose another")
    run_state = combine(without_side_files(paths), partial, to_write=True)
    # Blocks in files of their own stay with their shards.
    run_state.saved_blocks = {key: s for key, s in run_state.saved_blocks.items() if not s.file}
    with Output(path) as output:
        if path.exists() and not overwrite:
            _check_nothing_lost(run_state, path)
        output.write(lay_out(run_state, complete=run_state.finished))
    return run_state


def _check_nothing_lost(merged: RunState, path: Path) -> None:
    """An earlier merge of the same job may be replaced, if the shards have all that it holds."""
    way_out = "choose another output, or replace it with --overwrite"
    try:
        there, _ = read_run_state(path)
    except InputError as error:
        raise InputError(f"{error}; {way_out}") from None
    for key in differences(merged.identity, there.identity, merged.settings.lists):
        raise InputError(path, key, f"the file holds another job; {way_out}")
    if not start_alike(merged.starts, there.starts):
        raise InputError(path, "flow.initial", f"the file goes on from another run; {way_out}")
    if there.shard != Shard():
        raise InputError(path, f"the file holds shard {there.shard}; {way_out}")
    settled = {c.key: merged.statistics[c.name].settled_samples for c in merged.settings.cases}
    for case in there.settings.cases:
        if not np.isin(
            there.statistics[case.name].settled_samples, settled.get(case.key, [])
        ).all():
            raise InputError(path, f"the file holds samples that these shards lack; {way_out}")
    keep_owners_attributes(merged, there, path)
