"""Step a block of samples through time, and show each step to the observers.

A `Trajectory` does this for one case. A `RunningBlock` has a trajectory for each of the block's
cases, and steps them so that all reach the same times together.

The samples advance side by side, one to a lane, and the lane is the last axis of every array. If a
sample's step fails it is lost, and its lane stands still from then on. Nothing reaches the run's
statistics before the block has finished, so a lost sample leaves no trace in them.

Several ranks may share a block. They must then all call each method together, and only the first
of them gets the fields in what is returned.
"""

import time
from collections import deque
from dataclasses import replace

import numpy as np

from ergoflow.ensemble.block import NOISE_FREE, SavedBlock, Times
from ergoflow.ensemble.brownian import BlockNoise
from ergoflow.ensemble.controls import CONTROLS, ControlMeans
from ergoflow.ensemble.last_states import last_states, noise_free_state, reached
from ergoflow.ensemble.quantities import Quantities, SeriesRecorder, stretch_edges
from ergoflow.ensemble.size import state_quotas
from ergoflow.ensemble.statistics import EFFORTS, CaseStatistics, NoiseFreeRun, Rows, collected
from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.observers.moments import Moments
from ergoflow.observers.observer import Arrays, Context, StepData
from ergoflow.solvers.interfaces import Outcome, Simulation, Step, Stepper


