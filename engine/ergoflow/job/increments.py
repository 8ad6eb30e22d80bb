"""Wiener increments from a user's .npy file, guarded against changes to that file during a run."""

import contextlib
import hashlib
import zlib
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError, RunError

KEY = "ensemble.wiener_increments"
MOST_HELD = 4_000_000  # a file with more numbers than this stays on the disk


class Increments:
    """The increments [sample, step, mode] that a file contained when the job was loaded.

    A small file is `held` in memory and in the results. A large one stays on the disk, and each
    sample is checked as it is read.
    """

    def __init__(self, source: Path, path: Path, held: np.ndarray | None = None) -> None:
        """Read the file at `path`, unless `held` is given. `source` is the job, for messages."""
        self._source, self._path = source, path
        increments = self._opened() if held is None else held
        self.held = np.array(increments, "<f8", order="C") if increments.size <= MOST_HELD else None
        self.shape, self.finite, self._checksums = increments.shape, [], []
        digest = hashlib.sha256()
        for sample in np.atleast_1d(increments if self.held is None else self.held):
            numbers = np.array(sample, dtype="<f8", order="C")
            digest.update(numbers)
            self._checksums.append(zlib.crc32(numbers))
            self.finite.append(bool(np.isfinite(numbers).all()))
        self.digest = digest.hexdigest()

    def _opened(self) -> np.ndarray:
        """Map the file into memory. With a single mode, it may leave the last axis out."""
        try:
            increments = np.lib.format.open_memmap(self._path, mode="r")
        except OSError as error:
            cause = f"cannot read {self._path}: {error.strerror}"
            raise InputError(self._source, KEY, cause) from None
        except (ValueError, EOFError):
            cause = f"{self._path.name} is not a whole .npy file of numbers"
            raise InputError(self._source, KEY, f"{cause}; write it with numpy.save") from None
        if increments.dtype.kind not in "fiu":
            raise InputError(self._source, KEY, f"it contains {increments.dtype}, not real numbers")
        return increments[..., None] if increments.ndim == 2 else increments

    def _read(self, sample: int) -> np.ndarray:
        """Read one sample from the disk, and make sure that it is what was loaded."""
        with contextlib.suppress(InputError, IndexError):
            numbers = np.array(self._opened()[sample], dtype="<f8", order="C")
            if numbers.shape == self.shape[1:] and zlib.crc32(numbers) == self._checksums[sample]:
                return numbers
        cause = "has changed since the job was loaded; put it back as it was to continue"
        raise RunError(f"{self._source}: {KEY}: {self._path} {cause}")

    def begins_with(self, digest: str | None, steps: int) -> bool:
        """Return whether the first steps of the first samples are a file that had this digest."""
        so_far = hashlib.sha256()
        for sample in range(self.shape[0]):
            so_far.update((self._read(sample) if self.held is None else self.held[sample])[:steps])
            if so_far.hexdigest() == digest:
                return True
        return False

    def summed(self, sample: int, steps: int) -> np.ndarray:
        """Return one sample's increments, summed to so many steps, as [step, mode]."""
        numbers = self._read(sample) if self.held is None else self.held[sample]
        by_mode = np.ascontiguousarray(numbers.T)
        return by_mode.reshape(len(by_mode), steps, len(numbers) // steps).sum(axis=2).T
