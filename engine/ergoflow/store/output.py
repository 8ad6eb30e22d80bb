"""Write a results file so that the disk always holds a whole one, and only one run writes it.

A new file is written beside the old one, synced, and then renamed over it. So a kill or a full disk
at any moment leaves the last checkpoint as it was. A run may keep four things beside NAME.h5:

- NAME.h5.tmp, the next file while it is being written;
- NAME.h5.lock, which keeps a second run out;
- NAME.h5.blocks/, with the saved blocks that are too large to pass through the root rank;
- NAME.h5.until-END, the file as it was before the run was made longer.
"""

import fcntl
import filecmp
import io
import itertools
import os
import re
import secrets
import shutil
import socket
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from ergoflow.ensemble.block import SavedBlock
from ergoflow.errors import InputError, RunError
from ergoflow.store.tree import LIBVER, ArrayTree, array_checksum

TEMPORARY, LOCK, BLOCKS, UNTIL = ".tmp", ".lock", ".blocks", ".until-"
BLOCK_FILE = re.compile(r"block-[0-9a-f]{16}\.npz")


class ResultsWriter:
    """Writes one results file, again and again. As a context manager, it holds the file's lock.

    `locked` is false on a file system that has no locks. If another run takes the file's name all
    the same, this one leaves that file alone, saves itself under a new name and raises an error.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path.resolve()  # write through a link, and lock what it points to
        self._lock = self._target.with_name(self._target.name + LOCK)
        # The lock and the results are recognised as ours by their inodes. They stay open, so that
        # no other file can come to have those.
        self._descriptors: dict[Path, int] = {}
        self.locked = self._name_was_taken = False

    @property
    def temporary(self) -> Path:
        """Where the next file is written. It has one name, since a killed run leaves it behind."""
        return self._target.with_name(self._target.name + TEMPORARY)

    def __enter__(self) -> Self:
        try:
            if self._target.exists() and not self._target.is_file():
                raise OSError(0, "it is not a plain file")
            self._target.parent.mkdir(parents=True, exist_ok=True)
            if holder := self._acquire():
                raise InputError(self.path, f"another run is writing this file: {holder}")
            if self._target.exists():
                self._open(self._target, os.O_RDONLY)
        except OSError as error:
            self.__exit__()
            cause = f"cannot write the results there: {error.strerror}"
            raise InputError(self.path, cause) from None
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            if self._is_ours(self._lock):
                self._lock.unlink()
        for path in list(self._descriptors):
            self._close(path)

    def _open(self, path: Path, flags: int) -> int:
        self._close(path)
        self._descriptors[path] = os.open(path, flags, 0o666)
        return self._descriptors[path]

    def _close(self, path: Path) -> None:
        if path in self._descriptors:
            os.close(self._descriptors.pop(path))

    def _is_ours(self, path: Path) -> bool:
        """Return whether a path still leads to the file that we opened under it."""
        try:
            return os.path.samestat(path.stat(), os.fstat(self._descriptors[path]))
        except (KeyError, OSError):
            return False

    def _acquire(self) -> str | None:
        """Take the lock and return None, or else return the text that says who holds it."""
        # The last holder may remove the lock file between our opening it and our locking it.
        while not self._is_ours(self._lock):
            descriptor = self._open(self._lock, os.O_RDWR | os.O_CREAT)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                holder = os.read(descriptor, 300).decode(errors="replace").strip()
                self._close(self._lock)
                return holder or "it is only just starting"
            except OSError:  # file systems without locks each say so in their own way
                return None
        self.locked = True
        with suppress(OSError):  # a full disk is reported when the results are written
            os.truncate(self._lock, 0)
            self._lock.write_text(f"process {os.getpid()} on {socket.gethostname()}\n")
        return None

    def _claim(self) -> None:
        """Make the folder again if it was removed, and give way if another run has moved in."""
        self._target.parent.mkdir(parents=True, exist_ok=True)
        if self._name_was_taken:
            return
        locked_out = not self._is_ours(self._lock) and self._acquire()
        if locked_out or (self._target.exists() and not self._is_ours(self._target)):
            name = f"rescued-{secrets.token_hex(3)}-{self._target.name}"
            self._target, self._name_was_taken = self._target.with_name(name), True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Claim the name before a write, and turn a failure into a message, leaving no litter."""
        try:
            self._claim()
            yield
        except OSError as error:
            with suppress(OSError):
                self.temporary.unlink()
            kept = "; the last checkpoint is as it was" if self._target.exists() else ""
            raise RunError(f"{self.path}: cannot write: {error.strerror or error}{kept}") from None

    def write(self, tree: ArrayTree) -> None:
        """Write the file from one process. HDF5 builds it in memory, as a full disk crashes it."""
        image = io.BytesIO()
        with h5py.File(image, "w", libver=LIBVER) as file:
            tree.write(file)
        with self._writing():
            self.temporary.write_bytes(image.getbuffer())
            self._replace()

    def keep_copy(self, end: float) -> Path:
        """Give the file, whose run goes to `end`, a second name that later writes leave alone."""
        name = f"{self._target.name}{UNTIL}{end:.12g}"
        others = (f"{name}-{k}" for k in itertools.count(2))
        copies = map(self._target.with_name, itertools.chain([name], others))
        with self._writing():
            copy = next(c for c in copies if not c.exists() or filecmp.cmp(c, self._target))
            with suppress(OSError):  # it may be there already, or the file system has no links
                copy.hardlink_to(self._target)
            if not copy.exists():
                shutil.copyfile(self._target, self.temporary)
                _sync(self.temporary)
                self.temporary.replace(copy)
        return copy

    def check_space(self, tree: ArrayTree) -> None:
        """Check that the disk and the quota have room, since a parallel write can hang without."""
        with self._writing():
            with self.temporary.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, tree.size)
            self.temporary.unlink()

    def adopt(self, tree: ArrayTree) -> None:
        """Make the temporary file of a parallel write the results, if it reads back as the tree."""
        with self._writing():
            with h5py.File(self.temporary, "r", locking=False) as file:
                for path, array in tree.arrays.items():
                    # Checksums need no further copies of an array, which may be very large.
                    if array_checksum(file[path][()]) != array_checksum(array):
                        raise OSError(f"{path} did not read back as it was written")
            self._replace()

    def _replace(self) -> None:
        """Put the temporary file in place of the results, durably."""
        _sync(self.temporary)
        self.temporary.replace(self._target)
        self._open(self._target, os.O_RDONLY)
        with suppress(OSError):  # some network file systems cannot sync a folder
            _sync(self._target.parent)
        if self._name_was_taken:
            raise RunError(
                f"{self.path}: another run has taken this name meanwhile, and its file is left "
                f"alone. This run is saved as {self._target}; give that as the output to continue"
            )


