"""A case: one combination of the values that a job lists, with one step size."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

MAX_CASES = 2_500
FLUID = ("p", "kappa", "viscosity")


@dataclass(frozen=True)
class Case:
    """A case is one point of the job's sweep, with one step size.

    A time is given as the number n of its step, t = nτ. It counts from time 0, in a later leg too.
    """

    name: str
    values: Mapping[str, float] = field(hash=False)  # of the fluid, each parameter and refinements
    step: float
    steps: int  # the n of the end
    samples: int
    # The first n with nτ ≥ time.burn_in. A case stays the same if its analysis takes a later one.
    burn_in: int = field(compare=False)
    snapshots: tuple[int, ...]  # the n at which fields are kept
    first: int = 0  # the n at which the run starts, which is above 0 in a later leg
    every: int = 1  # the series keep one step in so many

    @property
    def refinements(self) -> int:
        return int(self.values["refinements"])

    @property
    def key(self) -> tuple[frozenset[tuple[str, float]], int]:
        """What identifies the case when the job's lists grow, which can change its name."""
        return frozenset(self.values.items()), self.steps

    @property
    def length(self) -> int:
        """How many steps a trajectory takes."""
        return self.steps - self.first

    @property
    def kept(self) -> np.ndarray:
        """The n that the series keep: the first, the multiples of `every`, and the last."""
        after = (self.first // self.every + 1) * self.every
        return np.r_[self.first, after : self.steps : self.every, self.steps]
