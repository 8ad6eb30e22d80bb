"""The observers that keep whole fields, and not just a few numbers.

`Fields` is in every run, and gives the mean and the variance of the velocity and the pressure at
every node. `LastStates` answers `ensemble.keep_states`.
"""

from collections.abc import Iterator

import numpy as np

from ergoflow.job.schema import Case, Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import (
    Arrays,
    CaseTotals,
    Context,
    Datasets,
    Declaration,
    Observer,
    SavedArray,
    StepData,
    TrajectoryOutput,
)


class Fields(Observer):
    """Takes the velocity and the pressure at each snapshot, and over the stationary steps.

    A path's output is a stack of fields: one for each snapshot, then its mean over the stationary
    steps, and last its variance over them. The results keep the moments of that stack.
    """

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Declaration]:
        count = len(case.snapshots) + 2
        yield SavedArray("velocity_fields", (count,), "velocity", by_snapshot=True)
        yield SavedArray("pressure_fields", (count,), "pressure", by_snapshot=True)
        unknowns = grid.velocity_nodes.points.size + len(grid.pressure_nodes)
        axes = {"field": range(count), "unknown": range(unknowns)}
        yield TrajectoryOutput("fields", "the velocity, and then the pressure", axes, "moments")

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
        if (count := n - self.case.burn_in + 1) > 0:  # of the stationary steps so far
            _accumulate(velocities, step_data.old, count)
            _accumulate(pressures, pressure, count)
        return {}

    def on_new_times(self, earlier: Case, n: int) -> None:
        if self.case.burn_in != earlier.burn_in:
            self.state["velocity_fields"][-2:] = self.state["pressure_fields"][-2:] = 0

    def finish(self) -> Arrays:
        velocities = self.space.velocity.gather(self.state["velocity_fields"])
        pressures = self.space.pressure.gather(self.state["pressure_fields"])
        fields = np.concatenate([velocities, pressures], axis=1)
        fields[-1] /= self.case.steps - self.case.burn_in
        return {"fields": fields}

    @classmethod
    def datasets(cls, totals: CaseTotals) -> Datasets:
        case, moments, noise_free = totals.case, totals.moments["fields"], totals.noise_free
        mean, variance, samples = moments.mean, moments.variance, moments.count
        steps = case.steps - case.burn_in
        # The squares about the overall mean are those within each path, and between their means.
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
        nodes = totals.grid.velocity_nodes.points
        for (group, name), field in statistics.items():
            axes = ["snapshot_time"] if group == "snapshots" else []
            velocity, pressure = np.split(field, [nodes.size], axis=-1)
            velocity = velocity.reshape(*field.shape[:-1], *nodes.shape)
            yield f"fields/{group}/velocity/{name}", velocity, [*axes, "velocity_node", "component"]
            yield f"fields/{group}/pressure/{name}", pressure, [*axes, "pressure_node"]


def _accumulate(stack: np.ndarray, field: np.ndarray, count: int) -> None:
    """Add the count-th field to the mean and Σ(field − mean)² that end a stack (Welford)."""
    mean, squares = stack[-2:]
    shift = field - mean
    shift *= 1 / count
    mean += shift
    shift *= shift
    shift *= count * (count - 1)
    squares += shift


# Each output of `LastStates`, with the array of a trajectory's state that it keeps.
LAST_STATES = {"states/velocity": "velocity", "states/midpoint": "velocity_guess"}


class LastStates(Observer):
    """Keeps where each sample ends, so that a later leg of the run can go on from there."""

    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[TrajectoryOutput]:
        if settings.ensemble.keep_states:
            nodes, components = grid.velocity_nodes.points.shape
            axes = {"velocity_node": range(nodes), "component": range(components)}
            yield TrajectoryOutput("states/velocity", "u at the end", axes)
            definition = "the last m, where the next step's solver starts"
            yield TrajectoryOutput("states/midpoint", definition, axes)

    def finish(self) -> Arrays:
        shape = -1, self.context.flow.grid.dimension, self.state["velocity"].shape[-1]
        gather = self.space.velocity.gather
        return {name: gather(self.state[key]).reshape(shape) for name, key in LAST_STATES.items()}
