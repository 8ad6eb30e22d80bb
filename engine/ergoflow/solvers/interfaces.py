"""What the rest of the engine sees of the solvers, and what a time scheme sees of them.

The classes that implement these protocols need Firedrake. Observers and trajectories import only
this file, so that results can be read and checked without it.

A field is an array [unknown, lane] of the unknowns that this rank's cells touch. Each lane holds
one sample, so that a block of samples advances together. A lane is "live" if it holds a sample that
has not failed. A lane's result never depends on the other lanes, on their number, on its position
among them, or on earlier calls. That is why restarts and shards repeat a path's bits.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ergoflow.job.instants import Instant
from ergoflow.job.job import Job
from ergoflow.job.schema import Case


class Outcome(IntEnum):
    """How a lane's step ended."""

    SOLVED = 0
    RETRIED = 1  # solved, but only by the slower and safer method
    FAILED = 2


class Interval(NamedTuple):
    """The time and the noise of one step."""

    start: Instant
    end: Instant
    dW: np.ndarray  # [substep, mode, lane]


@dataclass(frozen=True, eq=False)
class Step:
    """The result of one time step. It is meaningless in a lane that is not live, or that failed."""

    velocity: np.ndarray  # uⁿ⁺¹
    midpoint: np.ndarray  # m, the mean of the viscous step's two ends
    pressure: np.ndarray  # (πⁿ⁺¹ − πⁿ)/τ, of mean zero if the domain is closed
    dissipation: np.ndarray  # this and the next three have one number for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray
    forces: np.ndarray | None = None  # on the sides of observe.forces: [side, component, lane]
    torques: np.ndarray | None = None  # on those of observe.torques: [side and component, lane]

    @property
    def failed(self) -> np.ndarray:
        return self.outcome == Outcome.FAILED


class Numbering(Protocol):
    """The unknowns of the velocity or the pressure on this rank."""

    index: np.ndarray  # the number of each in the job's own order
    owned: int  # how many of them belong to this rank; those come first

    def gather(self, field: np.ndarray) -> np.ndarray:
        """Collect [..., unknown, lane] in the job's order, on the group's first rank."""

    def apply(self, scalar_map: sparse.csr_array, field: np.ndarray) -> np.ndarray:
        """Apply a matrix for scalar fields to each component, giving [row, component, lane]."""


class Quadrature(Protocol):
    """A quadrature rule on this rank's cells."""

    points: np.ndarray  # [point, axis]

    def at_points(self, velocity: np.ndarray, axis: int | None = None) -> np.ndarray:
        """Return the velocity, or its derivative along an axis, as [point, component, lane]."""

    def pressure(self, pressure: np.ndarray) -> np.ndarray:
        """Return the pressure as [point, lane]."""

    def strain(self, velocity: np.ndarray) -> np.ndarray:
        """Return εu as [i, j, point, lane]."""

    def integrate(self, values: np.ndarray) -> np.ndarray:
        """Integrate [point, lane] over this rank's cells, giving [lane]."""


class Space(Protocol):
    """The means to measure a field. Each gives this rank's part, and `total` adds the parts up."""

    @property
    def velocity(self) -> Numbering: ...

    @property
    def pressure(self) -> Numbering: ...

    def total(self, part: np.ndarray) -> np.ndarray:
        """Sum an array over the group's ranks, in place, and return it."""

    def whole(self, velocity: np.ndarray) -> np.ndarray:
        """Return all of a velocity on every rank, in the job's order."""

    def mass(self, velocity: np.ndarray) -> np.ndarray:
        """Return Mu, such that Σ u·Mu is this rank's part of ‖u‖²."""

    def pressure_mass(self, pressure: np.ndarray) -> np.ndarray:
        """Return the same product for a pressure."""

    def evaluation(self, points: np.ndarray, of_pressure: bool = False) -> sparse.csr_array:
        """Return the matrix for `Numbering.apply` that gives the values at points.

        All ranks of the group must call this together. The matrix is built once.
        """

    def quadrature(self, degree: int) -> Quadrature:
        """Return the rule of a degree, which is built once."""


