"""With `observe.convergence`, a path's distance from the finest step's, under the same noise."""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import (
    Arrays,
    Declaration,
    Move,
    Observer,
    Output,
    Scene,
    State,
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
                yield Output(f"errors/{name}", definition, compared=True)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._finest = scene.finest or self.state
        self.state["velocity_finest"] = self._finest["velocity"]

    def over(self, move: Move) -> Arrays:
        state, space, fine = self.state, self.space, self._finest["velocity"]
        state["pressure_integral"] += self.case.step * move.step.pressure
        if self._finest is state:
            return {}
        stepper, gap = self.scene.stepper, move.step.velocity - fine
        # Over the coarse step, so that the distance is of the scheme's own order without noise.
        midpoint = move.step.midpoint if stepper.centred else (move.old + move.step.velocity) / 2
        fine_midpoint = (state["velocity_finest"] + fine) / 2
        rule = space.quadrature(self.scene.flow.quadrature_degree)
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
