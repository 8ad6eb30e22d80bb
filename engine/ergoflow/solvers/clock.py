"""Bring a force and boundary data that depend on t to the time of each part of a step."""

from ergoflow.solvers.system import Drift, System


class Clock:
    """The solvers read the data anew at each call, if the flow is unsteady."""

    def __init__(self, system: System, drift: Drift) -> None:
        self._system, self._drift, self._flow = system, drift, system.flow

    def stand_at(self, time: float) -> None:
        """For the noise's flow, which takes no time."""
        if self._flow.boundary.unsteady:
            self._system.unknowns.impose(self._flow.boundary_at(time))

    def set_between(self, start: float, end: float) -> None:
        """Take the force midway between two times, and the mean of their boundary values."""
        if self._flow.boundary.unsteady:
            before, after = map(self._flow.boundary_at, (start, end))
            self._system.unknowns.impose((before + after) / 2)
        penalty = self._drift.penalty if self._flow.boundary.unsteady else None
        if penalty:
            penalty.step(start, end)
        if self._system.sample_at((start + end) / 2) or penalty:
            self._drift.assemble_load()
