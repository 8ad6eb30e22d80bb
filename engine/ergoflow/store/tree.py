"""Labelled arrays in groups, and their way into and out of HDF5."""

import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

# Readable by HDF5 1.10 and later; it has checksums on metadata and no 64 kB limit on attributes.
LIBVER = ("v110", "v110")


@dataclass(frozen=True, eq=False)
class Dataset:
    shape: tuple[int, ...]
    dtype: str
    axes: tuple[str, ...]


@dataclass(eq=False)
class Outline:
    """A file without its numbers. Every rank of a collective write must create the same one."""

    datasets: dict[str, Dataset] = field(default_factory=dict)
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)

    def scale_of(self, path: str, axis: str) -> str | None:
        """An axis's scale is the dataset of its name in the nearest group above."""
        while path != "/":
            path = posixpath.dirname(path)
            if (scale := posixpath.join(path, axis)) in self.datasets:
                return scale
        return None

    def create(self, file: h5py.File) -> dict[str, h5py.Dataset]:
        created = {
            path: file.create_dataset(path, dataset.shape, dataset.dtype, track_times=False)
            for path, dataset in self.datasets.items()
        }
        for path, dataset in self.datasets.items():
            if dataset.axes == (posixpath.basename(path),):
                created[path].make_scale(dataset.axes[0])
        for path, dataset in self.datasets.items():
            for k, axis in enumerate(dataset.axes):
                created[path].dims[k].label = axis
                if (scale := self.scale_of(path, axis)) != path:
                    h5py.h5ds.attach_scale(created[path].id, created[str(scale)].id, k)
        for path, attributes in self.attributes.items():
            owner = created[path] if path in created else file.require_group(path)
            owner.attrs.update(attributes)
        return created


@dataclass(eq=False)
class Tree:
    outline: Outline = field(default_factory=Outline)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, path: str, array: Any, *axes: str, **attributes: Any) -> None:
        """An axis that has no scale yet gets one beside the dataset, which counts from zero."""
        array = np.ascontiguousarray(array)
        self.arrays[path] = array
        self.outline.datasets[path] = Dataset(array.shape, array.dtype.str, axes)
        self.annotate(path, **attributes)
        for axis, length in zip(axes, array.shape, strict=True):
            if self.outline.scale_of(path, axis) is None:
                self.add(posixpath.join(posixpath.dirname(path), axis), np.arange(length), axis)

    def label(self, group: str, axis: str, labels: Any) -> None:
        """Give an axis its scale in a group, unless it has one there or above."""
        if self.outline.scale_of(f"{group}/{axis}", axis) is None:
            self.add(f"{group}/{axis}", labels, axis)

    def annotate(self, path: str, **attributes: Any) -> None:
        if attributes:
            self.outline.attributes.setdefault(path, {}).update(attributes)

    def write(self, file: h5py.File) -> None:
        for path, dataset in self.outline.create(file).items():
            if dataset.size:
                dataset.write_direct(self.arrays[path])

    @property
    def size(self) -> int:
        """An upper bound on the bytes of the file."""
        text = sum(
            len(str(value))
            for group in self.outline.attributes.values()
            for value in group.values()
        )
        return sum(array.nbytes + 8192 for array in self.arrays.values()) + 4 * text + 65536


def datasets(group: h5py.Group) -> Iterator[h5py.Dataset]:
    for member in group.values():
        if isinstance(member, h5py.Group):
            yield from datasets(member)
        else:
            yield member
