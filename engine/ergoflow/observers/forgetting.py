"""With `observe.second_start`, the distance from a second solution under the same noise."""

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
    Quantity,
    Scene,
    State,
    inner,
)


class Forgetting(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        if settings.observe.second_start:
            yield State("second_velocity", field="velocity")
            yield State("second_guess", field="velocity")
            definition = "‖uⁿ − ũⁿ‖², where ũ has the second start and the same noise"
            yield Quantity("start_distance", definition, has_limit=False)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        start = scene.stepper.second_start
        assert start is not None
        self.state["second_velocity"][:] = self.state["second_guess"][:] = start[:, None]

    def over(self, move: Move) -> Arrays:
        old, guess = self.state["second_velocity"], self.state["second_guess"]
        step = self.scene.stepper.step(move.n * self.case.step, old, guess, move.dW, move.live)
        self.lose(move.live & step.failed, move)
        solved = move.live & ~step.failed
        self.state["second_velocity"] = np.where(solved, step.velocity, old)
        self.state["second_guess"] = np.where(solved, step.midpoint, old)
        return {}

    def at(self, velocity: np.ndarray) -> Arrays:
        gap = velocity - self.state["second_velocity"]
        return {"start_distance": self.space.total(inner(gap, self.space.mass(gap)))}
