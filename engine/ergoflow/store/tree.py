"""Labelled arrays in groups, and their way into and out of HDF5.

A checksum for each dataset and attribute, so that an edited or damaged one is named.

What a user adds to a file has no checksum.
"""

import functools
import json
import posixpath
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ergoflow.errors import InputError

# Readable by HDF5 1.10 and later; it has checksums on metadata and no 64 kB limit on attributes.
LIBVER = ("v110", "v110")
# The types of the attributes in HDF5's specification of dimension scales.
LABEL, SCALES = h5py.string_dtype("ascii"), h5py.vlen_dtype(h5py.ref_dtype)
USER = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)
DIMENSION_SCALES = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "DIMENSION_LABELS")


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
        """Through h5py's low level, which is several times as fast for a sweep's many datasets."""
        timeless = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        timeless.set_obj_track_times(False)

        @functools.cache
        def group(path: str) -> h5py.Group:
            parent, name = posixpath.split(path)
            return group(parent).create_group(name) if name else file

        created = {}
        for path, dataset in self.datasets.items():
            parent, name = posixpath.split(path)
            kind = h5py.h5t.py_create(np.dtype(dataset.dtype))
            space = h5py.h5s.create_simple(dataset.shape)
            new = h5py.h5d.create(group(parent).id, name.encode(), kind, space, dcpl=timeless)
            created[path] = h5py.Dataset(new)
        self._attach_scales(created)
        for path, attributes in self.attributes.items():
            (created[path] if path in created else group(path)).attrs.update(attributes)
        return created

    def _attach_scales(self, created: dict[str, h5py.Dataset]) -> None:
        """As HDF5's `attach_scale` would, whose time grows with the square of a scale's users."""
        references = {path: dataset.ref for path, dataset in created.items()}
        users = defaultdict(list)
        for path, dataset in self.datasets.items():
            _set(created[path], b"DIMENSION_LABELS", np.array(dataset.axes, dtype=LABEL))
            if dataset.axes == (posixpath.basename(path),):
                created[path].make_scale(dataset.axes[0])
                continue
            scales = np.empty(len(dataset.axes), dtype=SCALES)
            for k, axis in enumerate(dataset.axes):
                scale = str(self.scale_of(path, axis))
                scales[k] = np.array([references[scale]], dtype=h5py.ref_dtype)
                users[scale].append((references[path], k))
            _set(created[path], b"DIMENSION_LIST", scales)
        for scale, entries in users.items():
            _set(created[scale], b"REFERENCE_LIST", np.array(entries, dtype=USER))


def _set(dataset: h5py.Dataset, name: bytes, values: np.ndarray) -> None:
    """Give a dataset a new attribute."""
    kind = h5py.h5t.py_create(values.dtype, logical=True)
    space = h5py.h5s.create_simple(values.shape)
    h5py.h5a.create(dataset.id, name, kind, space).write(values)


@dataclass(eq=False)
class Tree:
    outline: Outline = field(default_factory=Outline)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def add(self, path: str, array: Any, *axes: str, **attributes: Any) -> None:
        """An axis that has no scale yet gets one beside the dataset, which counts from zero."""
        array = np.ascontiguousarray(array)
        if array.dtype.kind == "U":  # of fixed length, since parallel HDF5 writes no other text
            array = np.char.encode(array, "utf-8")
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
            dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, self.arrays[path])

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


TABLE = "/checkpoint/checksums"


@dataclass(eq=False)
class Contents:
    """A file in memory, by path."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)

    def raw(self, path: str) -> np.ndarray:
        """An array that is stored flat, in its own shape."""
        return self.arrays[path].reshape(self.attributes[path]["shape"])


def of_array(array: np.ndarray, start: int = 0) -> int:
    return zlib.crc32(np.ascontiguousarray(array).ravel().view(np.uint8).data, start)


def _of_attribute(value: Any) -> int:
    text = value if isinstance(value, str) else json.dumps(np.asarray(value).tolist())
    return zlib.crc32(text.encode())


def seal(tree: Tree) -> None:
    """Add the table of checksums, and its own as the attribute `checksum`."""
    table = {path: {"": of_array(array)} for path, array in tree.arrays.items()}
    for path, attributes in tree.outline.attributes.items():
        table.setdefault(path, {}).update({n: _of_attribute(v) for n, v in attributes.items()})
    text = np.frombuffer(zlib.compress(json.dumps(table).encode(), 1), dtype=np.uint8)
    tree.add(TABLE, text, "checksums")
    tree.annotate("/", checksum=of_array(text))


def mismatch(path: Path, what: str) -> InputError:
    return InputError(path, f"the file is damaged or edited: {what} does not match its checksum")


def read_sealed(file: h5py.File, path: Path) -> Contents:
    text, contents = file[TABLE][()], Contents()
    if of_array(text) != file.attrs["checksum"]:
        raise mismatch(path, TABLE)
    for place, checksums in json.loads(zlib.decompress(text)).items():
        # h5py's low level takes half the time for a sweep's many small datasets.
        member = h5py.h5o.open(file.id, place.encode())
        for name, checksum in checksums.items():
            if name:
                value = h5py.HLObject(member).attrs[name]
                contents.attributes.setdefault(place, {})[name] = value
                if _of_attribute(value) != checksum:
                    raise mismatch(path, f"the attribute {name} of {place}")
            else:
                array = contents.arrays[place] = np.empty(member.shape, member.dtype)
                member.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
                if of_array(array) != checksum:
                    raise mismatch(path, place)
    return contents
