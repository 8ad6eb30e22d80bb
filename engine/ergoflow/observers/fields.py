"""The velocity and the pressure at each snapshot, and over the stationary steps.

With `ensemble.keep_states`, where each sample ends, so that a later leg can go on from there.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import (
    Arrays,
    Context,
    Declaration,
    FinalValue,
    Observer,
    State,
    StepData,
)


class Fields(Observer):
    """A path has a field for each snapshot, and then its mean and its variance over time."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        count = len(case.snapshots) + 2
        yield State("velocity_fields", (count,), "velocity")
        yield State("pressure_fields", (count,), "pressure")
        unknowns = grid.velocity_nodes.points.size + len(grid.pressure_nodes)
        axes = {"field": range(count), "unknown": range(unknowns)}
        yield FinalValue("fields", "the velocity, followed by the pressure", axes, kept="moments")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._snapshots = {n: k for k, n in enumerate(self.case.snapshots)}
        if 0 in self._snapshots:
            self.state["velocity_fields"][0] = self.state["velocity"]

    def on_step(self, step_data: StepData) -> Arrays:
        velocities, pressures = self.state["velocity_fields"], self.state["pressure_fields"]
        n, pressure = step_data.n, step_data.step.pressure
        if (k := self._snapshots.get(n + 1)) is not None:
            velocities[k], pressures[k] = step_data.step.velocity, pressure
        if n == 0 and 0 in self._snapshots:
            pressures[0] = pressure  # no step ends at time 0
        count = n - self.case.burn_in + 1
        if count > 0:
            for (mean, squares), field in (
                (velocities[-2:], step_data.old),
                (pressures[-2:], pressure),
            ):
                shift = field - mean  # Welford's update, in place
                shift *= 1 / count
                mean += shift
                shift *= shift
                shift *= count * (count - 1)
                squares += shift
        return {}

    def finish(self) -> Arrays:
        velocities = self.space.velocity.gather(self.state["velocity_fields"])
        pressures = self.space.pressure.gather(self.state["pressure_fields"])
        fields = np.concatenate([velocities, pressures], axis=1)
        fields[-1] /= self.case.steps - self.case.burn_in
        return {"fields": fields}

    @classmethod
    def publish(
        cls,
        settings: Settings,
        case: Case,
        grid: Grid,
        sums: Mapping[str, Moments],
        noise_free: Arrays,
    ) -> Iterator[tuple[str, np.ndarray, Sequence[str]]]:
        moments, steps = sums["fields"], case.steps - case.burn_in
        mean, variance, samples = moments.mean, moments.variance, moments.count
        # The variance within each path, and that between the paths' means.
        pooled = steps * (samples * mean[-1] + moments.sums[1, -2])
        with np.errstate(all="ignore"):
            statistics = {
                ("stationary", "mean"): mean[-2],
                ("stationary", "variance"): pooled / (samples * steps - 1),
                ("stationary", "standard_error"): np.sqrt(variance[-2] / samples),
                ("stationary", "deterministic"): noise_free["fields"][-2],
                ("snapshots", "mean"): mean[:-2],
                ("snapshots", "variance"): variance[:-2],
                ("snapshots", "deterministic"): noise_free["fields"][:-2],
            }
        times = case.step * np.array(case.snapshots)
        yield "fields/snapshots/snapshot_time", times, ["snapshot_time"]
        nodes = grid.velocity_nodes.points
        for (group, name), field in statistics.items():
            axes = ["snapshot_time"] if group == "snapshots" else []
            velocity, pressure = np.split(field, [nodes.size], axis=-1)
            velocity = velocity.reshape(*field.shape[:-1], *nodes.shape)
            yield f"fields/{group}/velocity/{name}", velocity, [*axes, "velocity_node", "component"]
            yield f"fields/{group}/pressure/{name}", pressure, [*axes, "pressure_node"]


# Each output, and the array of a trajectory's state that it keeps.
KEPT = {"states/velocity": "velocity", "states/midpoint": "velocity_guess"}


class States(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[FinalValue]:
        if settings.ensemble.keep_states:
            nodes, components = grid.velocity_nodes.points.shape
            axes = {"velocity_node": range(nodes), "component": range(components)}
            yield FinalValue("states/velocity", "u at the end", axes)
            yield FinalValue(
                "states/midpoint", "the last m, where the next step's solver starts", axes
            )

    def finish(self) -> Arrays:
        shape = -1, self.context.flow.grid.dimension, self.state["velocity"].shape[-1]
        gather = self.space.velocity.gather
        return {name: gather(self.state[kept]).reshape(shape) for name, kept in KEPT.items()}