class Trajectory:
    """A trajectory steps a block's samples in one case, and records what the observers measure.

    A restart needs only `state` and the recorder's state.
    """

    def __init__(
        self,
        job: Job,
        stepper: Stepper,
        case: Case,
        start: SavedBlock,
        finest: Arrays | None = None,
    ) -> None:
        """Take up a block where it was saved, or at its beginning.

        `finest` is the state of the trajectory that errors are measured against, if it is another.
        """
        self.stepper, self.case, self.block = stepper, case, start.block
        position = self.block.cases.index(case.name)
        self._prefix = f"{position}/"  # of its arrays in a saved block
        self._keep_paths, flow = job.settings.observe.keep_paths, job.flow(case)
        # Without noise the first sample is the noise-free run too.
        self.gives_noise_free = self.block.samples == (NOISE_FREE,) or (
            job.settings.flow.deterministic and case.name in self.block.counted
        )
        self._quantities = Quantities(job.settings, case, flow.grid)
        # A stepper may want more lanes than there are samples, to fill its vector registers.
        lanes = stepper.lanes(len(self.block.samples))
        self._used = np.arange(lanes) < len(self.block.samples)
        self._noise = BlockNoise(job, case, self.block, lanes, stepper.substeps)
        self.controls: ControlMeans | None = None  # the noise-free run has no path to go through
        if CONTROLS in self._quantities.outputs and self.block.samples != (NOISE_FREE,):
            edges, increments = stretch_edges(case), self._noise.of_step
            self.controls = ControlMeans(job.settings, case, job.dimension, edges, increments)
        self._step_seconds: deque[float] = deque(maxlen=256)
        self._noise_seconds, self._timed_steps = 0.0, 0  # noise is drawn for many steps at once
        self.series = SeriesRecorder(case, self._quantities, lanes)

        u, space = np.repeat(stepper.initial[:, None], lanes, axis=1), stepper.space
        self.state = {
            "velocity": u,
            "velocity_guess": u,  # the last midpoint, where the next solve starts
            "effort": np.zeros((len(EFFORTS), lanes), dtype=np.int64),
            "failed_at": np.full(lanes, -1),  # the n of the step that lost each sample, or −1
        }
        # For each array that is a field, the place of this rank's unknowns in the mesh's order.
        self._numberings = {"velocity": space.velocity, "velocity_guess": space.velocity}
        for declared in self._quantities.saved_arrays:
            shape = declared.shape
            if declared.field:
                numbering = self._numberings[declared.name] = getattr(space, declared.field)
                shape += (len(numbering.index),)
            self.state[declared.name] = np.zeros((*shape, lanes))

        # Observers set their arrays up from the first velocity, which may be an earlier run's last.
        # A block that is under way then replaces those arrays by its saved ones.
        saved = self._our_arrays(start)
        if not start.step:
            self._restore(saved, case)
        now = self._noise.instant(case.first)
        context = Context(job.settings, case, flow, stepper, self.state, finest or self.state, now)
        self._observers = [observer(context) for observer in self._quantities.observers]
        if start.step:
            earlier = start.earlier[position].given_to(case) if start.earlier else case
            n = reached(case, start.step, job.settings.case(self.block.cases[-1]).step)
            self._restore(saved, earlier)
            self.series.restore(saved, start.columns, n, earlier)
            if Times.of(earlier) != Times.of(case):
                for observer in self._observers:
                    observer.on_new_times(earlier, n)
        else:
            self._observe_state()

    @property
    def n(self) -> int:
        """The time index of the present velocity, counted from time 0."""
        return self.series.n

    @property
    def live(self) -> np.ndarray:
        """The mask of the lanes with a sample that is not lost."""
        return self._used & (self.state["failed_at"] < 0)

    def _observe_state(self) -> None:
        for observer in self._observers:
            if values := observer.on_state(self.state["velocity"]):
                self.series.write(values)

    def advance(self) -> Step:
        """Take one time step in every live lane, record it, and return it."""
        state, n, live, started = self.state, self.n, self.live, time.process_time()
        old, interval = state["velocity"], self._noise.interval(n)
        drawn = time.process_time()
        step = self.stepper.step(interval, old, state["velocity_guess"], live)
        solved = live & (step.outcome != Outcome.FAILED)
        state["effort"] += [step.outcome == Outcome.RETRIED, step.iterations, step.factorisations]
        if not solved.all():
            state["failed_at"][live & ~solved] = n
            # The other lanes contain junk, and observers need finite numbers there.
            step = replace(
                step,
                velocity=np.where(solved, step.velocity, old),
                midpoint=np.where(solved, step.midpoint, old),
                pressure=np.where(solved, step.pressure, 0),
            )
        step_data = StepData(n, old, step, interval, solved)
        for observer in self._observers:
            if values := observer.on_step(step_data):
                self.series.write(values)
        state["velocity"], state["velocity_guess"] = step.velocity, step.midpoint
        self.series.advance()
        self._observe_state()
        self._step_seconds.append(time.process_time() - drawn)
        self._noise_seconds += drawn - started
        self._timed_steps += 1
        return step

    def save(self) -> Arrays:
        """Return copies of all that a restart needs, for the lanes that have samples."""
        saved = {}
        for name, array in (self.state | self.series.filled()).items():
            used, numbering = array[..., : len(self.block.samples)], self._numberings.get(name)
            saved[self._prefix + name] = numbering.gather(used) if numbering else used.copy()
        return saved

    def _our_arrays(self, saved: SavedBlock) -> Arrays:
        """Return this case's arrays of a saved block, with our lanes and this rank's unknowns."""
        # An unused lane repeats the last sample, so that its numbers are finite.
        lanes = np.minimum(np.arange(len(self._used)), len(self.block.samples) - 1)
        arrays = {}
        for name in (*self.state, *self.series.state):
            if (array := saved.state.get(self._prefix + name)) is not None:
                if numbering := self._numberings.get(name):
                    array = array.take(numbering.index, axis=-2)
                arrays[name] = array.take(lanes, axis=-1)
        return arrays

    def _restore(self, saved: Arrays, earlier: Case) -> None:
        """Put saved arrays in place of ours. The case had the times of `earlier` then."""
        by_snapshot = {array.name for array in self._quantities.saved_arrays if array.by_snapshot}
        for name in self.state.keys() & saved.keys():
            array = saved[name]
            if name in by_snapshot:
                taken, rest = np.split(array, [len(earlier.snapshots)])
                at = dict(zip(earlier.snapshots, taken, strict=True))
                to_come = np.zeros(array.shape[1:])
                array = np.array([*(at.get(n, to_come) for n in self.case.snapshots), *rest])
            self.state[name] = array.astype(self.state[name].dtype, order="C")

    def finish(self, compared: np.ndarray) -> CaseStatistics:
        """Return what these samples add to the case's statistics, after their last step.

        Errors against the finest step are taken from the lanes in the mask `compared`.
        """
        samples, declared = np.array(self.block.samples), self._quantities.outputs
        counted = (samples != NOISE_FREE) & (self.case.name in self.block.counted)
        live = self.live[: len(samples)]
        # These are lanes: of the samples that count, that are lost, and whose paths are kept.
        good, lost = np.flatnonzero(counted & live), np.flatnonzero(counted & ~live)
        kept = good[samples[good] < self._keep_paths]
        series, averages, histograms = self.series.finish(good)
        stretches = self.series.stretches()
        results = {name: a for observer in self._observers for name, a in observer.finish().items()}
        if self.controls:
            results[CONTROLS] = self.controls.finish()
        elif CONTROLS in declared:
            results[CONTROLS] = np.zeros((*declared[CONTROLS].shape, len(self._used)))

        outputs = {}
        for name, output in declared.items():
            lanes = kept if output.kept == "paths" else good
            lanes = np.flatnonzero(compared) if output.compared else lanes
            values = np.moveaxis(results[name], -1, 0)[lanes]
            outputs[name] = collected(output, samples[lanes], values)
        noise_free = None
        if self.gives_noise_free:
            factor = 1.0 if live[0] else np.nan  # a run that failed has no numbers
            own = {n: a[..., 0] * factor for n, a in results.items() if not declared[n].compared}
            noise_free = NoiseFreeRun(
                series[0] * factor, averages[0] * factor, stretches[0] * factor, own
            )
        # The median leaves out the first steps, which also compile and factorise.
        seconds = np.median(self._step_seconds or [0.0])
        seconds += self._noise_seconds / max(self._timed_steps, 1)
        step_seconds = self.stepper.space.total(np.array([seconds]))
        return CaseStatistics(
            series=Moments.of(series[good]),
            histograms=histograms,
            time_averages=Rows(samples[good], averages[good]),
            stretches=Rows(samples[good], stretches[good]),
            paths=Rows(samples[kept], series[kept]),
            wiener_increments=Rows(samples[kept], self._noise.kept(kept)),
            outputs=outputs,
            failed=Rows(samples[lost], self.state["failed_at"][lost]),
            effort=self.state["effort"][:, np.flatnonzero(counted)].sum(axis=1),
            noise_free=noise_free,
            seconds=float(step_seconds[0] * self.case.length * counted.any()),
        )


