"""The terms of the energy's balance, and the size of a step's change."""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Move, Observer, Quantity, inner


class Energy(Observer):
    _latest: tuple[np.ndarray, np.ndarray] | None = None  # a velocity u, and Mu

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        yield Quantity(
            "kinetic_energy", "½‖uⁿ‖²", histogram="logarithmic", at_midpoint="midpoint_energy"
        )
        midpoint = "m the viscous midpoint" if settings.scheme.splits else "m = (uⁿ + uⁿ⁺¹)/2"
        yield Quantity("midpoint_energy", f"½‖m‖², with {midpoint}", of_steps=True, has_limit=False)
        yield Quantity(
            "velocity_increment",
            "‖uⁿ⁺¹ − uⁿ‖²",
            of_steps=True,
            has_limit=False,
            histogram="logarithmic",
        )
        work = "(S(εuⁿ⁺¹), εuⁿ⁺¹)" if settings.scheme.always_damped else "(S(εm), εm)"
        yield Quantity("dissipation", work, of_steps=True)

    def _mass(self, velocity: np.ndarray) -> np.ndarray:
        """Mu, which is needed three times for each state and computed once."""
        if self._latest is None or self._latest[0] is not velocity:
            self._latest = velocity, self.space.mass(velocity)
        return self._latest[1]

    def over(self, move: Move) -> Arrays:
        new, midpoint = move.step.velocity, move.step.midpoint
        before, after = self._mass(move.old), self._mass(new)
        if self.scene.stepper.centred:
            energy = inner(midpoint, after + before) / 4
        else:
            energy = inner(midpoint, self.space.mass(midpoint)) / 2
        increment = np.maximum(inner(new - move.old, after - before), 0)
        return {
            "midpoint_energy": self.space.total(energy),
            "velocity_increment": self.space.total(increment),
            "dissipation": move.step.dissipation,
        }

    def at(self, velocity: np.ndarray) -> Arrays:
        return {"kinetic_energy": self.space.total(inner(velocity, self._mass(velocity)) / 2)}
