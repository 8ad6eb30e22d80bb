"""A file's contents in memory, and their way into and out of HDF5.

An `ArrayTree` holds arrays and attributes by their paths. Each axis of an array has a name, and
labels in a dataset of that name, which HDF5 calls a dimension scale. With those, xarray and netCDF
readers open the file as it is.

Every dataset and attribute that ergoflow writes has a checksum, so that one which is damaged or
edited can be named. What a user adds to a file has none, and is not read here.
"""

import functools
import json
import posixpath
import zlib
from collections import defaultdict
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
REFERENCE = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)
# Their names.
DIMENSION_SCALES = ("CLASS", "NAME", "REFERENCE_LIST", "DIMENSION_LIST", "DIMENSION_LABELS")
CHECKSUMS = "/checkpoint/checksums"


@dataclass(frozen=True, eq=False)
class DatasetShape:
    """All that it takes to create a dataset, without its numbers."""

    shape: tuple[int, ...]
    dtype: str
    axes: tuple[str, ...]


@dataclass(eq=False)
class ArrayTree:
    """The arrays and attributes of a file, by their absolute paths.

    A tree that was read from a file has no axes, so it is parsed but never written.
    """

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    datasets: dict[str, DatasetShape] = field(default_factory=dict)

    def add(self, path: str, array: Any, *axes: str, **attributes: Any) -> None:
        """Add an array. An axis that has no scale yet gets one beside it, which counts from 0."""
        array = np.ascontiguousarray(array)
        if array.dtype.kind == "U":  # of fixed length, since parallel HDF5 writes no other text
            array = np.char.encode(array, "utf-8")
        self.arrays[path] = array
        self.datasets[path] = DatasetShape(array.shape, array.dtype.str, axes)
        self.annotate(path, **attributes)
        for axis, length in zip(axes, array.shape, strict=True):
            if self.scale_of(path, axis) is None:
                self.add(posixpath.join(posixpath.dirname(path), axis), np.arange(length), axis)

    def add_flat(self, path: str, array: np.ndarray) -> None:
        """Add an array that only ergoflow reads. Stored flat, it needs no names for its axes."""
        self.add(path, array.ravel(), posixpath.basename(path), shape=array.shape)

    def unflattened(self, path: str) -> np.ndarray:
        """Return an array of `add_flat` in its own shape."""
        return self.arrays[path].reshape(self.attributes[path]["shape"])

    def label(self, group: str, axis: str, labels: Any) -> None:
        """Give an axis its scale in a group, unless it has one there or above."""
        if self.scale_of(f"{group}/{axis}", axis) is None:
            self.add(f"{group}/{axis}", labels, axis)

    def annotate(self, path: str, **attributes: Any) -> None:
        """Give attributes to a dataset or a group."""
        if attributes:
            self.attributes.setdefault(path, {}).update(attributes)

    def write(self, file: h5py.File) -> None:
        """Write the whole tree into an empty file, from one process."""
        for path, dataset in self.create(file).items():
            dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, self.arrays[path])

    @property
    def size(self) -> int:
        """An upper bound on the bytes of the file."""
        text = sum(len(str(v)) for group in self.attributes.values() for v in group.values())
        return sum(array.nbytes + 8192 for array in self.arrays.values()) + 4 * text + 65536

    def scale_of(self, path: str, axis: str) -> str | None:
        """Return the path of an axis's scale: the nearest dataset of its name above `path`."""
        while path != "/":
            path = posixpath.dirname(path)
            if (scale := posixpath.join(path, axis)) in self.datasets:
                return scale
        return None

    def create(self, file: h5py.File) -> dict[str, h5py.Dataset]:
        """Create the groups, the attributes and the empty datasets, and return the datasets.

        It needs no `arrays`, so each rank of a parallel write can call it on a tree without them.
        This uses h5py's low level, which is several times as fast for a sweep's many datasets.
        """
        without_times = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        without_times.set_obj_track_times(False)

        @functools.cache
        def group(path: str) -> h5py.Group:
            parent, name = posixpath.split(path)
            return group(parent).create_group(name) if name else file

        created = {}
        for path, dataset in self.datasets.items():
            parent, name = posixpath.split(path)
            kind = h5py.h5t.py_create(np.dtype(dataset.dtype))
            space = h5py.h5s.create_simple(dataset.shape)
            new = h5py.h5d.create(group(parent).id, name.encode(), kind, space, dcpl=without_times)
            created[path] = h5py.Dataset(new)
        self._attach_scales(created)
        for path, attributes in self.attributes.items():
            (created[path] if path in created else group(path)).attrs.update(attributes)
        return created

    def _attach_scales(self, created: dict[str, h5py.Dataset]) -> None:
        """Link each axis and its scale to each other, by the attributes that HDF5 specifies.

        HDF5's own `attach_scale` takes a time that grows with the square of a scale's users.
        """
        references = {path: dataset.ref for path, dataset in created.items()}
        users = defaultdict(list)
        for path, dataset in self.datasets.items():
            _set_attribute(created[path], b"DIMENSION_LABELS", np.array(dataset.axes, dtype=LABEL))
            if dataset.axes == (posixpath.basename(path),):
                created[path].make_scale(dataset.axes[0])
                continue
            scales = np.empty(len(dataset.axes), dtype=SCALES)
            for k, axis in enumerate(dataset.axes):
                scale = str(self.scale_of(path, axis))
                scales[k] = np.array([references[scale]], dtype=h5py.ref_dtype)
                users[scale].append((references[path], k))
            _set_attribute(created[path], b"DIMENSION_LIST", scales)
        for scale, entries in users.items():
            _set_attribute(created[scale], b"REFERENCE_LIST", np.array(entries, dtype=REFERENCE))