class RunningBlock:
    """A running block advances its cases together, on one Brownian path for each sample.

    Most blocks have one case. With `observe.convergence` there is one for each step size, and each
    coarse one measures its errors against the finest as it goes, so no path has to be stored.
    """

    def __init__(self, job: Job, simulation: Simulation, saved: SavedBlock) -> None:
        self.block = saved.block
        *coarse, last = map(job.settings.case, self.block.cases)
        self.finest = Trajectory(job, simulation.stepper(last), last, saved)
        state = self.finest.state
        self._coarse = [Trajectory(job, simulation.stepper(c), c, saved, state) for c in coarse]
        self._levels = [*self._coarse, self.finest]
        # A block that was begun before the job gained a finer step has no errors to give.
        is_finest = any(ladder[-1].name == last.name for ladder in job.settings.ladders)
        self._compares = is_finest and self.block.samples != (NOISE_FREE,)
        self._quotas = state_quotas(job)

    @property
    def step(self) -> int:
        """How many of the finest steps are taken."""
        return self.finest.n - self.finest.case.first

    @property
    def _has_ended(self) -> bool:
        """Whether the block has reached the end, or has lost all of its samples."""
        at_end = self.finest.n == self.finest.case.steps
        return at_end or not any(level.live.any() for level in self._levels)

    @property
    def _controls_behind(self) -> list[ControlMeans]:
        return [one.controls for one in self._levels if one.controls and one.controls.is_behind]

    @property
    def finished(self) -> bool:
        """Whether so little is left that `finish` can do it without delaying a stop."""
        return self._has_ended and not self._controls_behind

    def advance(self) -> None:
        """Take one of the finest steps, and then each coarser step that ends with it.

        After the last one, take some steps of the control variates instead.
        """
        if self._has_ended:
            self._controls_behind[0].advance()
            return
        self.finest.advance()
        for level in self._coarse:
            if self.step % (self.finest.case.steps // level.case.steps) == 0:
                level.advance()

    def save(self) -> SavedBlock:
        """Return the block as it stands. Only the first rank's copy can be continued."""
        state = {name: array for level in self._levels for name, array in level.save().items()}
        return SavedBlock(self.block, self.step, state, columns=self.finest.series.columns)

    def finish(self) -> dict[str, CaseStatistics]:
        """Return what the finished block adds to the statistics of each of its cases."""
        used, finest = len(self.block.samples), self.finest.case
        keeps_states = min(self.block.samples) < self._quotas[finest.name]
        keeps_states |= any(level.gives_noise_free for level in self._levels)
        # This comes first, since finishing changes the sums.
        saved = self.save() if keeps_states and self.step else None
        compared = self.finest.live[:used] & self._compares
        by_case = {c.case.name: c.finish(compared & c.live[:used]) for c in self._coarse}
        # If the finest case only runs for the others' errors, it has its own already.
        by_case[finest.name] = self.finest.finish(compared & (finest.name in self.block.counted))
        if saved:
            for level in self._levels:
                case, statistics = level.case, by_case[level.case.name]
                statistics.last_states = last_states(saved, case, finest, self._quotas[case.name])
                if level.gives_noise_free:
                    statistics.last_states[NOISE_FREE] = noise_free_state(saved, case, finest)
        return by_case
