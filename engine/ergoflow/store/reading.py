"""Open a results file or checkpoint of any released format, and read it as one of today's."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.identity import identity
from ergoflow.job.reading import parse_settings
from ergoflow.job.schema import Settings
from ergoflow.store.layout import FORMAT_VERSION, parse_run_state
from ergoflow.store.migrations import read_contents, read_root


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """A results file of a known format. A fault met while reading it becomes an InputError."""
    try:
        with path.open("rb") as raw:
            if (signature := raw.read(8)) != b"\x89HDF\r\n\x1a\n":
                kind = "no HDF5 file" if signature else "empty"
                raise InputError(path, f"this is not a results file of ergoflow: it is {kind}")
            # A run replaces its file and never writes into it, so a reader needs no lock. By its
            # name, HDF5 would refuse a file that this process has open with one.
            with h5py.File(raw, "r") as file:
                if str(file.attrs.get("format")) != "ergoflow results":
                    cause = "this is an HDF5 file, but not a results file of ergoflow"
                    raise InputError(path, cause)
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    raise InputError(path, f"its format, {version}, needs a newer ergoflow")
                yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise InputError(path, f"cannot read it: {os.strerror(error.errno)}") from None
        fault = "truncated" if "truncated" in str(error) else "damaged"
        raise InputError(path, f"the file is {fault}; HDF5 says: {error!s:.200}") from None


@dataclass(frozen=True)
class Header:
    """What a results file says of its run. It is quick to read, since it has no arrays."""

    settings: Settings
    file_digests: dict[str, str]
    shard: Shard
    complete: bool

    @property
    def identity(self) -> dict[str, Any]:
        return identity(self.settings, self.file_digests)


def read_header(path: Path) -> Header:
    with open_file(path) as file:
        root = read_root(file, path)
        settings, digests = parse_settings(root["job"], path), json.loads(root["file_digests"])
        return Header(settings, digests, Shard.parse(root["shard"], path), bool(root["complete"]))


def read_run_state(path: Path) -> tuple[RunState, bool]:
    """A run's state, and whether the file is marked complete."""
    with open_file(path) as file:
        contents = read_contents(file, path)
        return parse_run_state(contents, path), bool(contents.attributes["/"]["complete"])
