"""With `ensemble.keep_states`, where each sample ends, so that a later leg can go on from there."""

from collections.abc import Iterator

from ergoflow.job.case import Case
from ergoflow.job.schema import Settings
from ergoflow.mesh.grid import Grid
from ergoflow.observers.observer import Arrays, Observer, Output

# Each output, and the array of a trajectory's state that it keeps.
KEPT = {"states/velocity": "velocity", "states/midpoint": "velocity_guess"}


class States(Observer):
    @classmethod
    def declare(cls, settings: Settings, case: Case, grid: Grid) -> Iterator[Output]:
        if settings.ensemble.keep_states:
            nodes, components = grid.velocity_nodes.points.shape
            axes = {"velocity_node": range(nodes), "component": range(components)}
            yield Output("states/velocity", "u at the end", axes)
            yield Output("states/midpoint", "the last m, where the next step's solver starts", axes)

    def finish(self) -> Arrays:
        shape = -1, self.scene.flow.grid.dimension, self.state["velocity"].shape[-1]
        gather = self.space.velocity.gather
        return {name: gather(self.state[kept]).reshape(shape) for name, kept in KEPT.items()}
