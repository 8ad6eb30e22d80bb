"""The velocity at the points of `observe.probes`."""

from collections.abc import Iterator, Sequence

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Move, Observer, Quantity, Scene

AT_MIDPOINT = "probe_velocity at m"


class Probes(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if probes := settings.observe.probes:
            axes = {"probe": range(len(probes)), "component": range(grid.dimension)}
            definition = "uⁿ at each probe"
            yield Quantity(
                "probe_velocity", definition, axes, histogram="linear", at_midpoint=AT_MIDPOINT
            )
            yield Quantity(AT_MIDPOINT, "m at each probe", axes, of_steps=True, stored=False)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._evaluation = self.space.evaluation(np.array(scene.settings.observe.probes))

    def _values(self, velocity: np.ndarray) -> np.ndarray:
        return self.space.total(self.space.velocity.apply(self._evaluation, velocity))

    def over(self, move: Move) -> Arrays:
        return {AT_MIDPOINT: self._values(move.step.midpoint)}

    def at(self, velocity: np.ndarray) -> Arrays:
        return {"probe_velocity": self._values(velocity)}

    @classmethod
    def publish(
        cls, settings: Settings, *_: object
    ) -> Iterator[tuple[str, np.ndarray, Sequence[str]]]:
        yield "probe_position", np.array(settings.observe.probes), ("probe", "component")
