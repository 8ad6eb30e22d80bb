"""Compute one sample of a run again, from its results file alone."""

import operator
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ergoflow.ensemble.block import Block
from ergoflow.ensemble.quantities import windows
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.trajectory import Trajectory
from ergoflow.errors import InputError, RunError, suggestion
from ergoflow.job.case import Case
from ergoflow.job.increments import KEY
from ergoflow.job.job import Job
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly

if TYPE_CHECKING:
    from firedrake import Function

    from ergoflow.fem.pair import Pair


class Frame(NamedTuple):
    """A sample at one time. The pressure is that of the step which ends there."""

    t: float
    velocity: "Function"
    pressure: "Function | None"


def _job_of(run_state: RunState, path: Path) -> Job:
    """The run's job, with the very files that it had."""
    job = run_state.job(path)
    names = {"mesh.file": job.settings.mesh.file, KEY: job.settings.ensemble.wiener_increments}
    for key, digest in job.file_digests.items():
        if digest != run_state.file_digests[key]:
            raise job.error(key, f"{job.named_file(str(names[key]))} is not the file of this run")
    return job


class Stored:
    """What the results hold of a sample's energy: its path if that is kept, and its mean."""

    def __init__(self, run_state: RunState, case: Case, sample: int, where: str) -> None:
        statistics, energy = (
            run_state.statistics[case.name],
            run_state.quantities.named["kinetic_energy"],
        )
        self.column, self._case, self._where, self._sum = energy.column, case, where, 0.0
        path = energy.pick(statistics.paths.values)[statistics.paths.samples == sample].ravel()
        self._path = dict(zip(case.kept.tolist(), path.tolist(), strict=False))
        self._largest = path.max(initial=0)
        means = energy.pick(statistics.time_averages.values)[:, list(windows(case)).index("whole")]
        self._means = means[
            statistics.time_averages.samples == sample
        ]  # none if it is yet to be run
        # Another machine, or a group of ranks, may end each step's iteration elsewhere.
        self._slack = min(max(1e-6, 100 * run_state.settings.solver.tolerance), 0.1)

    def check(self, n: int, energy: float) -> None:
        """To be called with each n in turn."""
        if n in self._path:
            what = f"energy at t = {n * self._case.step:g}"
            self._compare(what, energy, self._path[n], self._largest)
        for mean in self._means if n == self._case.steps else ():
            self._compare("mean energy", self._sum / self._case.length, mean, mean)
        self._sum += energy

    def _compare(self, what: str, value: float, stored: float, scale: float) -> None:
        if not abs(value - stored) <= self._slack * scale:
            raise RunError(
                f"{self._where} does not come out as it is stored: its {what} is {value:.9g}, "
                f"and was {stored:.9g}. The attribute `sittings` has the versions that computed it"
            )


class Replay:
    """Bad input is refused as this is made, and nothing is solved until it is iterated over."""

    def __init__(self, run_state: RunState, path: Path, name: str, sample: int) -> None:
        if name not in run_state.statistics:
            hint = suggestion(str(name), list(run_state.statistics))
            raise InputError(path, "case", f"there is no case {name!r}; {hint:.300}")
        self._run_state, self._path, self._sample = run_state, path, operator.index(sample)
        self.case = case = run_state.settings.case(name)
        if not 0 <= sample < case.samples:
            cause = f"{name} has the samples 0 to {case.samples - 1}, and not {sample}"
            raise InputError(path, "sample", cause)
        if run_state.starts and sample not in run_state.starts[name].samples:
            cause = f"{sample} has no start here: it is another shard's, or an earlier leg lost it"
            raise InputError(path, "sample", cause)
        self._job = _job_of(run_state, path)
        refuse_if_solved_wrongly(self._job, run_state, path)

    def __iter__(self) -> Iterator[Frame]:
        for n, pair, velocity, pressure in self._steps():
            yield Frame(
                n * self.case.step,
                pair.velocity.function(velocity, "velocity"),
                None if pressure is None else pair.pressure.function(pressure, "pressure"),
            )

    def nodal_values(self) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
        """The fields on the nodes of the results, at the times that its series keep."""
        kept = set(self.case.kept.tolist())
        for n, pair, velocity, pressure in self._steps():
            if n in kept:
                vectors = pair.velocity.gather(velocity[:, None]).reshape(-1, pair.dimension)
                fields: dict[str, np.ndarray] = {"velocity": vectors}
                if pressure is not None:
                    fields["pressure"] = pair.pressure.gather(pressure[:, None]).ravel()
                yield n * self.case.step, fields

    def _steps(self) -> Iterator[tuple[int, "Pair", np.ndarray, np.ndarray | None]]:
        from mpi4py import MPI

        from ergoflow.solvers.simulation import open_simulation

        case, run_state = self.case, self._run_state
        # The caller's own kernels, between two steps, must not go through our private cache.
        with open_simulation(self._job, MPI.COMM_SELF.Dup(), case) as simulation:
            stepper = simulation.stepper(case)
        block = Block((case.name,), (case.name,), (self._sample,), run_state.time_unit)
        trajectory = Trajectory(self._job, stepper, case, run_state.start(block))
        where = f"{self._path}: sample {self._sample} of {case.name}"
        stored = Stored(run_state, case, self._sample, where)
        for n in range(case.first, case.steps + 1):
            pressure = trajectory.advance().pressure[:, 0] if n > case.first else None
            if not trajectory.live[0]:
                raise RunError(f"{where} is lost: step {n - 1} fails")
            stored.check(n, trajectory.series.row[stored.column, 0])
            yield n, simulation.pair, trajectory.state["velocity"][:, 0], pressure
