"""The observers that measure the distance between two solutions under the same noise.

`StrongErrors` compares a path with that of the finest time step, for `observe.convergence`.
`ExactErrors` takes its place if the job has the exact solution, as `observe.exact`.
`SecondStartDistance` compares it with a path from another initial velocity, for
`observe.second_start`. That distance shows how fast the flow forgets where it started.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ergoflow.job.formula import COORDINATES
from ergoflow.job.instants import Instant
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import (
    Arrays,
    Context,
    Declaration,
    Observer,
    Quantity,
    SavedArray,
    StepData,
    TrajectoryOutput,
    inner,
)

ERRORS = {
    "final_l2": "‖u − u_fine‖ at the end",
    "max_l2": "the largest ‖uⁿ − u_fine(nτ)‖",
    "natural": "(Σ τ ‖V(εm) − V(εm_fine)‖²)^½, both midpoints taken over this case's steps",
    "pressure_l2": "‖π − π_fine‖ at the end, π being the time integral of the pressure",
}
EXACT_ERRORS = {
    "final_l2": "‖u − u_exact‖ at the end",
    "max_l2": "the largest ‖uⁿ − u_exact(nτ)‖",
    "natural": "(Σ τ ‖V(εm) − V(εm_exact)‖²)^½, each m the mean of a step's two ends",
}
# Central differences over this share of the domain give an exact solution's strain to nine digits.
DIFFERENCE = 1e-6


class StrongErrors(Observer):
    """Measures the `ERRORS` of a path against the finest step's path, as both advance.

    A block steps its finest case first, so that has always reached the end of the observed step.
    The finest case has this observer too, which only sums its pressure.
    """

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.convergence and not settings.observe.exact:
            yield SavedArray("pressure_integral", field="pressure")
            yield SavedArray("velocity_finest", field="velocity")  # at the start of our step
            yield SavedArray("squared_errors", (3,))  # of the first three errors, so far
            for name, definition in ERRORS.items():
                yield TrajectoryOutput(f"errors/{name}", definition, compared=True)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.state["velocity_finest"] = context.finest["velocity"]

    def on_step(self, step_data: StepData) -> Arrays:
        state, space, stepper, step = self.state, self.space, self.context.stepper, step_data.step
        state["pressure_integral"] += self.case.step * step.pressure
        if self.context.finest is state:
            return {}
        fine = self.context.finest["velocity"]
        gap = step.velocity - fine
        # Both midpoints are taken over the coarse step. Without noise, their distance is then of
        # the scheme's own order.
        midpoint = step.midpoint if stepper.centred else (step_data.old + step.velocity) / 2
        fine_midpoint = (state["velocity_finest"] + fine) / 2
        rule = space.quadrature(self.context.flow.quadrature_degree)
        ours, theirs = (stepper.natural(rule.strain(m)) for m in (midpoint, fine_midpoint))
        natural = rule.integrate(((ours - theirs) ** 2).sum(axis=(0, 1)))
        l2, natural = space.total(np.array([inner(gap, space.mass(gap)), natural]))
        _, largest, summed = state["squared_errors"]
        state["squared_errors"][:] = l2, np.maximum(largest, l2), summed + self.case.step * natural
        state["velocity_finest"] = fine
        return {}

    def finish(self) -> Arrays:
        gap = self.state["pressure_integral"] - self.context.finest["pressure_integral"]
        pressure = self.space.total(inner(gap, self.space.pressure_mass(gap)))
        errors = np.sqrt([*self.state["squared_errors"], pressure])
        return {f"errors/{name}": error for name, error in zip(ERRORS, errors, strict=True)}


class ExactErrors(Observer):
    """Measures the `EXACT_ERRORS` of a path against the formulas of `observe.exact`."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.exact:
            yield SavedArray("squared_errors", (len(EXACT_ERRORS),))
            for name, definition in EXACT_ERRORS.items():
                yield TrajectoryOutput(f"errors/{name}", definition)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        grid, exact = context.flow.grid, context.settings.observe.exact or ()
        self._exact = [component.bound(self.case.values) for component in exact]
        self._rule = self.space.quadrature(2 * grid.velocity_nodes.degree + 4)
        self._shifts = DIFFERENCE * np.diag(np.ptp(grid.mesh.points, axis=0))
        self._now = context.start  # of the state that `on_state` gets next
        self._strain_now: np.ndarray | None = None  # the exact one, once a step has found it

    def _velocity(self, instant: Instant, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the exact velocity at the rule's shifted points, as [component, point, lane]."""
        points = self._rule.points + shift
        at = dict(zip(COORDINATES, points.T[..., None], strict=False)) | instant.variables
        return np.array(np.broadcast_arrays(at["x"], *(u(at) for u in self._exact))[1:])

    def _strain(self, instant: Instant) -> np.ndarray:
        """Return the exact εu as [i, j, point, lane]."""
        at = partial(self._velocity, instant)
        gradient = np.array([(at(h) - at(-h)) / h.max() for h in self._shifts])
        return (gradient + gradient.swapaxes(0, 1)) / 4

    def on_step(self, step_data: StepData) -> Arrays:
        start, self._now, _ = step_data.interval
        before = self._strain(start) if self._strain_now is None else self._strain_now
        self._strain_now = self._strain(self._now)
        ours = self._rule.strain((step_data.old + step_data.step.velocity) / 2)
        natural = self.context.stepper.natural
        gap = natural(ours) - natural((before + self._strain_now) / 2)
        square = self.space.total(self._rule.integrate((gap**2).sum(axis=(0, 1))))
        self.state["squared_errors"][2] += self.case.step * square
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        gap = self._rule.at_points(velocity).swapaxes(0, 1) - self._velocity(self._now)
        square = self.space.total(self._rule.integrate((gap**2).sum(axis=0)))
        squares = self.state["squared_errors"]
        squares[:2] = square, np.maximum(squares[1], square)
        return {}

    def finish(self) -> Arrays:
        errors = zip(EXACT_ERRORS, np.sqrt(self.state["squared_errors"]), strict=True)
        return {f"errors/{name}": error for name, error in errors}


class SecondStartDistance(Observer):
    """Steps a second solution ũ beside each sample, and measures ‖uⁿ − ũⁿ‖².

    A sample is lost if a step of its second solution fails.
    """

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.second_start:
            yield SavedArray("second_velocity", field="velocity")
            yield SavedArray("second_guess", field="velocity")
            definition = "‖uⁿ − ũⁿ‖², where ũ has the second start and the same noise"
            yield Quantity("start_distance", definition, has_limit=False)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        start = context.stepper.second_start
        assert start is not None
        self.state["second_velocity"][:] = self.state["second_guess"][:] = start[:, None]

    def on_step(self, step_data: StepData) -> Arrays:
        old, guess = self.state["second_velocity"], self.state["second_guess"]
        live = step_data.live
        step = self.context.stepper.step(step_data.interval, old, guess, live)
        self.lose(live & step.failed, step_data)
        solved = live & ~step.failed
        self.state["second_velocity"] = np.where(solved, step.velocity, old)
        self.state["second_guess"] = np.where(solved, step.midpoint, old)
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        gap = velocity - self.state["second_velocity"]
        return {"start_distance": self.space.total(inner(gap, self.space.mass(gap)))}
