"""An observer in one file: how far the flow is from its start, and how far it has gone in all.

To ship it, move it to engine/ergoflow/observers/ and list it in `OBSERVERS` there. It should then
declare nothing unless a key of the job asks for it, since earlier results do not hold it.
"""

import numpy as np

from ergoflow.observers.observer import Observer, Quantity, SavedArray, TrajectoryOutput, inner


class Journey(Observer):
    @classmethod
    def declare(cls, settings, case, grid):
        yield Quantity("displacement", "‖uⁿ − u⁰‖", histogram="linear")
        yield TrajectoryOutput("journey/length", "Σ ‖uⁿ⁺¹ − uⁿ‖")
        yield SavedArray("origin", field="velocity")
        yield SavedArray("length")

    def __init__(self, context):
        super().__init__(context)
        self.state["origin"] = self.state["velocity"]  # a restart then puts the saved one here

    def _norm(self, velocity):
        return np.sqrt(self.space.total(inner(velocity, self.space.mass(velocity))))

    def on_state(self, velocity):
        return {"displacement": self._norm(velocity - self.state["origin"])}

    def on_step(self, step_data):
        self.state["length"] += self._norm(step_data.step.velocity - step_data.old)
        return {}

    def finish(self):
        return {"journey/length": self.state["length"]}
