"""Open a results file or a checkpoint, and read it into a run's state.

Every reader goes through `open_file`, so a file that is missing, foreign, truncated or damaged gets
one plain message. A file of an older format is upgraded on the way, by migrations/.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ergoflow.ensemble.block import Shard
from ergoflow.ensemble.run_state import RunState
from ergoflow.errors import InputError
from ergoflow.job.reading import parse_settings
from ergoflow.job.rounds import Rounds
from ergoflow.job.schema import Case, Settings
from ergoflow.store.layout import FORMAT_VERSION, SUMS, parse_rounds, parse_run_state
from ergoflow.store.migrations import read_root, read_tree


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    """Open a results file. Any fault that is met while it is open becomes an InputError."""
    try:
        with path.open("rb") as raw:
            if (signature := raw.read(8)) != b"\x89HDF\r\n\x1a\n":
                kind = "no HDF5 file" if signature else "empty"
                raise InputError(path, f"this is not a results file of ergoflow: it is {kind}")
            # A run replaces its file and never writes into it, so a reader needs no lock. HDF5 gets
            # the stream, since by name it would refuse a file that the user's code has open.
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


class Header(NamedTuple):
    """The header is what a results file says of its run, without any of its arrays."""

    settings: Settings
    file_digests: dict[str, str]
    shard: Shard
    complete: bool
    rounds: Rounds | None
    time_unit: float  # of the noise


def read_header(path: Path) -> Header:
    """Read a file's header, which is quick however large the file is."""
    with open_file(path) as file:
        root = read_root(file, path)
        settings, digests = parse_settings(root["job"], path), json.loads(root["file_digests"])
        shard, complete = Shard.parse(root["shard"], path), bool(root["complete"])
        return Header(settings, digests, shard, complete, parse_rounds(root), root["time_unit"])


def samples_without_states(path: Path, case: Case) -> np.ndarray:
    """Return a case's counted samples whose last states the file lacks, without reading any."""
    with open_file(path) as file:
        counted = file[f"/cases/{case.name}/time_averages/sample"][()]
        held = file.get(f"{SUMS}/{case.name}/last_samples")
        return counted if held is None else np.setdiff1d(counted, held[()].reshape(2, -1)[0])


def read_run_state(path: Path) -> tuple[RunState, bool]:
    """Read and check a whole file. Return the run's state, and whether it is marked complete."""
    with open_file(path) as file:
        tree = read_tree(file, path)
        return parse_run_state(tree, path), bool(tree.attributes["/"]["complete"])
