"""An observer declares what it gives and what it remembers, and then measures.

Statistics, checkpoints, merges, the results file, exports and the report follow from the
declarations. In a trajectory every array ends in the lane axis, with one sample to a lane.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.flow import Flow
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.moments import Moments
from ergoflow.solvers.interfaces import Step, Stepper

Arrays = dict[str, np.ndarray]
Axes = Mapping[str, Sequence[float] | Sequence[str]]  # each with its labels


@dataclass(frozen=True, eq=False)
class Quantity:
    """A series, which gets moments, paths, time averages and the twin's values.

    It is declared alike for every case of a job. A histogram is joint in the axis `component`,
    and there is one for each entry of the other axes.
    """

    name: str
    definition: str
    axes: Axes = field(default_factory=dict)
    of_steps: bool = False  # if so `on_step` measures it, and otherwise `on_state`
    has_limit: bool = True  # whether its stationary mean means something as the step shrinks
    histogram: Literal["linear", "logarithmic"] | None = None
    at_midpoint: str | None = None  # the quantity that is this one at m, for a second histogram
    stored: bool = True  # if not, only a histogram takes it
    column: int = 0  # its first in a table of all series; the engine sets it

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + math.prod(self.shape))

    @property
    def histograms(self) -> dict[str, str]:
        """Each path under histograms/, with the quantity whose values it counts."""
        sources = {"integer": self.name, "midpoint": self.at_midpoint} if self.histogram else {}
        return {f"{kind}/{self.name}": source for kind, source in sources.items() if source}

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Its values in a table [..., column]."""
        return table[..., self.columns].reshape((*table.shape[:-1], *self.shape))

    def series(self, table: np.ndarray) -> np.ndarray:
        """Its values in a table [..., time, column]. No step leaves the last time."""
        return self.pick(table[..., :-1, :] if self.of_steps else table)


@dataclass(frozen=True, eq=False)
class FinalValue:
    """What `finish` gives once for each trajectory. The name is its path in the case's group.

    It is kept for every sample (named GROUP/NAME, beside GROUP/sample), or for the kept paths (as
    paths/NAME and deterministic/NAME), or as a mean and a variance, which `publish` lays out.
    """

    name: str
    definition: str
    axes: Axes = field(default_factory=dict)
    kept: Literal["samples", "paths", "moments"] = "samples"
    compared: bool = False  # with the finest step, and so void once a finer one is added

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))


@dataclass(frozen=True)
class State:
    """An array that checkpoints keep: [*shape, lane], or [*shape, unknown, lane] for a field.

    It starts as zeros. Unless it is a field, it must be the same on each rank of a group.
    """

    name: str
    shape: tuple[int, ...] = ()
    field: Literal["velocity", "pressure"] | None = None


Declaration = Quantity | FinalValue | State


class Context(NamedTuple):
    """The trajectory that is observed."""

    settings: Settings
    case: Case
    flow: Flow
    stepper: Stepper
    state: Arrays  # all that is declared, `velocity` for uⁿ, and `velocity_guess` for the last m
    finest: Arrays | None  # the same for the finest step on this path, if errors are measured


class StepData(NamedTuple):
    """The step from uⁿ. It has all that is needed to carry particles or a second solution along."""

    n: int
    old: np.ndarray
    step: Step  # a lane that is not live stands still
    dW: np.ndarray  # [substep, mode, lane]
    live: np.ndarray


class Observer:
    """Every method but the two class methods is collective over a trajectory's ranks."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterable[Declaration]:
        """An observer that declares nothing is left out of the run."""
        return ()

    def __init__(self, context: Context) -> None:
        self.context, self.case = context, context.case
        self.space, self.state = context.stepper.space, context.state

    def on_step(self, step_data: StepData) -> Arrays:
        """Take note of a step, and give its quantities by name."""
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        """The quantities of a state: the first one, and then the new one after each `on_step`."""
        return {}

    def lose(self, lanes: np.ndarray, step_data: StepData) -> None:
        """Give up the samples in a mask, as if their step had failed."""
        self.state["failed_at"][lanes] = step_data.n

    def finish(self) -> Arrays:
        """The outputs by name. A field is whole on the group's first rank, and empty elsewhere."""
        return {}

    @classmethod
    def publish(
        cls,
        settings: Settings,
        case: Case,
        grid: Grid,
        sums: Mapping[str, Moments],
        noise_free: Arrays,
    ) -> Iterable[tuple[str, np.ndarray, Sequence[str]]]:
        """Further datasets of the case, as their path, their values and their axes."""
        return ()


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σ a·b in each lane. BLAS could round a lane differently according to its position."""
    return np.einsum("il,il->l", a, b)
