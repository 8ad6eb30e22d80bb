"""What an observer is, and what it can declare.

An observer measures something along a trajectory. Before a run it declares three kinds of things:

- a `Quantity` is measured at every step, as the kinetic energy is;
- a `TrajectoryOutput` is given once at the end, as a path's error is;
- a `SavedArray` is what it must remember from step to step, and so across a restart.

Statistics, checkpoints, merges, the results file, exports and the report all follow from these
declarations. tests/trial_observer.py is a complete example. So does a run that gets longer, unless
a saved array depends on the burn-in or the end: see `Observer.on_new_times`.

Several samples are stepped side by side, each in its own lane, and every array that an observer
sees or returns has the lane as its last axis. Throughout, uⁿ is the velocity after n steps, and m
is the midpoint velocity of a step.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ergoflow.job.flow import Flow
from ergoflow.job.instants import Instant
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.moments import Moments
from ergoflow.solvers.interfaces import Interval, Step, Stepper

Arrays = dict[str, np.ndarray]
Axes = Mapping[str, Sequence[float] | Sequence[str]]  # the name of each axis, with its labels
# Datasets for the results file, each as its path in the case's group, its values and its axes.
Datasets = Iterable[tuple[str, np.ndarray, Sequence[str]]]


class Observer:
    """The base of all observers. Each trajectory makes its own instances.

    All ranks that share a trajectory call each instance method together, so these may communicate.
    """

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterable["Declaration"]:
        """Return what this observer gives and remembers. With nothing, it is left out of a run."""
        return ()

    def __init__(self, context: "Context") -> None:
        self.context, self.case = context, context.case
        self.space, self.state = context.stepper.space, context.state

    def on_step(self, step_data: "StepData") -> Arrays:
        """Take note of a step, and return the quantities that belong to it, by name."""
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        """Return the quantities of uⁿ. This is called at the start, and after each `on_step`."""
        return {}

    def on_new_times(self, earlier: Case, n: int) -> None:
        """Make the saved arrays what they would be at uⁿ, had the case always had its times.

        They were saved when it was `earlier`, with an end at n or later. The burn-in is either
        the same, or has moved to n or later.
        """

    def lose(self, lanes: np.ndarray, step_data: "StepData") -> None:
        """Give up the samples in a mask of lanes, as if their step had failed."""
        self.state["failed_at"][lanes] = step_data.n

    def finish(self) -> Arrays:
        """Return the outputs by name. A field is whole on the first rank, and empty elsewhere."""
        return {}

    @classmethod
    def datasets(cls, totals: "CaseTotals") -> Datasets:
        """Return further datasets of a case, such as those made of outputs kept as moments."""
        return ()


@dataclass(frozen=True, eq=False)
class Measurement:
    """A measurement is a number, or an array with labelled axes, that the results name."""

    name: str
    definition: str
    axes: Axes = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))


@dataclass(frozen=True, eq=False)
class Quantity(Measurement):
    """A quantity is measured over time. It gets moments, paths, time averages and histograms.

    It must be declared alike for every case of a job, but its first axis may be longer on a finer
    mesh. A histogram is joint in the axis `component`, and there is one for each entry of the other
    axes.
    """

    of_steps: bool = False  # if so `on_step` measures it, and otherwise `on_state`
    has_limit: bool = True  # whether its stationary mean means something as the step shrinks
    histogram: Literal["linear", "logarithmic"] | None = None
    at_midpoint: str | None = None  # the quantity that is this one at m, for a second histogram
    stored: bool = True  # if not, it is measured only for a histogram
    column: int = 0  # its first column in the table of all quantities; the engine sets this

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + math.prod(self.shape))

    def pick(self, table: np.ndarray) -> np.ndarray:
        """Return a view of this quantity in a table [..., column], with its own axes last."""
        return table[..., self.columns].reshape((*table.shape[:-1], *self.shape))

    def series(self, table: np.ndarray) -> np.ndarray:
        """Return the same for a table [..., time, column]. No step leaves the last time."""
        return self.pick(table[..., :-1, :] if self.of_steps else table)


@dataclass(frozen=True, eq=False)
class TrajectoryOutput(Measurement):
    """An output is what `finish` gives once for each trajectory.

    `kept` says what the results hold of it:

    - "samples": its value for every sample. Name it GROUP/NAME, since GROUP/sample lists those.
    - "paths": its value for the kept paths and the noise-free run, in paths/ and deterministic/.
    - "moments": its mean and variance, which the observer's `datasets` must lay out.
    """

    kept: Literal["samples", "paths", "moments"] = "samples"
    compared: bool = False  # if it is a distance from the finest step, a finer step makes it void

    @property
    def path(self) -> str:
        """Its path in the case's group, unless it is kept as moments."""
        return f"paths/{self.name}" if self.kept == "paths" else self.name


@dataclass(frozen=True)
class SavedArray:
    """A saved array is an entry of the trajectory's `state`, which checkpoints keep.

    It starts as zeros of the shape [*shape, lane], or [*shape, unknown, lane] if it is a field.
    Unless it is a field, it must be the same on each rank of a group.
    """

    name: str
    shape: tuple[int, ...] = ()
    field: Literal["velocity", "pressure"] | None = None
    by_snapshot: bool = False  # whether its first axis begins with an entry for each snapshot


Declaration = Quantity | TrajectoryOutput | SavedArray


class Context(NamedTuple):
    """The context is what an observer knows of the trajectory that it observes."""

    settings: Settings
    case: Case
    flow: Flow
    stepper: Stepper
    state: Arrays  # every saved array, `velocity` for uⁿ, and `velocity_guess` for the last m
    finest: Arrays  # the state of the block's finest step, which may be this very one
    start: Instant  # of the first state that is observed, unless a saved block is taken up


class StepData(NamedTuple):
    """The step from uⁿ, with all that it takes to carry particles or a second solution along."""

    n: int
    old: np.ndarray  # uⁿ
    step: Step  # in which a lane that is not live stands still
    interval: Interval
    live: np.ndarray  # the mask of the lanes that hold a sample which is not lost


class CaseTotals(NamedTuple):
    """The totals are what the finished samples of a case have given to `Observer.datasets`."""

    settings: Settings
    case: Case
    grid: Grid
    moments: Mapping[str, Moments]  # of each output that is kept as moments
    noise_free: Arrays  # the outputs of the noise-free run, which are NaN until it has ended


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return Σ a·b in each lane. BLAS is avoided, as its rounding depends on a lane's position."""
    return np.einsum("il,il->l", a, b)
