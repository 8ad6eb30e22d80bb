"""The terms of the energy's balance, and the size of a step's change.

The user's own quantities: the integrals of `observe.integrals` over the domain.
"""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Context, Observer, Quantity, StepData, inner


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

    def on_step(self, step_data: StepData) -> Arrays:
        new, midpoint = step_data.step.velocity, step_data.step.midpoint
        before, after = self._mass(step_data.old), self._mass(new)
        if self.context.stepper.centred:
            energy = inner(midpoint, after + before) / 4
        else:
            energy = inner(midpoint, self.space.mass(midpoint)) / 2
        increment = np.maximum(inner(new - step_data.old, after - before), 0)
        return {
            "midpoint_energy": self.space.total(energy),
            "velocity_increment": self.space.total(increment),
            "dissipation": step_data.step.dissipation,
        }

    def on_state(self, velocity: np.ndarray) -> Arrays:
        return {"kinetic_energy": self.space.total(inner(velocity, self._mass(velocity)) / 2)}


class Integrals(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        for name, integrand in settings.observe.integrals.items():
            definition = f"the integral of {integrand.text}"
            if "pressure" in integrand.variables:  # which belongs to a step, and so goes with m
                yield Quantity(name, f"{definition}, at m", of_steps=True)
                continue
            yield Quantity(name, definition, histogram="linear", at_midpoint=f"{name} at m")
            yield Quantity(f"{name} at m", definition, of_steps=True, stored=False)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        integrals = context.settings.observe.integrals
        self._integrands = {name: f.bound(self.case.values) for name, f in integrals.items()}
        self._of_states = [name for name, f in integrals.items() if "pressure" not in f.variables]
        self._rule = self.space.quadrature(2 * context.flow.grid.velocity_nodes.degree + 2)
        # The variables' names: of the velocity itself, and of its derivative along each axis.
        names: dict[int | None, list[str]] = {None: list(VELOCITIES)}
        names |= {k: [f"d{u}_d{x}" for u in VELOCITIES] for k, x in enumerate(COORDINATES)}
        used = {name for integrand in integrals.values() for name in integrand.variables}
        self._needed = {axis: row for axis, row in names.items() if used.intersection(row)}

    def on_step(self, step_data: StepData) -> Arrays:
        values = {}
        if len(self._of_states) < len(self._integrands):
            values["pressure"] = self._rule.pressure(step_data.step.pressure)
        integrals = self._integrate(list(self._integrands), step_data.step.midpoint, values)
        return {f"{n} at m" if n in self._of_states else n: v for n, v in integrals.items()}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        return self._integrate(self._of_states, velocity, {}) if self._of_states else {}

    def _integrate(self, wanted: list[str], velocity: np.ndarray, values: Arrays) -> Arrays:
        rule = self._rule
        values.update(zip(COORDINATES, rule.points.T[..., None], strict=False))
        for axis, names in self._needed.items():
            values.update(zip(names, rule.at_points(velocity, axis).swapaxes(0, 1), strict=False))
        shape = len(rule.points), velocity.shape[1]
        integrands = (self._integrands[name](values) for name in wanted)
        parts = [rule.integrate(np.broadcast_to(integrand, shape)) for integrand in integrands]
        return dict(zip(wanted, self.space.total(np.array(parts)), strict=True))
