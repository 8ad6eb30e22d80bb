"""Compute one sample of a run again, from its results file alone.

A run keeps statistics, and not each sample's fields. But a sample's noise follows from the seed and
its number, so solving it again gives the fields at every step. As it goes, the replay's kinetic
energy is checked against the stored one, so that it cannot quietly show another flow.

Firedrake and MPI are imported only once the steps begin.
"""

import operator
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ergoflow.ensemble.block import Block
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.trajectory import Trajectory
from ergoflow.errors import InputError, RunError, suggestion
from ergoflow.job.increments import KEY
from ergoflow.store.extracting import case_results
from ergoflow.store.migrations.wrong_equations import refuse_if_solved_wrongly
from ergoflow.store.results import ENERGY

if TYPE_CHECKING:
    from firedrake import Function

    from ergoflow.fem.pair import Pair


class Frame(NamedTuple):
    """A frame is a sample at one time. The pressure is that of the step which ends there."""

    t: float
    velocity: "Function"
    pressure: "Function | None"


class Replay:
    """A replay is one sample of one case, which gives a `Frame` for each step when iterated over.

    Bad input is refused as it is made, and nothing is solved until then.
    """

    def __init__(self, run_state: RunState, path: Path, name: str, sample: int) -> None:
        if name not in run_state.by_case:
            hint = suggestion(str(name), list(run_state.by_case))
            raise InputError(path, "case", f"there is no case {name!r}; {hint:.300}")
        self._run_state, self._path, self._sample = run_state, path, operator.index(sample)
        self.case = case = run_state.settings.case(name)
        if not 0 <= sample < case.samples:
            cause = f"{name} has the samples 0 to {case.samples - 1}, and not {sample}"
            raise InputError(path, "sample", cause)
        if run_state.starts and sample not in run_state.starts[name].samples:
            cause = f"{sample} has no start here: it is another shard's, or the earlier run lost it"
            raise InputError(path, "sample", cause)
        self._job = job = run_state.job(path)
        # A file that the results do not hold is looked for beside them, and must be the same one.
        files = {"mesh.file": job.settings.mesh.file, KEY: job.settings.ensemble.wiener_increments}
        for key, digest in job.file_digests.items():
            if digest != run_state.file_digests[key]:
                raise job.error(key, f"{job.named_file(str(files[key]))} is not this run's file")
        refuse_if_solved_wrongly(job, run_state, path)

    def __iter__(self) -> Iterator[Frame]:
        for n, pair, velocity, pressure in self._steps():
            yield Frame(
                n * self.case.step,
                pair.velocity.function(velocity, "velocity"),
                None if pressure is None else pair.pressure.function(pressure, "pressure"),
            )

    def nodal_values(self) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
        """Yield the time and the fields on the nodes of the results, at each kept time."""
        kept = set(self.case.kept.tolist())
        for n, pair, velocity, pressure in self._steps():
            if n in kept:
                vectors = pair.velocity.gather(velocity[:, None]).reshape(-1, pair.dimension)
                fields: dict[str, np.ndarray] = {"velocity": vectors}
                if pressure is not None:
                    fields["pressure"] = pair.pressure.gather(pressure[:, None]).ravel()
                yield n * self.case.step, fields

    def _steps(self) -> Iterator[tuple[int, "Pair", np.ndarray, np.ndarray | None]]:
        """Yield the number of each time, the spaces, and the unknowns of velocity and pressure."""
        from mpi4py import MPI

        from ergoflow.solvers.simulation import open_simulation

        case, run_state = self.case, self._run_state
        # The caller's own kernels, between two steps, must not go through our private cache.
        with open_simulation(self._job, MPI.COMM_SELF.Dup(), case) as simulation:
            stepper = simulation.stepper(case)
        block = Block((case.name,), (case.name,), (self._sample,), run_state.time_unit)
        trajectory = Trajectory(self._job, stepper, case, run_state.start(block))
        # The results hold the sample's energy at the kept times if its path is kept, and its mean
        # energy once it has been run. Either array is empty otherwise.
        stored = case_results(run_state, case)
        path = stored.series[ENERGY].paths[stored.kept_samples == self._sample].ravel()
        means = stored.series[ENERGY].averages["whole"][stored.samples == self._sample]
        at_step = dict(zip(case.kept.tolist(), path.tolist(), strict=False))
        column, energy_sum = run_state.quantities.stored[ENERGY.quantity].column, 0.0
        for n in range(case.first, case.steps + 1):
            pressure = trajectory.advance().pressure[:, 0] if n > case.first else None
            if not trajectory.live[0]:
                raise self._error(f"is lost: step {n - 1} fails")
            energy = trajectory.series.row[column, 0]
            if n in at_step:
                self._check(f"energy at t = {n * case.step:g}", energy, at_step[n], path.max())
            if n == case.steps and len(means):
                self._check("mean energy", energy_sum / case.length, means[0], means[0])
            energy_sum += energy
            yield n, simulation.pair, trajectory.state["velocity"][:, 0], pressure

    def _check(self, what: str, value: float, stored: float, scale: float) -> None:
        """Raise a RunError if a value departs from the stored one, as a share of `scale`."""
        # Another machine, or a group of ranks, may end each step's iteration elsewhere.
        slack = min(max(1e-6, 100 * self._run_state.settings.solver.tolerance), 0.1)
        if not abs(value - stored) <= slack * scale:
            raise self._error(
                f"does not come out as it is stored: its {what} is {value:.9g}, and was "
                f"{stored:.9g}. The file's attribute `sittings` has the versions that computed it"
            )

    def _error(self, cause: str) -> RunError:
        return RunError(f"{self._path}: sample {self._sample} of {self.case.name} {cause}")
