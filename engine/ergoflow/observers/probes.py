"""The velocity at the points of `observe.probes`.

The pressure at the points of `observe.probes`.

The force of the fluid on the sides of `observe.forces`. solvers/reactions.py computes it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Axes, Context, Observer, Quantity, StepData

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

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._evaluation = self.space.evaluation(np.array(context.settings.observe.probes))

    def _values(self, velocity: np.ndarray) -> np.ndarray:
        return self.space.total(self.space.velocity.apply(self._evaluation, velocity))

    def on_step(self, step_data: StepData) -> Arrays:
        return {AT_MIDPOINT: self._values(step_data.step.midpoint)}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        return {"probe_velocity": self._values(velocity)}

    @classmethod
    def publish(
        cls, settings: Settings, *_: object
    ) -> Iterator[tuple[str, np.ndarray, Sequence[str]]]:
        yield "probe_position", np.array(settings.observe.probes), ("probe", "component")


class ProbePressure(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if settings.observe.probe_pressure:
            axes = {"probe": range(len(settings.observe.probes))}
            yield Quantity("probe_pressure", "(πⁿ⁺¹ − πⁿ)/τ at each probe", axes, of_steps=True)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        points = np.array(context.settings.observe.probes)
        self._evaluation = self.space.evaluation(points, of_pressure=True)

    def on_step(self, step_data: StepData) -> Arrays:
        return {"probe_pressure": self.space.total(self._evaluation @ step_data.step.pressure)}


class Forces(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if sides := settings.observe.forces:
            axes: Axes = {"side": sides, "component": range(grid.dimension)}
            definition = "the force of the fluid on each side, over a step"
            yield Quantity("boundary_force", definition, axes, of_steps=True)

    def on_step(self, step_data: StepData) -> Arrays:
        assert step_data.step.forces is not None
        return {"boundary_force": step_data.step.forces}
