"""The observers that take a few numbers from the solution at every step.

`Energy` is in every run. The others answer the job's keys `observe.integrals`, `observe.probes`,
`observe.forces` and `observe.torques`. None of them remembers anything between steps.

A quantity "… at m" is taken at a step's midpoint m instead of at uⁿ. It is not stored as a series,
and only fills the histogram under the midpoint measure.
"""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.mesh.locating import Locator
from ergoflow.observers.observer import (
    Arrays,
    Axes,
    CaseTotals,
    Context,
    Datasets,
    Observer,
    Quantity,
    StepData,
    inner,
)


class Energy(Observer):
    """Measures the terms of the energy balance, and how much each step changes the velocity."""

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
        """Return Mu, for the mass matrix M. Each state needs it three times, so it is kept."""
        if self._latest is None or self._latest[0] is not velocity:
            self._latest = velocity, self.space.mass(velocity)
        return self._latest[1]

    def on_step(self, step_data: StepData) -> Arrays:
        new, midpoint = step_data.step.velocity, step_data.step.midpoint
        mass_old, mass_new = self._mass(step_data.old), self._mass(new)
        if self.context.stepper.centred:  # then Mm is the mean of the two, and costs nothing
            energy = inner(midpoint, mass_new + mass_old) / 4
        else:
            energy = inner(midpoint, self.space.mass(midpoint)) / 2
        # Rounding could make the square of a tiny increment negative.
        increment = np.maximum(inner(new - step_data.old, mass_new - mass_old), 0)
        return {
            "midpoint_energy": self.space.total(energy),
            "velocity_increment": self.space.total(increment),
            "dissipation": step_data.step.dissipation,
        }

    def on_state(self, velocity: np.ndarray) -> Arrays:
        return {"kinetic_energy": self.space.total(inner(velocity, self._mass(velocity)) / 2)}


class Integrals(Observer):
    """Integrates the formulas of `observe.integrals` over the domain.

    The pressure belongs to a step and not to a state, so a formula with it is taken at m alone.
    With m go the means of t and of each W[k] over the step's two ends.
    """

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        for name, integrand in settings.observe.integrals.items():
            definition = f"the integral of {integrand.text}"
            if "pressure" in integrand.variables:
                yield Quantity(name, f"{definition}, at m", of_steps=True)
            else:
                yield Quantity(name, definition, histogram="linear", at_midpoint=f"{name} at m")
                yield Quantity(f"{name} at m", definition, of_steps=True, stored=False)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        integrals = context.settings.observe.integrals
        self._integrands = {name: f.bound(self.case.values) for name, f in integrals.items()}
        self._of_states = [name for name, f in integrals.items() if "pressure" not in f.variables]
        self._rule = self.space.quadrature(2 * context.flow.grid.velocity_nodes.degree + 2)
        # What formulas call the velocity's components (None), and their derivatives along an axis.
        names: dict[int | None, list[str]] = {None: list(VELOCITIES)}
        names |= {k: [f"d{u}_d{x}" for u in VELOCITIES] for k, x in enumerate(COORDINATES)}
        used = {name for integrand in integrals.values() for name in integrand.variables}
        self._needed = {axis: row for axis, row in names.items() if used.intersection(row)}
        self._now = context.start  # of the state that `on_state` gets next

    def on_step(self, step_data: StepData) -> Arrays:
        start, self._now, _ = step_data.interval
        values = start.midway_to(self._now).variables
        if len(self._of_states) < len(self._integrands):
            values["pressure"] = self._rule.pressure(step_data.step.pressure)
        integrals = self._integrate(list(self._integrands), step_data.step.midpoint, values)
        return {f"{n} at m" if n in self._of_states else n: v for n, v in integrals.items()}

    def on_state(self, velocity: np.ndarray) -> Arrays:
        wanted = self._of_states
        return self._integrate(wanted, velocity, self._now.variables) if wanted else {}

    def _integrate(self, wanted: list[str], velocity: np.ndarray, values: Arrays) -> Arrays:
        """Return the wanted integrals. `values` gains each variable at the quadrature points."""
        rule = self._rule
        values.update(zip(COORDINATES, rule.points.T[..., None], strict=False))
        for axis, names in self._needed.items():
            values.update(zip(names, rule.at_points(velocity, axis).swapaxes(0, 1), strict=False))
        shape = len(rule.points), velocity.shape[1]
        integrands = (self._integrands[name](values) for name in wanted)
        parts = [rule.integrate(np.broadcast_to(integrand, shape)) for integrand in integrands]
        return dict(zip(wanted, self.space.total(np.array(parts)), strict=True))


class Probes(Observer):
    """Evaluates the velocity at the points of `observe.probes`, and the pressure if asked to."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if not settings.observe.probes:
            return
        probes = {"probe": range(len(settings.observe.probes))}
        axes, at_m = probes | {"component": range(grid.dimension)}, "probe_velocity at m"
        definition = "uⁿ at each probe"
        yield Quantity("probe_velocity", definition, axes, histogram="linear", at_midpoint=at_m)
        yield Quantity(at_m, "m at each probe", axes, of_steps=True, stored=False)
        if settings.observe.probe_pressure:
            yield Quantity("probe_pressure", "(πⁿ⁺¹ − πⁿ)/τ at each probe", probes, of_steps=True)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        points = Locator(context.flow.grid.mesh).nearest(np.array(context.settings.observe.probes))
        self._velocity_map, self._pressure_map = self.space.evaluation(points), None
        if context.settings.observe.probe_pressure:
            self._pressure_map = self.space.evaluation(points, of_pressure=True)

    def _at_probes(self, velocity: np.ndarray) -> np.ndarray:
        return self.space.total(self.space.velocity.apply(self._velocity_map, velocity))

    def on_step(self, step_data: StepData) -> Arrays:
        found = {"probe_velocity at m": self._at_probes(step_data.step.midpoint)}
        if self._pressure_map is not None:
            found["probe_pressure"] = self.space.total(self._pressure_map @ step_data.step.pressure)
        return found

    def on_state(self, velocity: np.ndarray) -> Arrays:
        return {"probe_velocity": self._at_probes(velocity)}

    @classmethod
    def datasets(cls, totals: CaseTotals) -> Datasets:
        yield "probe_position", np.array(totals.settings.observe.probes), ("probe", "component")


class Forces(Observer):
    """Records the loads of `observe.forces` and `observe.torques`, which each step computes."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Quantity]:
        if sides := settings.observe.forces:
            axes: Axes = {"side": sides, "component": range(grid.dimension)}
            definition = "the force of the fluid on each side, over a step"
            yield Quantity("boundary_force", definition, axes, of_steps=True)
        if pivots := settings.observe.torques:
            components = {"component": range(3)} if grid.dimension == 3 else {}
            axes = {"torque_side": list(pivots), **components}
            definition = "the torque of the fluid on each side about its point, over a step"
            yield Quantity("boundary_torque", definition, axes, of_steps=True)

    def on_step(self, step_data: StepData) -> Arrays:
        loads = {"boundary_force": step_data.step.forces, "boundary_torque": step_data.step.torques}
        return {name: load for name, load in loads.items() if load is not None and load.size}
