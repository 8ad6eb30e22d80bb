"""A later leg takes each sample on from where an earlier run ended."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.case import Case
from ergoflow.job.identity import difference, fingerprint, identity
from ergoflow.job.job import Job
from ergoflow.job.reading import parse_settings
from ergoflow.job.schema import Settings
from ergoflow.observers.states import KEPT
from ergoflow.sampling.block import TWIN, Shard
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.rows import Rows
from ergoflow.store.reading import open_file, read_ledger

KEY = "flow.initial"
# Without these, an earlier state is no state of this flow, or the path is another.
SAME = ("mesh.", "boundary.", "ensemble.seed")
NOISE = ("flow.noise", "flow.kraichnan", "flow.additive_noise", "flow.multiplicative_noise")
WARNED = ("fluid.law", "fluid.convection", "flow.force", *NOISE, "time.scheme")


def _path(job: Job) -> Path:
    assert job.settings.flow.earlier
    return job.named_file(job.settings.flow.earlier.results)


def _digest(job: Job, earlier: Settings, file_digests: Mapping[str, str]) -> str:
    """Of the earlier run. It leaves out the lists that both legs have, so that these can grow."""
    keys, lists = identity(earlier, file_digests), job.settings.lists
    return fingerprint({key: value for key, value in keys.items() if key not in lists})


def _predecessors(job: Job, earlier: Settings, path: Path) -> dict[str, Case]:
    """For each of the job's cases, the earlier one with its values and its step."""
    shared = [name for name in earlier.cases[0].values if name in job.settings.cases[0].values]
    if dropped := [name for name in earlier.swept if name not in shared]:
        raise job.error(f"parameters.{dropped[0]}", f"{path} sweeps it; give it a value here too")
    known = {(*map(c.values.get, shared), c.steps): c for c in earlier.cases}
    found = {}
    for case in job.settings.cases:
        before = known.get((*map(case.values.get, shared), round(earlier.time.end / case.step)))
        if before is None or not math.isclose(before.step, case.step, rel_tol=1e-11):
            cause = f"{path} has no case with the values and the step of {case.name}"
            raise job.error(KEY, f"{cause}; add them to that run first")
        if before.samples < case.samples:
            cause = f"{case.samples} are more than the {before.samples} of {before.name} in {path}"
            raise job.error("ensemble.samples", f"{cause}; extend that run first")
        found[case.name] = before
    return found


def as_later_leg(job: Job) -> Job:
    """The job with the time at which it starts. Every rank does this, so it reads no numbers."""
    path, leg = _path(job), job.settings.flow.earlier
    assert leg
    try:
        with open_file(path) as file:
            earlier = parse_settings(file.attrs["job"], path)
            digests = json.loads(file.attrs["file_digests"])
            is_whole = file.attrs["complete"] and file.attrs["shard"] == str(Shard())
    except InputError as error:
        raise job.error(KEY, str(error)) from None
    if not earlier.ensemble.keep_states:
        raise job.error(KEY, f"{path} has no states; run its job with ensemble.keep_states = true")
    if not is_whole:
        raise job.error(KEY, f"{path} is unfinished or a shard; finish it, and merge its shards")
    start = earlier.time.end
    if leg.time not in (None, start):
        raise job.error(f"{KEY}.time", f"{path} ends at {start:g}; leave this key out")
    if job.settings.time.end <= start * (1 + 1e-11):
        raise job.error(
            "time.end", f"it counts from time 0, so it must lie after {start:g}, where {path} ends"
        )

    both = identity(job.resolved, job.file_digests), identity(earlier, digests)
    for prefixes in (SAME, WARNED):
        ours, theirs = (
            {k: v for k, v in keys.items() if k.startswith(prefixes) and k not in earlier.lists}
            for keys in both
        )
        if changed := difference(ours, theirs):
            key, cause = changed[0], f"it is {changed[1]} here, but {changed[2]} in {path}"
            if prefixes is SAME:
                raise job.error(key, f"{cause}; a later leg must keep it")
            job.warnings.append(f"{key}: {cause}; it changes at time {start:g}")
    if any(time <= start for time in job.settings.observe.snapshots):
        job.warnings.append(f"observe.snapshots: those up to {start:g} belong to the earlier leg")
    _predecessors(job, earlier, path)
    settings = job.settings.with_values({KEY: {"results": leg.results, "time": start}})
    return Job(job.path, settings, job.warnings, _digest(job, earlier, digests))


def take_starts(job: Job, ledger: Ledger) -> None:
    """Give a later leg's ledger the last state of each of its samples, and of the twins."""
    if not job.settings.flow.earlier:
        return
    path = _path(job)
    earlier, complete = read_ledger(path)
    if not complete or _digest(job, earlier.settings, earlier.file_digests) != job.earlier_digest:
        raise job.error(KEY, f"{path} has changed since the job was loaded")
    ledger.time_unit = earlier.time_unit
    for name, before in _predecessors(job, earlier.settings, path).items():
        tally = earlier.tallies[before.name]
        share = ledger.shard.share(job.settings.case(name).samples)
        states = [rows for kept in KEPT if isinstance(rows := tally.outputs[kept], Rows)]
        ours = np.isin(states[0].samples, share)
        samples, values = states[0].samples[ours], np.stack([s.values[ours] for s in states], 1)
        if tally.twin and not tally.twin.failed:
            twin = np.array([[tally.twin.outputs[kept] for kept in KEPT]])
            samples, values = np.append(TWIN, samples), np.concatenate([twin, values])
        ledger.starts[name] = Rows(
            samples, values.reshape(*values.shape[:2], math.prod(values.shape[2:]))
        )
