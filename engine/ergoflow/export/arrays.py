"""Give a results file as a tree of xarray datasets, or write it as netCDF4.

The file's groups and labelled axes are carried over as they are, so nothing here knows a quantity
by name. Only the group `checkpoint` is left out, which serves to continue the run.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from ergoflow.errors import InputError, writing
from ergoflow.store.reading import open_file
from ergoflow.store.tree import DIMENSION_SCALES

# These are stored as the integers 0 and 1. A parameter may be called "polygonal", but is a float.
FLAGS = ("complete", "partial_merge", "polygonal", "twin_failed", "logarithmic")


def _attributes(member: h5py.HLObject) -> dict[str, Any]:
    """Return the attributes of a group or dataset as Python's values, without HDF5's own."""
    values = {name: member.attrs[name] for name in member.attrs if name not in DIMENSION_SCALES}
    flags = [name for name in FLAGS if isinstance(values.get(name), np.integer)]
    values |= {name: bool(values[name]) for name in flags}
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}


def _values(dataset: h5py.Dataset) -> np.ndarray:
    return np.char.decode(dataset[()], "utf-8") if dataset.dtype.kind == "S" else dataset[()]


def _groups(group: h5py.Group) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield the path and the arrays of a group, and of each group below it."""
    variables = {
        name: xr.Variable(
            [axis.label for axis in member.dims], _values(member), _attributes(member)
        )
        for name, member in group.items()
        if isinstance(member, h5py.Dataset)
    }
    yield group.name, xr.Dataset(variables, attrs=_attributes(group))
    for member in group.values():
        if isinstance(member, h5py.Group) and member.name != "/checkpoint":
            yield from _groups(member)


def labelled(path: Path) -> xr.DataTree:
    """Read all of a file but its checkpoint into memory, with labelled axes."""
    with open_file(path) as file:
        tree = xr.DataTree.from_dict(dict(_groups(file)))
    tree.encoding["source"] = str(path.absolute())
    return tree


def _is_results(path: Path) -> bool:
    """Whether a file holds a run, and is not an earlier export, which is HDF5 too."""
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r", locking=False) as file:
        return "checkpoint" in file


def write_netcdf(source: Path, path: Path) -> None:
    """Export a results file. An earlier export is replaced only once the new one is whole."""
    tree = labelled(source)
    tree.attrs["format"] = "ergoflow export"
    del tree.attrs["checksum"]
    for node in tree.subtree:
        # netCDF has no booleans.
        node.attrs = {k: int(v) if isinstance(v, bool) else v for k, v in node.attrs.items()}
    temporary = path.with_name(path.name + ".tmp")
    with writing(path):
        if path.exists() and (not path.is_file() or _is_results(path)):
            raise InputError(path, "the export would replace results or a folder; choose another")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            # HDF5 can crash on a full disk, so ask for the space first, with plenty to spare.
            with temporary.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, 2 * source.stat().st_size)
            tree.to_netcdf(temporary, engine="netcdf4")
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
