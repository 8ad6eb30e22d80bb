"""Control variates: functions of a sample's Brownian path alone, whose means are known exactly.

Much of a time average's sampling error is the luck of its path. So the same path drives a few
scalar models of a flow, and analysis/explained.py takes out of each average what it shares with
theirs. The models forget at several rates λ, since the flow's own rates are not known:

- the increment ΔW itself, which a force on a wall follows if the noise crosses that wall;
- dx = −λx dt + dW, and x², as for a mode and its energy under additive noise;
- |z|² for dz = λ(1 − z) dt + iωz ∘ dW, as for the energy of a forced mode that transport noise
  turns at the frequency ω.

Each takes the case's own steps, so it also shares much of the luck in a difference between steps.
"""

import itertools
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ergoflow.job.schema import Case, Settings
from ergoflow.observers.observer import TrajectoryOutput

CONTROLS = "control_variates/mean"
RATES = np.array([8, 32, 128])  # λ times the window's length, which is ten or more memories
TURNS = 2 ** (np.arange(1, 7) / 2)  # ω/√λ
MOST_MODES = 16  # with more, each mode explains too little to be worth its place in the file
MOST_CONTROLS = 50
STEPS_AT_ONCE = 2048  # these take well under a second, after which a run can save or stop


class _Increments:
    """These are the increments ΔW of some modes. Each model below has the same three methods."""

    def __init__(self, modes: int, tau: float, window: float) -> None:
        pass

    @staticmethod
    def names(modes: int) -> list[str]:
        return [f"dW[{k}]" for k in range(modes)]

    def step(self, dW: np.ndarray) -> np.ndarray:
        """Take a step's ΔW [substep, mode, lane], and return its values less their means."""
        return dW.sum(axis=0)


class _Relaxing:
    """These are x and x² for each mode and rate."""

    def __init__(self, modes: int, tau: float, window: float) -> None:
        self._tau, self._kept = tau, np.exp(-RATES * tau / window)[:, None, None]
        self._x = self._variance = np.zeros_like(self._kept)

    @staticmethod
    def names(modes: int) -> list[str]:
        entries = itertools.product(("", "^2"), RATES, range(modes))
        return [f"x[{k}]{power}, rate {rate}" for power, rate, k in entries]

    def step(self, dW: np.ndarray) -> np.ndarray:
        x, variance = self._x + np.zeros_like(dW[0]), self._variance
        self._x = self._kept * x + dW.sum(axis=0)
        self._variance = self._kept**2 * variance + self._tau
        return np.array([x, x**2 - variance])


class _Turning:
    """These are |z|² for each transport mode, rate and frequency.

    In a frame that turns with the noise, zₙ₊₁ = a zₙ + (1 − a) exp(−iωW). W is taken where the
    scheme takes the force, which is in the middle of a split step.
    """

    def __init__(self, modes: int, tau: float, window: float) -> None:
        rates = RATES[:, None, None, None] / window
        self._modes, self._kept = modes, np.exp(-rates * tau)
        self._frequency = TURNS[:, None, None] * np.sqrt(rates)
        self._coherence = np.exp(-(self._frequency**2) * tau / 2)  # the mean of exp(iωΔW)
        # The overlap is the mean of Re(zₙ exp(iωW)), and the square that of |zₙ|².
        self._wiener = self._real = self._imaginary = self._overlap = self._square = np.zeros(1)

    @staticmethod
    def names(modes: int) -> list[str]:
        entries = itertools.product(RATES, TURNS, range(modes))
        return [f"|z[{k}]|^2, rate {rate}, turn {turn:.2f}" for rate, turn, k in entries]

    def step(self, dW: np.ndarray) -> np.ndarray:
        a, b, dW = self._kept, 1 - self._kept, dW[:, : self._modes]
        angle = self._frequency * (self._wiener + dW[0])
        deviation = self._real**2 + self._imaginary**2 - self._square + np.zeros_like(angle)
        self._wiener = self._wiener + dW.sum(axis=0)
        self._real = a * self._real + b * np.cos(angle)
        self._imaginary = a * self._imaginary - b * np.sin(angle)
        self._square = a**2 * self._square + 2 * a * b * self._overlap + b**2
        self._overlap = self._coherence * (a * self._overlap + b)
        return deviation


Model = type[_Increments] | type[_Relaxing] | type[_Turning]


def _models(settings: Settings, dimension: int) -> dict[Model, int]:
    """Return the models that a job has room for, each with the number of modes that drive it."""
    flow, modes = settings.flow, settings.flow.modes(dimension)
    # A file's increments need not be normal. Noise that grows with u has rare, large values, which
    # the models would not explain, and then few samples would misjudge what is left.
    unsuited = settings.ensemble.wiener_increments or flow.amplified or modes > MOST_MODES
    if unsuited or not settings.ensemble.control_variates:
        return {}
    wanted: dict[Model, int] = {_Increments: modes, _Relaxing: modes, _Turning: len(flow.noise)}
    totals = itertools.accumulate(len(model.names(count)) for model, count in wanted.items())
    fitting = zip(wanted.items(), totals, strict=True)
    return {model: count for (model, count), total in fitting if count and total <= MOST_CONTROLS}


def declared_controls(
    settings: Settings, case: Case, dimension: int, edges: Sequence[int]
) -> Iterator[TrajectoryOutput]:
    """Yield the output of a job's control variates, if any, for stretches with these edges."""
    if models := _models(settings, dimension):
        names = [name for model, modes in models.items() for name in model.names(modes)]
        starts = [n * case.step for n in edges[:-1]]
        definition = "the mean over each stretch of a function of W whose expectation is 0"
        yield TrajectoryOutput(
            CONTROLS, definition, {"control_variate": names, "control_stretch_start": starts}
        )


class ControlMeans:
    """This finds each control variate's mean over each stretch, by going through a block's paths.

    The models' rates depend on the window, which moves when a run gets longer. So they start from
    the case's first step once the flow has ended, and a checkpoint keeps nothing of them.
    """

    def __init__(
        self,
        settings: Settings,
        case: Case,
        dimension: int,
        edges: Sequence[int],
        increments: Callable[[int], np.ndarray],
    ) -> None:
        """`increments` gives those of the step from uⁿ, as [substep, mode, lane]."""
        window, models = (edges[-1] - edges[0]) * case.step, _models(settings, dimension)
        self._models = [model(modes, case.step, window) for model, modes in models.items()]
        self._edges, self._increments = edges, increments
        self._steps = range(case.first, edges[-1])  # those that are left
        self._sums = [np.zeros(())] * (len(edges) - 1)

    @property
    def is_behind(self) -> bool:
        """Whether more steps are left than one `advance` takes."""
        return len(self._steps) > STEPS_AT_ONCE

    def advance(self) -> None:
        """Take some of the steps that are left."""
        for n in self._steps[:STEPS_AT_ONCE]:
            dW = self._increments(n)
            values = [model.step(dW).reshape(-1, dW.shape[-1]) for model in self._models]
            if (stretch := bisect_right(self._edges, n) - 1) >= 0:
                self._sums[stretch] = self._sums[stretch] + np.concatenate(values)
        self._steps = self._steps[STEPS_AT_ONCE:]

    def finish(self) -> np.ndarray:
        """Take all steps that are left, and return the means as [control, stretch, lane]."""
        while self._steps:
            self.advance()
        return np.stack(self._sums, axis=1) / np.diff(self._edges)[:, None]
