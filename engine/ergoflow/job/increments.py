"""The user's own Wiener increments, which stay on the disk until a block needs them."""

import hashlib
import zlib
from pathlib import Path

import numpy as np

from ergoflow.errors import InputError, RunError

KEY = "ensemble.wiener_increments"


class Increments:
    """A .npy file [sample, step, mode], as it was when the job was loaded."""

    def __init__(self, source: Path, path: Path) -> None:
        """`source` is the job file, for messages."""
        self._source, self._path = source, path
        try:
            increments = self._mapped()
        except OSError as error:
            raise InputError(source, KEY, f"cannot read {path}: {error.strerror}") from None
        except (ValueError, EOFError):
            cause = f"{path.name} is not a whole .npy file of numbers; write it with numpy.save"
            raise InputError(source, KEY, cause) from None
        if increments.dtype.kind not in "fiu":
            raise InputError(source, KEY, f"it holds {increments.dtype}, not real numbers")
        self.shape, self.finite, self._checksums = increments.shape, [], []
        digest = hashlib.sha256()
        for sample in np.atleast_1d(increments):
            numbers = np.array(sample, dtype="<f8", order="C")
            digest.update(numbers)
            self._checksums.append(zlib.crc32(numbers))
            self.finite.append(bool(np.isfinite(numbers).all()))
        self.digest = digest.hexdigest()

    def _mapped(self) -> np.ndarray:
        increments = np.lib.format.open_memmap(self._path, mode="r")
        return increments[..., None] if increments.ndim == 2 else increments

    def summed(self, sample: int, steps: int) -> np.ndarray:
        """One sample's path in so many steps, as [step, mode]."""
        try:
            numbers = np.array(self._mapped()[sample], dtype="<f8", order="C")
        except (OSError, ValueError, EOFError, IndexError):
            numbers = np.zeros(0)
        if numbers.shape != self.shape[1:] or zlib.crc32(numbers) != self._checksums[sample]:
            cause = "has changed since the job was loaded; put it back as it was to continue"
            raise RunError(f"{self._source}: {KEY}: {self._path} {cause}")
        by_mode = np.ascontiguousarray(numbers.T)
        return by_mode.reshape(len(by_mode), steps, len(numbers) // steps).sum(axis=2).T
