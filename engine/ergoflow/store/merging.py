"""Merge the shards of a run into what one run would have given."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.identity import difference
from ergoflow.sampling.block import TWIN, Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.store.layout import lay_out
from ergoflow.store.output import Output, without_side_files
from ergoflow.store.reading import read_ledger

PARTIAL = "--partial merges what there is"


def combine(paths: Sequence[Path], partial: bool) -> Ledger:
    """Only one shard at a time is in memory besides the total."""
    total: Ledger | None = None
    seen: dict[int, Path] = {}
    for path in paths:
        ledger, _ = read_ledger(path)
        if total is not None:
            _check_fit(ledger, path, total, paths[0], partial)
        if ledger.shard.index in seen:
            raise InputError(
                path, f"shard {ledger.shard} is doubled: so is {seen[ledger.shard.index]}"
            )
        seen[ledger.shard.index] = path
        if not (ledger.finished or partial):
            raise InputError(path, f"shard {ledger.shard} is unfinished; continue it, or {PARTIAL}")
        if total is None:
            total = ledger
        else:
            _absorb(total, ledger)
    assert total is not None
    missing = [str(index) for index in range(total.shard.count) if index not in seen]
    if missing and not partial:
        listed = ", ".join(missing[:20]) + (", …" if len(missing) > 20 else "")
        raise InputError(paths[0], f"of {total.shard.count} shards, {listed} missing; {PARTIAL}")
    total.shard = Shard()
    total.partial_merge = not total.finished
    return total


def _check_fit(ledger: Ledger, path: Path, total: Ledger, first: Path, partial: bool) -> None:
    if changed := difference(ledger.identity, total.identity):
        key, ours, theirs = changed
        raise InputError(path, key, f"it is of another job: {ours} here, but {theirs} in {first}")
    if ledger.shard.count != total.shard.count:
        raise InputError(
            path,
            f"it is one of {ledger.shard.count} shards, but {first} is one of {total.shard.count}",
        )
    if ledger.settings.levels != total.settings.levels and not partial:
        cause = f"it differs from that of {first}; extend the smaller shards, or {PARTIAL}"
        raise InputError(path, "ensemble.samples", cause)


def _absorb(total: Ledger, shard: Ledger) -> None:
    for name, tally in shard.tallies.items():
        total.tallies[name].merge(tally)
    # Each shard runs the twins, and one copy is enough.
    total.flights = {
        key: flight
        for key, flight in (total.flights | shard.flights).items()
        if flight.block.samples != (TWIN,) or not total.tallies[flight.block.cases[0]].twin
    }
    total.core_seconds += shard.core_seconds
    if shard.settings.levels != total.settings.levels:
        steps, ours = zip(*total.settings.levels, strict=True)
        most = np.maximum(ours, [samples for _, samples in shard.settings.levels]).tolist()
        tables = total.settings.model_dump(exclude_none=True)
        tables["time"]["step"], tables["ensemble"]["samples"] = list(steps), most
        total.settings = total.settings.model_validate(tables)


def merge(paths: Sequence[Path], path: Path, partial: bool, overwrite: bool) -> Ledger:
    if any(path.resolve() == shard.resolve() for shard in paths):
        raise InputError(path, "the output is also one of the shards; choose another")
    ledger = combine(without_side_files(paths), partial)
    with Output(path) as output:
        if path.exists() and not overwrite:
            _check_nothing_lost(ledger, path)
        output.write(lay_out(ledger, complete=ledger.finished))
    return ledger


def _check_nothing_lost(merged: Ledger, path: Path) -> None:
    """An earlier merge of the same job may be replaced, unless it has been extended since."""
    way_out = "choose another output, or replace it with --overwrite"
    try:
        there, _ = read_ledger(path)
    except InputError as error:
        raise InputError(f"{error}; {way_out}") from None
    if changed := difference(merged.identity, there.identity):
        raise InputError(path, changed[0], f"the file holds another job; {way_out}")
    if there.shard != Shard():
        raise InputError(path, f"the file holds shard {there.shard}; {way_out}")
    for name, tally in there.tallies.items():
        if not np.isin(tally.settled_samples, merged.tallies[name].settled_samples).all():
            raise InputError(path, f"the file holds samples that these shards lack; {way_out}")
