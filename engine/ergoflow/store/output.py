"""The output on disk: one writer at a time, and always a whole file."""

import errno
import fcntl
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from ergoflow.errors import InputError, RunError
from ergoflow.store.tree import LIBVER, Tree

NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
TEMPORARY, LOCK = ".tmp", ".lock"


def without_side_files(paths: Sequence[Path]) -> list[Path]:
    """A pattern such as run.shard-* also matches what a live or killed run keeps beside those."""
    sides = tuple(path.suffix + side for path in paths if path.suffix for side in (TEMPORARY, LOCK))
    return [path for path in paths if not path.name.endswith(sides)]


class Output:
    """As a context, it holds the lock that keeps a second writer out."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._target = path.resolve()  # write through a link, and lock what it points to
        # One name, because a killed run leaves it behind.
        self.temporary = self._target.with_name(self._target.name + TEMPORARY)
        self._lock = self._target.with_name(self._target.name + LOCK)
        self.locked = False

    def __enter__(self) -> Self:
        try:
            if self._target.exists() and not self._target.is_file():
                raise InputError(
                    self.path, "cannot write the results there: it is not a plain file"
                )
            self._target.parent.mkdir(parents=True, exist_ok=True)
            self._acquire()
        except OSError as error:
            cause = f"cannot write the results there: {error.strerror}"
            raise InputError(self.path, cause) from None
        return self

    def _acquire(self) -> None:
        while True:
            self._descriptor = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in NO_LOCKS:
                    return
                os.close(self._descriptor)
                if isinstance(error, BlockingIOError):
                    raise InputError(self.path, "another run is writing this file") from None
                raise
            # The last holder may have removed the side file between our open and our lock.
            with suppress(FileNotFoundError):
                if os.path.samestat(self._lock.stat(), os.fstat(self._descriptor)):
                    self.locked = True
                    return
            os.close(self._descriptor)

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._lock.unlink()
        os.close(self._descriptor)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with suppress(OSError):
                self.temporary.unlink()
            kept = "; the last checkpoint is as it was" if self._target.exists() else ""
            raise RunError(f"{self.path}: cannot write: {error.strerror or error}{kept}") from None

    def write(self, tree: Tree) -> None:
        """From one process. HDF5 works in memory, since it crashes on a full disk."""
        image = io.BytesIO()
        with h5py.File(image, "w", libver=LIBVER) as file:
            tree.write(file)
        with self._writing():
            self.temporary.write_bytes(image.getbuffer())
            self._replace()

    def check_space(self, tree: Tree) -> None:
        """Before a collective write, which can hang on a full disk. This counts quotas too."""
        with self._writing():
            with self.temporary.open("wb") as file:
                os.posix_fallocate(file.fileno(), 0, tree.size)
            self.temporary.unlink()

    def adopt(self, tree: Tree) -> None:
        """Take what a collective write left in the temporary file, if it reads back right."""
        with self._writing():
            with h5py.File(self.temporary, "r", locking=False) as file:
                for path, array in tree.arrays.items():
                    if not np.array_equal(file[path][()], array, equal_nan=True):
                        raise OSError(f"{path} did not read back as it was written")
            self._replace()

    def _replace(self) -> None:
        _sync(self.temporary)
        self.temporary.replace(self._target)
        with suppress(OSError):  # some network file systems cannot sync a folder
            _sync(self._target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