class Stepper(Protocol):
    """A stepper takes the time steps of one case, on one group of ranks."""

    initial: np.ndarray  # u⁰, as [unknown]
    second_start: np.ndarray | None  # the same for `observe.second_start`
    substeps: int  # into how many equal parts a step divides the Brownian path
    centred: bool  # whether m = (uⁿ + uⁿ⁺¹)/2; if not, m must be measured by itself

    @property
    def space(self) -> Space: ...

    def lanes(self, samples: int) -> int:
        """Return how many lanes the arrays of so many samples must have."""

    def step(
        self, interval: Interval, velocity: np.ndarray, guess: np.ndarray, live: np.ndarray
    ) -> Step:
        """Take one step from the velocity uⁿ. `guess` is the last step's midpoint."""

    def natural(self, strain: np.ndarray) -> np.ndarray:
        """Return the fluid's V(A), for which |V(A)|² = S(A):A. A is [i, j, ...]."""


class Costs(Protocol):
    """The sizes and costs by which a job's blocks of samples are planned, before any is solved."""

    def width(self, case: Case) -> int:
        """Return the most samples in a block. This follows from the job alone."""

    def cost(self, case: Case, samples: int) -> float:
        """Guess the seconds for one step of a block of so many samples."""


class Simulation(Costs, Protocol):
    """A simulation builds the steppers of a job's cases, on one group of ranks."""

    versions: dict[str, str]  # of ergoflow and its libraries
    warnings: list[str]  # what setting up has found, such as an option without effect

    def take_on(self, job: Job) -> None:
        """Go on with the same job under another plan, and keep what is built."""

    def stepper(self, case: Case) -> Stepper:
        """Return a case's stepper. All ranks of the group must call this together.

        Its solver is kept for the next call, which is quick if only the step size changes.
        """


class ImplicitStep(NamedTuple):
    """The implicit part of a step, which is the step of model/equations.py from `old`."""

    tau: float
    old: np.ndarray
    guess: np.ndarray  # for m
    dW: np.ndarray  # [mode, lane], without the modes of Itô noise
    live: np.ndarray
    load: np.ndarray | None  # what each lane adds to the right side, as [owned velocity, lane]
    noise_on_old: bool = False  # implicit Euler adds Σ_k noise_k(old, ξ) ΔW_k to the right side


@dataclass(frozen=True, eq=False)
class Midpoint:
    """The solution of the implicit part of a step."""

    velocity: np.ndarray  # m
    multiplier: np.ndarray  # πⁿ⁺¹ − πⁿ, up to a constant
    dissipation: np.ndarray  # this and the next three have one number for each lane
    outcome: np.ndarray
    iterations: np.ndarray
    factorisations: np.ndarray


@dataclass(frozen=True, eq=False)
class NoiseResult:
    """The result of moving a velocity by the noise alone."""

    velocity: np.ndarray
    multiplier: np.ndarray  # what π gains on the way
    solved: np.ndarray  # for each lane, whether the result is good
    mean: np.ndarray | None  # of the velocity on the way, if it was asked for


class MidpointSolver(Protocol):
    """A solver for the implicit part of a step: snes/ has one, and batched/ the other."""

    lanes: int  # the width of its arrays must be a multiple of this

    def forget(self) -> None:
        """Free the memory that belongs to the step sizes taken so far."""

    def solve(self, step: ImplicitStep) -> Midpoint:
        """Solve the step for its midpoint m."""


class NoiseFlow(Protocol):
    """The exact flow of the noise without the drift, which the split scheme needs."""

    def carry(
        self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray, with_mean: bool = False
    ) -> NoiseResult:
        """Return u(1), where (∂ₛu, ξ) − (ρ, div ξ) = Σ_k noise_k(u, ξ) ΔW_k and (div ∂ₛu, q) = 0.

        The boundary values stay as they are, and the multiplier is the integral of ρ. The mean is
        the integral of u(s) from 0 to 1, which the boundary forces need.
        """
