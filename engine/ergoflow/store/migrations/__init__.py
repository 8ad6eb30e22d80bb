"""Upgrade files of older formats as they are read. Nothing else in the engine knows those formats.

The upgrade happens in memory, so reading never changes a file. It has two stages. The header, that
is the attributes of the root group, comes first and can be had alone. It holds the job, into which
each upgrade writes the defaults of its own release. The arrays come second.

format_1.py and format_2.py each supply what their format lacks against the next one.
wrong_equations.py recognises the old runs that can be read but must not be continued.
"""

from pathlib import Path
from typing import Any

import h5py

from ergoflow.store.migrations import format_1, format_2
from ergoflow.store.tree import ArrayTree, read_checked


def read_root(file: h5py.File, path: Path) -> dict[str, Any]:
    """Return the header as today's format has it. No checksum is checked."""
    root = dict(file.attrs)
    if root["format_version"] < 2:
        format_1.upgrade_header(root)
    if root["format_version"] < 3:
        mesh_file = file.get("/checkpoint/mesh_file")
        format_2.upgrade_header(root, b"" if mesh_file is None else bytes(mesh_file[()]), path)
    return root


def read_tree(file: h5py.File, path: Path) -> ArrayTree:
    """Return the whole file as today's format has it, after checking it against its checksums."""
    version = file.attrs["format_version"]
    tree = format_1.read_checked(file, path) if version < 2 else read_checked(file, path)
    tree.attributes["/"] = read_root(file, path)
    if version < 3:
        format_2.upgrade_arrays(tree, path)
    if version < 2:  # this comes last, since it reads the tree with today's parser
        format_1.upgrade_arrays(tree, path)
    return tree
