"""Upgrade format 1 to format 2. Each dataset has kept its path and its meaning."""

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
from ergoflow.ensemble.quantities import Series, windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.job.identity import fingerprint, identity
from ergoflow.job.reading import parse_settings
from ergoflow.observers.probes import AT_MIDPOINT
from ergoflow.store.layout import lay_out, parse_run_state
from ergoflow.store.tree import Contents, datasets, mismatch, of_array

CHECKED = ("paths", "time_averages", "errors", "failures", "histograms")


def _has_checksum(path: str) -> bool:
    parts = path.split("/")
    if parts[1] == "cases":
        return parts[3:] != [] and parts[3] in CHECKED
    return parts[1] in ("mesh", "checkpoint")


def read(file: h5py.File, path: Path) -> Contents:
    contents, checksum = Contents(), 0
    groups = {"/"}
    for dataset in sorted(datasets(file), key=lambda dataset: dataset.name):
        name, array = dataset.name, dataset[()]
        contents.arrays[name] = array
        if _has_checksum(name):
            checksum = of_array(array, checksum)
        if name.startswith("/checkpoint/"):
            contents.attributes[name] = {"shape": dataset.attrs["shape"]}
        groups.add(posixpath.dirname(name))
    groups.update(group.name for group in file["checkpoint"].get("flights", {}).values())
    contents.attributes |= {group: dict(file[group].attrs) for group in sorted(groups)}
    root = contents.attributes["/"]
    if checksum != root["checksum"]:
        raise mismatch(path, "a dataset")
    if _fingerprint(root, path) != root["fingerprint"]:
        raise mismatch(path, "the attribute job of /")
    return contents


def _fingerprint(root: dict[str, Any], path: Path) -> str:
    """The hash of the job, which had fewer keys, and a lone number for κ and the viscosity."""
    tables, digests = tomllib.loads(root["job"]), json.loads(root["file_digests"])
    known = tuple(f"{table}.{key}" for table, keys in tables.items() for key in keys)
    everything = identity(parse_settings(root["job"], path), digests)
    keys = {key: value for key, value in everything.items() if key.startswith(known)}
    return fingerprint(keys | {key: keys[key][0] for key in ("fluid.kappa", "fluid.viscosity")})


def upgrade_header(root: dict[str, Any]) -> None:
    tables = tomllib.loads(root["job"])
    tables["time"]["scheme"] = "crank-nicolson"
    attempt = {"shard": root["shard"], "versions": json.loads(root["versions"])}
    root |= {"job": tomli_w.dumps(tables), "time_unit": 1.0, "sittings": json.dumps([attempt])}


def upgrade(contents: Contents, path: Path) -> None:
    """Add what format 1 derived anew at each reading. The header is upgraded already."""
    for case in parse_settings(contents.attributes["/"]["job"], path).cases:
        noise_free = f"/checkpoint/accumulators/{case.name}/twin"
        if f"{noise_free}_series" in contents.arrays:
            series = contents.raw(f"{noise_free}_series")
            averages = [series[n].mean(axis=0) for n in windows(case).values()]
            _put(contents, f"{noise_free}_averages", np.array(averages))
    run_state = parse_run_state(contents, path)
    _check_derived(contents, run_state, path)
    for key, saved in run_state.saved_blocks.items():
        for name in saved.state:
            del contents.arrays[f"/checkpoint/flights/{key}/{name}"]
        for name, array in _block_state(saved, run_state).items():
            _put(contents, f"/checkpoint/flights/{key}/{name}", array)


def _put(contents: Contents, path: str, array: np.ndarray) -> None:
    contents.arrays[path], contents.attributes[path] = array, {"shape": array.shape}


def _check_derived(contents: Contents, run_state: RunState, path: Path) -> None:
    """The checksum left out all that follows from the sums, so that is computed again."""
    tree = lay_out(replace(run_state, saved_blocks={}), complete=False)
    for group in (f"/cases/{case.name}" for case in run_state.settings.cases):
        for name, value in tree.outline.attributes[group].items():
            if contents.attributes[group].get(name, value) != value:
                raise mismatch(path, f"the attribute {name} of {group}")
    for name, array in tree.arrays.items():
        if name.startswith("/cases/") and not _has_checksum(name):
            stored = contents.arrays[name]
            if stored.shape != array.shape or not np.allclose(stored, array, 1e-9, 0, True):
                raise mismatch(path, name)


def _block_state(saved: SavedBlock, run_state: RunState) -> dict[str, np.ndarray]:
    """A block in flight had its whole series, and named its arrays after its cases."""
    state, lanes = dict[str, np.ndarray](), len(saved.block.samples)
    for k, case in enumerate(map(run_state.settings.case, saved.block.cases)):
        arrays = {
            posixpath.basename(name): array[..., :lanes]
            for name, array in saved.state.items()
            if posixpath.dirname(name) == case.name
        }
        rows, declared = arrays.pop("series"), run_state.declared(case)
        if probes := declared.named.get("probe_velocity"):
            ends = rows[:, probes.columns]
            midpoints = np.concatenate([(ends[:-1] + ends[1:]) / 2, 0 * ends[:1]])
            column = declared.measured[AT_MIDPOINT].column
            rows = np.concatenate([rows[:, :column], midpoints, rows[:, column:]], axis=1)
        series = Series(case, declared, lanes)
        for row in rows[:-1]:
            series.row[:] = row
            series.advance()
        series.row[:] = rows[-1]
        state |= {f"{k}/{name}": array for name, array in (arrays | series.filled()).items()}
    return state
