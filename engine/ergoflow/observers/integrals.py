"""The user's own quantities: the integrals of `observe.integrals` over the domain."""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Move, Observer, Quantity, Scene


class Integrals(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        for name, integrand in settings.observe.integrals.items():
            definition = f"the integral of {integrand.text}"
            yield Quantity(name, definition, histogram="linear", at_midpoint=f"{name} at m")
            yield Quantity(f"{name} at m", definition, of_steps=True, stored=False)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        integrals = scene.settings.observe.integrals
        self._integrands = {name: f.bound(self.case.values) for name, f in integrals.items()}
        self._rule = self.space.quadrature(2 * scene.flow.grid.velocity_nodes.degree + 2)
        # The variables' names: of the velocity itself, and of its derivative along each axis.
        names: dict[int | None, list[str]] = {None: list(VELOCITIES)}
        names |= {k: [f"d{u}_d{x}" for u in VELOCITIES] for k, x in enumerate(COORDINATES)}
        used = {name for integrand in integrals.values() for name in integrand.variables}
        self._needed = {axis: row for axis, row in names.items() if used.intersection(row)}

    def over(self, move: Move) -> Arrays:
        return {f"{name} at m": value for name, value in self.at(move.step.midpoint).items()}

    def at(self, velocity: np.ndarray) -> Arrays:
        rule = self._rule
        values = dict(zip(COORDINATES, rule.points.T[..., None], strict=False))
        for axis, names in self._needed.items():
            values.update(zip(names, rule.at_points(velocity, axis).swapaxes(0, 1), strict=False))
        shape = len(rule.points), velocity.shape[1]
        parts = [
            rule.integrate(np.broadcast_to(f(values), shape)) for f in self._integrands.values()
        ]
        return dict(zip(self._integrands, self.space.total(np.array(parts)), strict=True))
