"""Upgrade files of older formats as they are read. Nothing else in the engine knows those formats.

Each module turns one format into the next, so a file of format 1 passes through all of them.

Read a file's attributes and arrays, and pass them through the upgrades that they need.
"""

from pathlib import Path
from typing import Any

import h5py

from ergoflow.store.migrations import format_1, format_2
from ergoflow.store.tree import Contents, read_sealed


def _upgrade_header(root: dict[str, Any], file: h5py.File, path: Path) -> dict[str, Any]:
    if root["format_version"] < 2:
        format_1.upgrade_header(root)
    if root["format_version"] < 3:
        mesh_file = file.get("/checkpoint/mesh_file")
        format_2.upgrade_header(root, b"" if mesh_file is None else bytes(mesh_file[()]), path)
    return root


def read_root(file: h5py.File, path: Path) -> dict[str, Any]:
    """The attributes of the root group, as today's format has them. No checksum is checked."""
    return _upgrade_header(dict(file.attrs), file, path)


def read_contents(file: h5py.File, path: Path) -> Contents:
    """The whole file, checked against its checksums, as today's format has it."""
    version = file.attrs["format_version"]
    contents = format_1.read(file, path) if version < 2 else read_sealed(file, path)
    _upgrade_header(contents.attributes["/"], file, path)
    if version < 3:
        format_2.upgrade(contents, path)
    if version < 2:
        format_1.upgrade(contents, path)
    return contents
