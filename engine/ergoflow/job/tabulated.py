"""The functions of a job's [tables], which are given by rows and are linear between them."""

import hashlib
from dataclasses import dataclass, field

import numpy as np

MAX_ROWS = 100_000
ROUNDING = 1e-11  # by this share of its size an argument may pass an end, as the last nτ does


@dataclass(frozen=True)
class Tabulated:
    """A function of one number, given by a table. It has no value beyond the table's ends."""

    name: str
    text: str  # tells the table from any other, in a few words
    arguments: np.ndarray = field(compare=False, repr=False)  # ascending
    values: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, name: str, rows: np.ndarray) -> "Tabulated":
        """Return the function that has these rows, each an argument and its value."""
        digest = hashlib.sha256((rows + 0.0).astype("<f8").tobytes()).hexdigest()  # −0 is 0
        return cls(name, f"{len(rows):,} rows with SHA-256 {digest}", *rows.T.copy())

    @property
    def rows(self) -> list[list[float]]:
        return np.column_stack([self.arguments, self.values]).tolist()

    def outside(self, argument: np.ndarray) -> np.ndarray:
        """Tell for each argument whether it lies beyond the rows."""
        first, last = self.arguments[[0, -1]]
        slack = ROUNDING * max(abs(first), abs(last))
        return (argument < first - slack) | (argument > last + slack)

    def __call__(self, argument: np.ndarray) -> np.ndarray:
        inside = np.interp(argument, self.arguments, self.values)
        return np.where(self.outside(argument), np.nan, inside)
