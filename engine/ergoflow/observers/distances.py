"""With `observe.convergence`, a path's distance from the finest step's, under the same noise.

With `observe.second_start`, the distance from a second solution under the same noise.
"""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import (
    Arrays,
    Context,
    Declaration,
    FinalValue,
    Observer,
    Quantity,
    State,
    StepData,
    inner,
)

ERRORS = {
    "final_l2": "‖u − u_fine‖ at the end",
    "max_l2": "the largest ‖uⁿ − u_fine(nτ)‖",
    "natural": "(Σ τ ‖V(εm) − V(εm_fine)‖²)^½, both midpoints taken over this case's steps",
    "pressure_l2": "‖π − π_fine‖ at the end, π being the time integral of the pressure",
}


class Errors(Observer):
    """The finest step has always reached the end of the step that is observed."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.convergence:
            yield State("pressure_integral", field="pressure")
            yield State("velocity_finest", field="velocity")
            yield State("squared_errors", (3,))
            for name, definition in ERRORS.items():
                yield FinalValue(f"errors/{name}", definition, compared=True)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._finest = context.finest or self.state
        self.state["velocity_finest"] = self._finest["velocity"]

    def on_step(self, step_data: StepData) -> Arrays:
        state, space, fine = self.state, self.space, self._finest["velocity"]
        state["pressure_integral"] += self.case.step * step_data.step.pressure
        if self._finest is state:
            return {}
        stepper, gap = self.context.stepper, step_data.step.velocity - fine
        # Over the coarse step, so that the distance is of the scheme's own order without noise.
        midpoint = (
            step_data.step.midpoint
            if stepper.centred
            else (step_data.old + step_data.step.velocity) / 2
        )
        fine_midpoint = (state["velocity_finest"] + fine) / 2
        rule = space.quadrature(self.context.flow.quadrature_degree)
        ours, theirs = (stepper.natural(rule.strain(m)) for m in (midpoint, fine_midpoint))
        natural = rule.integrate(((ours - theirs) ** 2).sum(axis=(0, 1)))
        l2, natural = space.total(np.array([inner(gap, space.mass(gap)), natural]))
        _, worst, distance = state["squared_errors"]
        state["squared_errors"][:] = l2, np.maximum(worst, l2), distance + self.case.step * natural
        state["velocity_finest"] = fine
        return {}

    def finish(self) -> Arrays:
        gap = self.state["pressure_integral"] - self._finest["pressure_integral"]
        pressure = self.space.total(inner(gap, self.space.pressure_mass(gap)))
        errors = np.sqrt([*self.state["squared_errors"], pressure])
        return {f"errors/{name}": error for name, error in zip(ERRORS, errors, strict=True)}


class Forgetting(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.second_start:
            yield State("second_velocity", field="velocity")
            yield State("second_guess", field="velocity")
            definition = "‖uⁿ − ũⁿ‖², where ũ has the second start and the same noise"
            yield Quantity("start_distance", definition, has_limit=False)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        start = context.stepper.second_start
        assert start is not None
        self.state["second_velocity"][:] = self.state["second_guess"][:] = start[:, None]

    def on_step(self, step_data: StepData) -> Arrays:
        old, guess = self.state["second_velocity"], self.state["second_guess"]
        step = self.context.stepper.step(
            step_data.n * self.case.step, old, guess, step_data.dW, step_data.live
        )
        self.lose(step_data.live & step.failed, step_data)
        solved = step_data.live & ~step.failed
        self.state["second_velocity"] = np.where(solved, step.velocity, old)
        self.state["second_guess"] = np.where(solved, step.midpoint, old)
        return {}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        gap = velocity - self.state["second_velocity"]
        return {"start_distance": self.space.total(inner(gap, self.space.mass(gap)))}
