"""Values that are kept for each sample."""

import numpy as np


class Rows:
    """Rows arrive in any order, and are read in the order of their samples."""

    def __init__(self, samples: np.ndarray, values: np.ndarray) -> None:
        self._parts = [(np.asarray(samples, dtype=np.int64), values)]
        self._count = len(samples)

    def __len__(self) -> int:
        return self._count

    def merge(self, other: "Rows") -> None:
        if len(other):
            self._parts += other._parts
            self._count += len(other)
        # Rarely enough to cost little, and often enough that small arrays do not pile up.
        if len(self._parts) > 32 + self._count // 32:
            self._sort()

    def _sort(self) -> tuple[np.ndarray, np.ndarray]:
        if len(self._parts) > 1:
            samples, values = (np.concatenate(column) for column in zip(*self._parts, strict=True))
            order = np.argsort(samples, kind="stable")
            self._parts = [(samples[order], values[order])]
        return self._parts[0]

    @property
    def samples(self) -> np.ndarray:
        return self._sort()[0]

    @property
    def values(self) -> np.ndarray:
        return self._sort()[1]
