"""A checksum for each dataset and attribute, so that an edited or damaged one is named.

What a user adds to a file has no checksum.
"""

import json
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ergoflow.errors import InputError
from ergoflow.store.tree import Tree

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
