"""A block in progress: its cases advance side by side on one Brownian path for each sample."""

import numpy as np

from ergoflow.job.job import Job
from ergoflow.sampling.block import Flight
from ergoflow.sampling.rows import Rows
from ergoflow.sampling.stepper import Simulation
from ergoflow.sampling.tally import Tally
from ergoflow.sampling.trajectory import Trajectory, inner


class Coupling:
    """With several cases, each coarse one keeps its errors against the finest as it goes."""

    def __init__(self, job: Job, simulation: Simulation, flight: Flight) -> None:
        self.job, self.block = job, flight.block
        cases = map(job.settings.case, self.block.cases)
        self.levels = [Trajectory(job, simulation.stepper(c), c, self.block.samples) for c in cases]
        *self.coarse, self.finest = self.levels
        self.space = self.finest.stepper.space
        for level in self.coarse:
            level.state["velocity_finest"] = self.finest.state["velocity"]
            level.state["squared_errors"] = np.zeros((3, len(level.used)))
        if flight.step:
            for level in self.levels:
                prefix = f"{level.case.name}/"
                saved = {name: flight.state[prefix + name] for name in level.state}
                level.restore(flight.step // self._stride(level), saved)

    def _stride(self, level: Trajectory) -> int:
        return self.finest.case.steps // level.case.steps

    @property
    def step(self) -> int:
        return self.finest.n

    @property
    def finished(self) -> bool:
        at_end = self.step == self.finest.case.steps
        return at_end or not any(level.live.any() for level in self.levels)

    def advance(self) -> None:
        """One of the finest steps, and each coarser one that ends with it."""
        self.finest.advance()
        for level in self.coarse:
            if self.step % self._stride(level) == 0:
                level.advance()
                self._compare(level)

    def _compare(self, level: Trajectory) -> None:
        state, fine = level.state, self.finest.state["velocity"]
        gap = state["velocity"] - fine
        # Over the coarse step, so that the distance is of the scheme's own order without noise.
        fine_midpoint = (state["velocity_finest"] + fine) / 2
        rule = self.space.quadrature(self.job.flow(level.case).quadrature_degree)
        ours, theirs = (
            level.stepper.natural(rule.strain(m)) for m in (state["velocity_guess"], fine_midpoint)
        )
        natural = rule.integrate(((ours - theirs) ** 2).sum(axis=(0, 1)))
        l2, natural = self.space.total(np.array([inner(gap, self.space.mass(gap)), natural]))
        _, worst, distance = state["squared_errors"]
        state["squared_errors"][:] = l2, np.maximum(worst, l2), distance + level.case.step * natural
        state["velocity_finest"] = fine

    def save(self) -> Flight:
        """Collective; only the group's first rank gets a flight that can be continued."""
        state = {
            f"{level.case.name}/{name}": array
            for level in self.levels
            for name, array in level.save().items()
        }
        return Flight(self.block, self.step, state)

    def _errors(self, level: Trajectory) -> Rows:
        squares = np.zeros((4, len(level.used)))
        if level is not self.finest:
            gap = level.state["pressure_integral"] - self.finest.state["pressure_integral"]
            squares[:3] = level.state["squared_errors"]
            squares[3] = self.space.total(inner(gap, self.space.pressure_mass(gap)))
        lanes = np.flatnonzero(level.live & self.finest.live)
        return Rows(np.array(self.block.samples)[lanes], np.sqrt(squares.T[lanes]))

    def tallies(self) -> dict[str, Tally]:
        """Collective, once finished; only the group's first rank gets the fields."""
        tallies = {}
        for level in self.levels:
            record = level.record()
            if level.case.name not in self.block.counted:
                record = record.select(np.arange(0))
            tally = Tally.of(self.job.settings, level.quantities, level.case, record)
            if self.coarse:
                tally.errors = self._errors(level)
            tallies[level.case.name] = tally
        return tallies