def _sync(path: Path) -> None:
    """Wait until a file, or the entries of a folder, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class BlockFiles:
    """The folder in which groups of ranks save large blocks, each in a file of its own.

    A checkpoint names the files that it needs. No name is used twice, so those never change.
    """

    def __init__(self, output: Path) -> None:
        self.folder = Path(f"{output.resolve()}{BLOCKS}")

    def write(self, saved: SavedBlock) -> SavedBlock:
        """Write a block's state to a new file, and return the block with that name in its place."""
        path = self.folder / f"block-{secrets.token_hex(8)}.npz"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, **saved.state)  # type: ignore[arg-type]
            _sync(path)
        except OSError as error:
            self.remove([path.name])
            raise RunError(f"{self.folder}: cannot write: {error.strerror or error}") from None
        with suppress(OSError):  # some network file systems cannot sync a folder
            _sync(self.folder)
        return replace(saved, state={}, file=path.name)

    def read(self, saved: SavedBlock) -> SavedBlock:
        """Return the block with its state. The archive has a checksum for each array."""
        path = self.folder / saved.file
        try:
            with np.load(path) as arrays:
                return replace(saved, state=dict(arrays), file="")
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
            cure = "remove it and run again, and its block will start afresh"
            raise RunError(f"{path}: it is damaged or cannot be read ({error}); {cure}") from None

    def names(self) -> set[str]:
        """Return the names of the block files that are there, and of no other file."""
        try:
            return set(filter(BLOCK_FILE.fullmatch, (path.name for path in self.folder.iterdir())))
        except OSError:
            return set()

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                (self.folder / name).unlink()

    def keep_only(self, names: set[str]) -> None:
        """Remove all other block files, such as a killed run's. No group may be writing one."""
        self.remove(self.names() - names)
        with suppress(OSError):
            self.folder.rmdir()


def without_side_files(paths: Sequence[Path]) -> list[Path]:
    """Return the paths without their side files, which a pattern such as run.shard-* matches."""
    suffixes = {path.suffix for path in paths if path.suffix}
    sides = tuple(suffix + side for suffix in suffixes for side in (TEMPORARY, LOCK, BLOCKS))
    names = {path.name for path in paths}
    copies = [path for path in paths if UNTIL in path.name]
    of_given = {path for path in copies if path.name.rpartition(UNTIL)[0] in names}
    return [path for path in paths if not path.name.endswith(sides) and path not in of_given]
