"""Read format 1 as if it were today's. Each of its datasets has kept its path and its meaning."""

import json
import posixpath
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from ergoflow.job.identity import fingerprint
from ergoflow.job.reading import parse_settings
from ergoflow.observers.probes import AT_MIDPOINT
from ergoflow.sampling.block import SavedBlock
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.quantities import windows
from ergoflow.sampling.series import Series
from ergoflow.store.checksums import Contents, mismatch, of_array
from ergoflow.store.layout import lay_out
from ergoflow.store.tree import datasets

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

    sitting = {"shard": root["shard"], "versions": json.loads(root["versions"])}
    root |= {"time_unit": 1.0, "sittings": json.dumps([sitting])}
    for case in parse_settings(root["job"], path).cases:
        twin = f"/checkpoint/accumulators/{case.name}/twin"
        if f"{twin}_series" in contents.arrays:
            series = contents.raw(f"{twin}_series")
            averages = np.array([series[n].mean(axis=0) for n in windows(case).values()])
            contents.arrays[f"{twin}_averages"] = averages
            contents.attributes[f"{twin}_averages"] = {"shape": averages.shape}
    return contents


def check_derived(contents: Contents, ledger: Ledger, path: Path) -> None:
    """The checksum left out the job, and all that follows from the sums. So they are redone."""
    if fingerprint(ledger.identity) != contents.attributes["/"]["fingerprint"]:
        raise mismatch(path, "the attribute job of /")
    tree = lay_out(replace(ledger, saved_blocks={}), complete=False)
    for group in (f"/cases/{case.name}" for case in ledger.settings.cases):
        for name, value in tree.outline.attributes[group].items():
            if contents.attributes[group].get(name, value) != value:
                raise mismatch(path, f"the attribute {name} of {group}")
    for name, array in tree.arrays.items():
        if name.startswith("/cases/") and not _has_checksum(name):
            stored = contents.arrays[name]
            if stored.shape != array.shape or not np.allclose(stored, array, 1e-9, 0, True):
                raise mismatch(path, name)


def upgraded(saved: SavedBlock, ledger: Ledger) -> SavedBlock:
    """A block in flight had its whole series, and named its arrays after its cases."""
    state, lanes = dict[str, np.ndarray](), len(saved.block.samples)
    for k, case in enumerate(map(ledger.settings.case, saved.block.cases)):
        arrays = {
            posixpath.basename(name): array[..., :lanes]
            for name, array in saved.state.items()
            if posixpath.dirname(name) == case.name
        }
        rows, declared = arrays.pop("series"), ledger.declared(case)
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
    return replace(saved, state=state)
