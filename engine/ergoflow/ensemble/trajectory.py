"""A block's trajectories in one case: take a step, and show it to the observers.

A block in progress: its cases advance side by side on one Brownian path for each sample.
"""

import time
from collections import deque
from dataclasses import replace

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, SavedBlock
from ergoflow.ensemble.brownian import Noise
from ergoflow.ensemble.quantities import Quantities, Series
from ergoflow.ensemble.statistics import EFFORTS, CaseStatistics, NoiseFreeRun, Rows, collected
from ergoflow.job.case import Case
from ergoflow.job.job import Job
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import Arrays, Context, StepData
from ergoflow.solvers.interfaces import Outcome, Simulation, Step, Stepper


class Trajectory:
    """All that a restart needs is in `state` and in the series. Arrays end in the lane axis."""

    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        case: Case,
        start: SavedBlock,
        finest: Arrays | None = None,
    ) -> None:
        """`finest` is the state of the trajectory that errors are measured against."""
        self.stepper, self.case, self.block = stepper, case, start.block
        self._number = self.block.cases.index(case.name)
        self._keep_paths, flow = job.settings.observe.keep_paths, job.flow(case)
        self._quantities = Quantities(job.settings, case, flow.grid)
        lanes = stepper.lanes(len(self.block.samples))
        self._used = np.arange(lanes) < len(self.block.samples)
        self._noise = Noise(job, case, self.block, lanes, stepper.substeps)
        self._step_seconds: deque[float] = deque(maxlen=256)
        self.series = Series(case, self._quantities, lanes)

        u, space = np.repeat(stepper.initial[:, None], lanes, axis=1), stepper.space
        self.state = {
            "velocity": u,
            "velocity_guess": u,
            "effort": np.zeros((len(EFFORTS), lanes), dtype=np.int64),
            "failed_at": np.full(lanes, -1),
        }
        self._numberings = {"velocity": space.velocity, "velocity_guess": space.velocity}
        for declared in self._quantities.states:
            shape = declared.shape
            if declared.field:
                numbering = self._numberings[declared.name] = getattr(space, declared.field)
                shape += (len(numbering.index),)
            self.state[declared.name] = np.zeros((*shape, lanes))

        if not start.step:
            self._restore(start)  # where an earlier leg ended, if there is one
        context = Context(job.settings, case, flow, stepper, self.state, finest)
        self._observers = [observer(context) for observer in self._quantities.observers]
        if start.step:
            self._restore(start)
            finest_steps = job.settings.case(self.block.cases[-1]).steps
            self.series.n += start.step * case.steps // finest_steps
        else:
            self._observe_state()

    @property
    def n(self) -> int:
        return self.series.n

    @property
    def live(self) -> np.ndarray:
        return self._used & (self.state["failed_at"] < 0)

    def _observe_state(self) -> None:
        for observer in self._observers:
            if values := observer.on_state(self.state["velocity"]):
                self.series.write(values)

    def advance(self) -> Step:
        state, n, live, started = self.state, self.n, self.live, time.process_time()
        old, dW = state["velocity"], self._noise.of_step(n)
        step = self.stepper.step(n * self.case.step, old, state["velocity_guess"], dW, live)
        solved = live & (step.outcome != Outcome.FAILED)
        state["effort"] += [step.outcome == Outcome.RETRIED, step.iterations, step.factorisations]
        if not solved.all():
            state["failed_at"][live & ~solved] = n
            step = replace(
                step,
                velocity=np.where(solved, step.velocity, old),
                midpoint=np.where(solved, step.midpoint, old),
                pressure=np.where(solved, step.pressure, 0),
            )
        step_data = StepData(n, old, step, dW, solved)
        for observer in self._observers:
            if values := observer.on_step(step_data):
                self.series.write(values)
        state["velocity"], state["velocity_guess"] = step.velocity, step.midpoint
        self.series.advance()
        self._observe_state()
        self._step_seconds.append(time.process_time() - started)
        return step

    def save(self) -> Arrays:
        """The used lanes. Collective; only the group's first rank gets the fields."""
        saved = {}
        for name, array in (self.state | self.series.filled()).items():
            used, numbering = array[..., : len(self.block.samples)], self._numberings.get(name)
            saved[f"{self._number}/{name}"] = numbering.gather(used) if numbering else used.copy()
        return saved

    def _restore(self, saved: SavedBlock) -> None:
        # An unused lane repeats the last sample, so that its numbers are finite.
        lanes = np.minimum(np.arange(len(self._used)), len(self.block.samples) - 1)
        for state in (self.state, self.series.state):
            for name, blank in state.items():
                if (array := saved.state.get(f"{self._number}/{name}")) is not None:
                    if numbering := self._numberings.get(name):
                        array = array.take(numbering.index, axis=-2)
                    if state is self.series.state:
                        array = self.series.in_our_order(name, array, saved.columns)
                    array = array.take(lanes, axis=-1)
                    state[name] = np.zeros(blank.shape, blank.dtype)
                    state[name][: len(array)] = array

    def statistics(self, compared: np.ndarray) -> CaseStatistics:
        """Collective, after the last step; only the group's first rank gets the fields.

        The lanes in the mask `compared` have errors against the finest step.
        """
        samples, declared = np.array(self.block.samples), self._quantities.outputs
        counted = (samples != NOISE_FREE) & (self.case.name in self.block.counted)
        live = self.live[: len(samples)]
        good, lost = np.flatnonzero(counted & live), np.flatnonzero(counted & ~live)
        kept = good[samples[good] < self._keep_paths]
        *tables, histograms = self.series.finish(good)
        series, averages = (np.moveaxis(table, -1, 0) for table in tables)
        results = {name: a for observer in self._observers for name, a in observer.finish().items()}

        outputs = {}
        for name, output in declared.items():
            lanes = kept if output.kept == "paths" else good
            lanes = np.flatnonzero(compared) if output.compared else lanes
            values = np.moveaxis(results[name], -1, 0)[lanes]
            outputs[name] = collected(output, samples[lanes], values)
        noise_free = None
        if self.block.samples == (NOISE_FREE,):
            mask = 1.0 if live[0] else np.nan
            own = {n: a[..., 0] * mask for n, a in results.items() if not declared[n].compared}
            noise_free = NoiseFreeRun(series[0] * mask, averages[0] * mask, own)
        # The median leaves out the first steps, which also compile and factorise.
        step_seconds = self.stepper.space.total(np.array([np.median(self._step_seconds or [0.0])]))
        return CaseStatistics(
            series=Moments.of(series[good]),
            histograms=histograms,
            time_averages=Rows(samples[good], averages[good]),
            paths=Rows(samples[kept], series[kept]),
            wiener_increments=Rows(samples[kept], self._noise.kept(kept)),
            outputs=outputs,
            failed=Rows(samples[lost], self.state["failed_at"][lost]),
            effort=self.state["effort"][:, np.flatnonzero(counted)].sum(axis=1),
            noise_free=noise_free,
            seconds=float(step_seconds[0] * self.case.length * counted.any()),
        )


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
        self._compares = is_finest and self.block.samples != (NOISE_FREE,)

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

    def statistics(self) -> dict[str, CaseStatistics]:
        """Collective, once finished; only the group's first rank gets the fields."""
        used = len(self.block.samples)
        compared = self.finest.live[:used] & self._compares
        statistics = {c.case.name: c.statistics(compared & c.live[:used]) for c in self.coarse}
        # If it only runs for the others' errors, it has its own already.
        name = self.finest.case.name
        return statistics | {name: self.finest.statistics(compared & (name in self.block.counted))}
