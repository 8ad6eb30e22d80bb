"""A results file as a tree of xarray datasets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from ergoflow.store.reading import open_file

# What HDF5 keeps its dimension scales in.
PLUMBING = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "DIMENSION_LABELS")
FLAGS = ("complete", "partial_merge", "twin_failed", "logarithmic")  # stored as 0 or 1


def _attributes(member: h5py.HLObject) -> dict[str, Any]:
    values = {name: member.attrs[name] for name in member.attrs if name not in PLUMBING}
    values |= {name: bool(values[name]) for name in FLAGS if name in values}
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()}


def _values(dataset: h5py.Dataset) -> np.ndarray:
    return np.char.decode(dataset[()], "utf-8") if dataset.dtype.kind == "S" else dataset[()]


def _groups(group: h5py.Group) -> Iterator[tuple[str, xr.Dataset]]:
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
    with open_file(path) as file:
        tree = xr.DataTree.from_dict(dict(_groups(file)))
    tree.encoding["source"] = str(path.absolute())
    return tree
