"""A block in progress: its cases advance side by side on one Brownian path for each sample."""

from ergoflow.job.job import Job
from ergoflow.sampling.block import TWIN, SavedBlock
from ergoflow.sampling.stepper import Simulation
from ergoflow.sampling.tally import Tally
from ergoflow.sampling.trajectory import Trajectory


class Coupling:
    """With several cases, each coarse one keeps its errors against the finest as it goes."""

    def __init__(self, job: Job, simulation: Simulation, saved: SavedBlock) -> None:
        self.block = saved.block
        *cases, last = map(job.settings.case, self.block.cases)
        self.finest = finest = Trajectory(job, simulation.stepper(last), last, saved)
        self.coarse = [
            Trajectory(job, simulation.stepper(c), c, saved, finest.state) for c in cases
        ]
        self.levels = [*self.coarse, finest]
        # A block that was begun before the job gained a finer step has no errors to give.
        is_finest = any(ladder[-1].name == last.name for ladder in job.settings.ladders)
        self._compares = is_finest and self.block.samples != (TWIN,)

    @property
    def step(self) -> int:
        """How many of the finest steps are taken."""
        return self.finest.n - self.finest.case.first

    @property
    def finished(self) -> bool:
        at_end = self.finest.n == self.finest.case.steps
        return at_end or not any(level.live.any() for level in self.levels)

    def advance(self) -> None:
        """One of the finest steps, and each coarser one that ends with it."""
        self.finest.advance()
        for level in self.coarse:
            if self.step % (self.finest.case.steps // level.case.steps) == 0:
                level.advance()

    def save(self) -> SavedBlock:
        """Collective; only the group's first rank gets a block that can be continued."""
        state = {name: array for level in self.levels for name, array in level.save().items()}
        return SavedBlock(self.block, self.step, state, columns=self.finest.series.columns)

    def tallies(self) -> dict[str, Tally]:
        """Collective, once finished; only the group's first rank gets the fields."""
        used = len(self.block.samples)
        compared = self.finest.live[:used] & self._compares
        tallies = {c.case.name: c.tally(compared & c.live[:used]) for c in self.coarse}
        # If it only runs for the others' errors, it has its own already.
        name = self.finest.case.name
        return tallies | {name: self.finest.tally(compared & (name in self.block.counted))}
