"""The pressure at the points of `observe.probes`."""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Move, Observer, Quantity, Scene


class ProbePressure(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if settings.observe.probe_pressure:
            axes = {"probe": range(len(settings.observe.probes))}
            yield Quantity("probe_pressure", "(πⁿ⁺¹ − πⁿ)/τ at each probe", axes, of_steps=True)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        points = np.array(scene.settings.observe.probes)
        self._evaluation = self.space.evaluation(points, of_pressure=True)

    def over(self, move: Move) -> Arrays:
        return {"probe_pressure": self.space.total(self._evaluation @ move.step.pressure)}
