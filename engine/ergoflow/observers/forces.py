"""The force of the fluid on the sides of `observe.forces`. solvers/reactions.py computes it."""

from collections.abc import Iterator

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Axes, Move, Observer, Quantity


class Forces(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if sides := settings.observe.forces:
            axes: Axes = {"side": sides, "component": range(grid.dimension)}
            definition = "the force of the fluid on each side, over a step"
            yield Quantity("boundary_force", definition, axes, of_steps=True)

    def over(self, move: Move) -> Arrays:
        assert move.step.forces is not None
        return {"boundary_force": move.step.forces}
