"""Which of a space's values are unknowns."""

import numpy as np
from scipy import sparse

from ergoflow.spaces.nodal_space import NodalSpace


class Selection:
    """A value is given, or an unknown, or the periodic copy of an unknown on any rank.

    `given` is [node, component] and `originals` is [node], both for the whole mesh. Vectors hold
    the values that this rank owns, and may have lanes.
    """

    def __init__(self, space: NodalSpace, given: np.ndarray, originals: np.ndarray) -> None:
        self._comm, self._owned = space.triangulation.comm, space.owned
        original = (originals[:, None] * space.components + np.arange(space.components)).ravel()
        given, index = given.ravel(), space.index[: space.owned]
        copied = ~given & (original != np.arange(len(original)))
        self.given = np.flatnonzero(given[index])
        self.free = np.flatnonzero(~given[index] & ~copied[index])
        # The ranks exchange the unknowns that have copies, in this order.
        self._shared = np.unique(original[copied])
        self._copies = np.flatnonzero(copied[index])
        self._of_copies = np.searchsorted(self._shared, original[index[self._copies]])
        self._originals = np.flatnonzero(np.isin(index[self.free], self._shared))
        self._of_originals = np.searchsorted(self._shared, index[self.free[self._originals]])

    def __len__(self) -> int:
        return len(self.free)

    def _exchange(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        shared = np.zeros((len(self._shared), *values.shape[1:]), dtype=values.dtype)
        np.add.at(shared, places, values)
        return self._comm.allreduce(shared) if self._comm.size > 1 else shared

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """A load on the unknowns, each with that of its copies. Collective."""
        restricted = load[self.free]
        if len(self._shared):
            shared = self._exchange(self._of_copies, load[self._copies])
            restricted[self._originals] += shared[self._of_originals]
        return restricted

    def prolong(self, unknowns: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Write the unknowns into a field, whose given values stay. Collective."""
        field[self.free] = unknowns
        if len(self._shared):
            shared = self._exchange(self._of_originals, unknowns[self._originals])
            field[self._copies] = shared[self._of_copies]
        return field

    def numbers(self, first: int) -> np.ndarray:
        """The unknown of each value, counted from `first`, or −1 if it is given. Collective."""
        return self.prolong(first + np.arange(len(self)), np.full(self._owned, -1))

    def matrix(self) -> sparse.csr_array:
        """That of `prolong`, for a group of one rank."""
        numbers = self.numbers(0)
        rows = np.flatnonzero(numbers >= 0)
        shape = self._owned, len(self)
        return sparse.csr_array((np.ones(len(rows)), (rows, numbers[rows])), shape=shape)
