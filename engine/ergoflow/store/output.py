"""The output on disk: one writer at a time, and always a whole file.

Saved blocks in files of their own, which the groups write and the checkpoint names.
"""

import fcntl
import io
import os
import re
import secrets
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
from ergoflow.store.tree import LIBVER, Tree

SIDES = TEMPORARY, LOCK, BLOCKS = ".tmp", ".lock", ".blocks"


def without_side_files(paths: Sequence[Path]) -> list[Path]:
    """A pattern such as run.shard-* also matches what a live or killed run keeps beside those."""
    sides = tuple(path.suffix + side for path in paths if path.suffix for side in SIDES)
    return [path for path in paths if not path.name.endswith(sides)]


class Output:
    """A results file to write. As a context, it holds the lock that keeps a second writer out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path.resolve()  # write through a link, and lock what it points to
        self._lock = self._target.with_name(self._target.name + LOCK)
        # These stay open, so that no other file can come to have their inodes.
        self._descriptors: dict[Path, int] = {}
        self.locked = self._displaced = False

    @property
    def temporary(self) -> Path:
        """Where the next file is written. It has one name, since a killed run leaves it behind."""
        return self._target.with_name(self._target.name + TEMPORARY)

    def __enter__(self) -> Self:
        try:
            if self._target.exists() and not self._target.is_file():
                raise InputError(
                    self.path, "cannot write the results there: it is not a plain file"
                )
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
        try:
            return os.path.samestat(path.stat(), os.fstat(self._descriptors[path]))
        except (KeyError, OSError):
            return False

    def _acquire(self) -> str | None:
        """Take the lock, or else say who holds it."""
        # The last holder may remove the side file between our opening it and our locking it.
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
        if self._displaced:
            return
        locked_out = not self._is_ours(self._lock) and self._acquire()
        if locked_out or (self._target.exists() and not self._is_ours(self._target)):
            name = f"rescued-{secrets.token_hex(3)}-{self._target.name}"
            self._target, self._displaced = self._target.with_name(name), True

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self._claim()
            yield
        except OSError as error:
            with suppress(OSError):
                self.temporary.unlink()
            kept = "; the last checkpoint is as it was" if self._target.exists() else ""
            raise RunError(f"{self.path}: cannot write: {error.strerror or error}{kept}") from None

    def write(self, tree: Tree) -> None:
        """Write the file from one process. HDF5 works in memory, as a full disk crashes it."""
        image = io.BytesIO()
        with h5py.File(image, "w", libver=LIBVER) as file:
            tree.write(file)
        with self._writing():
            self.temporary.write_bytes(image.getbuffer())
            self._replace()

    def check_space(self, tree: Tree) -> None:
        """Try the disk and the quota, since a parallel write can hang on a full one."""
        with self._writing():
            with self.temporary.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, tree.size)
            self.temporary.unlink()

    def adopt(self, tree: Tree) -> None:
        """Take what a collective write left in the temporary file, if it reads back right."""
        with self._writing():
            with h5py.File(self.temporary, "r", locking=False) as file:
                for path, array in tree.arrays.items():
                    if not np.array_equal(file[path][()], array, equal_nan=array.dtype.kind == "f"):
                        raise OSError(f"{path} did not read back as it was written")
            self._replace()

    def _replace(self) -> None:
        sync(self.temporary)
        self.temporary.replace(self._target)
        self._open(self._target, os.O_RDONLY)
        with suppress(OSError):  # some network file systems cannot sync a folder
            sync(self._target.parent)
        if self._displaced:
            raise RunError(
                f"{self.path}: another run has taken this name meanwhile, and its file is left "
                f"alone. This run is saved as {self._target}; give that as the output to continue"
            )


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


NAME = re.compile(r"block-[0-9a-f]{16}\.npz")


class BlockFiles:
    """The folder beside an output. No name is used twice, so no checkpoint's file ever changes."""

    def __init__(self, output: Path) -> None:
        self.folder = Path(f"{output.resolve()}{BLOCKS}")

    def write(self, saved: SavedBlock) -> SavedBlock:
        """Gives the block with its file's name in place of its state."""
        path = self.folder / f"block-{secrets.token_hex(8)}.npz"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            np.savez(path, **saved.state)  # type: ignore[arg-type]
            sync(path)
        except OSError as error:
            self.remove([path.name])
            raise RunError(f"{self.folder}: cannot write: {error.strerror or error}") from None
        with suppress(OSError):  # some network file systems cannot sync a folder
            sync(self.folder)
        return replace(saved, state={}, file=path.name)

    def read(self, saved: SavedBlock) -> SavedBlock:
        """Gives the block with its state. The archive has a checksum for each array."""
        path = self.folder / saved.file
        try:
            with np.load(path) as arrays:
                return replace(saved, state=dict(arrays), file="")
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
            cure = "remove it and run again, and its block will start afresh"
            raise RunError(f"{path}: it is damaged or cannot be read ({error}); {cure}") from None

    def names(self) -> set[str]:
        try:
            return set(filter(NAME.fullmatch, (path.name for path in self.folder.iterdir())))
        except OSError:
            return set()

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            with suppress(OSError):
                (self.folder / name).unlink()

    def keep_only(self, names: set[str]) -> None:
        """Clear away what killed runs have left. No group may be writing."""
        self.remove(self.names() - names)
        with suppress(OSError):
            self.folder.rmdir()
