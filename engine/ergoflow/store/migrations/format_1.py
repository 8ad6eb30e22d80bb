"""Supply what format 1 lacks against format 2. Each dataset has kept its path and its meaning.

Format 1 differs in four ways:

- its job has no `time.scheme`, since there was only Crank–Nicolson;
- it has one checksum for the whole file, which skips the moments and fields. Those follow from the
  checkpoint's sums, so they are checked by computing them again;
- it does not store the time averages of the noise-free run;
- a block in progress holds every row of its series, and names its arrays after its cases.
"""

import json
import posixpath
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from ergoflow.ensemble.block import SavedBlock
from ergoflow.ensemble.quantities import SeriesRecorder, windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.reading import parse_settings
from ergoflow.store.layout import SAVED_BLOCKS, SUMS, lay_out, parse_run_state
from ergoflow.store.tree import ArrayTree, array_checksum, checksum_error

GROUPS_WITH_CHECKSUM = ("paths", "time_averages", "errors", "failures", "histograms")


def _has_checksum(path: str) -> bool:
    """Return whether the file's one checksum covers a dataset."""
    top, *below = path.strip("/").split("/")
    if top == "cases":
        return len(below) > 1 and below[1] in GROUPS_WITH_CHECKSUM
    return top in ("mesh", "checkpoint")


def read_checked(file: h5py.File, path: Path) -> ArrayTree:
    """Read the whole file, and refuse it if its checksum or its job's fingerprint is wrong."""
    tree, checksum, names = ArrayTree(), 0, list[str]()
    file.visit(names.append)
    for name in sorted(f"/{name}" for name in ["", *names]):
        member = file[name]
        if isinstance(member, h5py.Group):
            tree.attributes[name] = dict(member.attrs)
            continue
        tree.arrays[name] = member[()]
        if _has_checksum(name):
            checksum = array_checksum(tree.arrays[name], checksum)
        if name.startswith("/checkpoint/"):
            tree.attributes[name] = {"shape": member.attrs["shape"]}
    root = tree.attributes["/"]
    if checksum != root["checksum"]:
        raise checksum_error(path, "a dataset")
    if _fingerprint(root, path) != root["fingerprint"]:
        raise checksum_error(path, "the attribute job of /")
    return tree


def _fingerprint(root: dict[str, Any], path: Path) -> str:
    """Return the job's hash as format 1 took it: of fewer keys, with no list for κ or viscosity."""
    tables, digests = tomllib.loads(root["job"]), json.loads(root["file_digests"])
    known = tuple(f"{table}.{key}" for table, keys in tables.items() for key in keys)
    everything = identity(parse_settings(root["job"], path), digests)
    keys = {key: value for key, value in everything.items() if key.startswith(known)}
    return fingerprint(keys | {key: keys[key][0] for key in ("fluid.kappa", "fluid.viscosity")})


def upgrade_header(root: dict[str, Any]) -> None:
    """Add the scheme to the job, the noise's unit of time, and the list of attempts."""
    tables = tomllib.loads(root["job"])
    tables["time"]["scheme"] = "crank-nicolson"
    attempt = {"shard": root["shard"], "versions": json.loads(root["versions"])}
    root |= {"job": tomli_w.dumps(tables), "time_unit": 1.0, "sittings": json.dumps([attempt])}


def upgrade_arrays(tree: ArrayTree, path: Path) -> None:
    """Add the noise-free runs' time averages, and convert the blocks in progress."""
    for case in parse_settings(tree.attributes["/"]["job"], path).cases:
        if f"{SUMS}/{case.name}/twin_series" in tree.arrays:
            series = tree.unflattened(f"{SUMS}/{case.name}/twin_series")
            averages = [series[window].mean(axis=0) for window in windows(case).values()]
            tree.add_flat(f"{SUMS}/{case.name}/twin_averages", np.array(averages))
    run_state = parse_run_state(tree, path)
    _check_derived(tree, run_state, path)
    for key, saved in run_state.saved_blocks.items():
        for name in saved.state:
            del tree.arrays[f"{SAVED_BLOCKS}/{key}/{name}"]
        for name, array in _block_state(saved, run_state).items():
            tree.add_flat(f"{SAVED_BLOCKS}/{key}/{name}", array)


def _check_derived(tree: ArrayTree, run_state: RunState, path: Path) -> None:
    """Refuse the file if what has no checksum is not what follows from its raw sums."""
    derived = lay_out(replace(run_state, saved_blocks={}), complete=False)
    for group in (f"/cases/{case.name}" for case in run_state.settings.cases):
        for name, value in derived.attributes[group].items():
            if tree.attributes[group].get(name, value) != value:
                raise checksum_error(path, f"the attribute {name} of {group}")
    for name, array in derived.arrays.items():
        if name.startswith("/cases/") and not _has_checksum(name):
            stored = tree.arrays[name]
            if stored.shape != array.shape or not np.allclose(stored, array, 1e-9, 0, True):
                raise checksum_error(path, name)


def _block_state(saved: SavedBlock, run_state: RunState) -> dict[str, np.ndarray]:
    """Return a saved block's arrays as they are kept today, by recording its rows again."""
    state, lanes = dict[str, np.ndarray](), len(saved.block.samples)
    for k, case in enumerate(map(run_state.settings.case, saved.block.cases)):
        arrays = {
            posixpath.basename(name): array[..., :lanes]
            for name, array in saved.state.items()
            if posixpath.dirname(name) == case.name
        }
        rows, declared = arrays.pop("series"), run_state.declared(case)
        if probes := declared.stored.get("probe_velocity"):
            # The probes' values at m had no columns. Under Crank–Nicolson they are the means.
            ends = rows[:, probes.columns]
            midpoints = np.concatenate([(ends[:-1] + ends[1:]) / 2, 0 * ends[:1]])
            column = declared.measured["probe_velocity at m"].column
            rows = np.concatenate([rows[:, :column], midpoints, rows[:, column:]], axis=1)
        series = SeriesRecorder(case, declared, lanes)
        for row in rows[:-1]:
            series.row[:] = row
            series.advance()
        series.row[:] = rows[-1]
        state |= {f"{k}/{name}": array for name, array in (arrays | series.filled()).items()}
    return state