def _set_attribute(dataset: h5py.Dataset, name: bytes, values: np.ndarray) -> None:
    """Give a dataset a new attribute."""
    kind = h5py.h5t.py_create(values.dtype, logical=True)
    space = h5py.h5s.create_simple(values.shape)
    h5py.h5a.create(dataset.id, name, kind, space).write(values)


def array_checksum(array: np.ndarray, start: int = 0) -> int:
    """Return the CRC-32 of an array's bytes, going on from the checksum `start`."""
    return zlib.crc32(np.ascontiguousarray(array).ravel().view(np.uint8).data, start)


def _attribute_checksum(value: Any) -> int:
    """Return a checksum that is the same for a value as it is written and as it is read back."""
    text = value if isinstance(value, str) else json.dumps(np.asarray(value).tolist())
    return zlib.crc32(text.encode())


def add_checksums(tree: ArrayTree) -> None:
    """Add a table with every checksum, and the table's own as the root's attribute `checksum`.

    For each path it has the attributes' checksums by name, and the array's under the name "".
    """
    table = {path: {"": array_checksum(array)} for path, array in tree.arrays.items()}
    for path, attributes in tree.attributes.items():
        for name, value in attributes.items():
            table.setdefault(path, {})[name] = _attribute_checksum(value)
    text = np.frombuffer(zlib.compress(json.dumps(table).encode(), 1), dtype=np.uint8)
    tree.add(CHECKSUMS, text, "checksums")
    tree.annotate("/", checksum=array_checksum(text))


def checksum_error(path: Path, what: str) -> InputError:
    return InputError(path, f"the file is damaged or edited: {what} does not match its checksum")


def read_checked(file: h5py.File, path: Path) -> ArrayTree:
    """Read all that the table of checksums lists, and refuse the file if any of it has changed."""
    text, tree = file[CHECKSUMS][()], ArrayTree()
    if array_checksum(text) != file.attrs["checksum"]:
        raise checksum_error(path, CHECKSUMS)
    for place, checksums in json.loads(zlib.decompress(text)).items():
        # h5py's low level takes half the time for a sweep's many small datasets.
        member = h5py.h5o.open(file.id, place.encode())
        for name, checksum in checksums.items():
            if name:
                value = h5py.HLObject(member).attrs[name]
                tree.attributes.setdefault(place, {})[name] = value
                if _attribute_checksum(value) != checksum:
                    raise checksum_error(path, f"the attribute {name} of {place}")
            else:
                array = tree.arrays[place] = np.empty(member.shape, member.dtype)
                member.read(h5py.h5s.ALL, h5py.h5s.ALL, array)
                if array_checksum(array) != checksum:
                    raise checksum_error(path, place)
    return tree
