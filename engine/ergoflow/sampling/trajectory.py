"""A block's trajectories in one case: take a step, and measure it."""

from collections.abc import Mapping

import numpy as np

from ergoflow.job.formula import COORDINATES, VELOCITIES
from ergoflow.job.job import Job
from ergoflow.job.schema import Case
from ergoflow.sampling.brownian import block_increments
from ergoflow.sampling.quantities import Quantities
from ergoflow.sampling.stepper import Outcome, Stepper
from ergoflow.sampling.tally import EFFORTS, Record


def inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σ a·b in each lane. BLAS could round a lane differently according to its position."""
    return np.einsum("il,il->l", a, b)


class Trajectory:
    """Everything that a restart needs is in `state`, whose arrays end in the lane axis.

    An array whose name starts with `velocity` or `pressure` is a field of that kind.
    """

    def __init__(self, job: Job, stepper: Stepper, case: Case, samples: tuple[int, ...]) -> None:
        self.stepper, self.case, self.samples = stepper, case, samples
        self.quantities = Quantities(job.settings, job.dimension)
        space, width = stepper.space, stepper.lanes(len(samples))
        self._probes = space.evaluation(np.array(job.settings.observe.probes))
        self._integrands = job.settings.observe.integrals
        self._degree = 2 * job.velocity_nodes.degree + 2
        self.dW = block_increments(job, case, samples, width, stepper.substeps)
        self.used = np.arange(width) < len(samples)
        self.n = 0

        u = np.repeat(stepper.initial[:, None], width, axis=1)
        velocities, pressures = len(u), len(space.pressure.index)
        fields = len(case.snapshots) + 2
        self.state = {
            "velocity": u,
            "velocity_guess": u,
            "velocity_fields": np.zeros((fields, velocities, width)),
            "pressure_fields": np.zeros((fields, pressures, width)),
            "pressure_integral": np.zeros((pressures, width)),
            "series": np.zeros((case.steps + 1, self.quantities.width, width)),
            "effort": np.zeros((len(EFFORTS), width), dtype=np.int64),
            "failed_at": np.full(width, -1),
        }
        self._mass_u = space.mass(u)
        self.state["series"][0, : self.quantities.of_state] = space.total(self._of_state(u))
        if case.snapshots[0] == 0:
            self.state["velocity_fields"][0] = u

    @property
    def live(self) -> np.ndarray:
        return self.used & (self.state["failed_at"] < 0)

    def _of_state(self, u: np.ndarray) -> np.ndarray:
        space = self.stepper.space
        probes = space.velocity.apply(self._probes, u).reshape(-1, u.shape[1])
        return np.concatenate([inner(u, self._mass_u)[None] / 2, probes, self._integrals(u)])

    def _integrals(self, velocity: np.ndarray) -> np.ndarray:
        if not self._integrands:
            return np.zeros((0, velocity.shape[1]))
        rule = self.stepper.space.quadrature(self._degree)
        needed = {name for integrand in self._integrands.values() for name in integrand.variables}
        values = dict(zip(COORDINATES, rule.points.T[..., None], strict=False))
        for axis in (None, *range(rule.points.shape[1])):
            names = [u if axis is None else f"d{u}_d{COORDINATES[axis]}" for u in VELOCITIES]
            if needed.intersection(names):
                values.update(
                    zip(names, rule.at_points(velocity, axis).swapaxes(0, 1), strict=False)
                )
        shape = len(rule.points), velocity.shape[1]
        integrands = (np.broadcast_to(f(values), shape) for f in self._integrands.values())
        return np.array([rule.integrate(integrand) for integrand in integrands])

    def advance(self) -> None:
        state, space, n, live = self.state, self.stepper.space, self.n, self.live
        old, mass_old = state["velocity"], self._mass_u
        step = self.stepper.step(n * self.case.step, old, state["velocity_guess"], self.dW[n], live)
        solved = live & (step.outcome != Outcome.FAILED)
        state["failed_at"][live & ~solved] = n
        state["effort"] += [step.outcome == Outcome.RETRIED, step.iterations, step.factorisations]
        new, midpoint, pressure = step.velocity, step.midpoint, step.pressure
        if not solved.all():
            new, midpoint = np.where(solved, new, old), np.where(solved, midpoint, old)
            pressure = np.where(solved, pressure, 0)

        self._mass_u = space.mass(new)
        mass_midpoint = (
            (self._mass_u + mass_old) / 2 if self.stepper.centred else space.mass(midpoint)
        )
        of_step = [
            inner(midpoint, mass_midpoint) / 2,
            np.maximum(inner(new - old, self._mass_u - mass_old), 0),
        ]
        parts = np.concatenate([self._of_state(new), of_step, self._integrals(midpoint)])
        measured, split = space.total(parts), self.quantities.of_state
        state["series"][n + 1, :split] = measured[:split]
        state["series"][n, split:] = np.insert(measured[split:], 2, step.dissipation, axis=0)

        state["velocity"], state["velocity_guess"] = new, midpoint
        state["pressure_integral"] += self.case.step * pressure
        self._keep_fields(old, new, pressure)
        self.n += 1

    def _keep_fields(self, old: np.ndarray, new: np.ndarray, pressure: np.ndarray) -> None:
        velocities, pressures = self.state["velocity_fields"], self.state["pressure_fields"]
        snapshots = self.case.snapshots
        if self.n + 1 in snapshots:
            k = snapshots.index(self.n + 1)
            velocities[k], pressures[k] = new, pressure
        if self.n == 0 == snapshots[0]:
            pressures[0] = pressure  # no step ends at time 0
        count = self.n - self.case.burn_in + 1
        if count > 0:
            for (mean, squares), field in ((velocities[-2:], old), (pressures[-2:], pressure)):
                shift = field - mean  # Welford's update, in place
                shift *= 1 / count
                mean += shift
                shift *= shift
                shift *= count * (count - 1)
                squares += shift

    def save(self) -> dict[str, np.ndarray]:
        """Collective; only the group's first rank gets the fields."""
        saved = {}
        for name, array in self.state.items():
            numbering = getattr(self.stepper.space, name.split("_")[0], None)
            saved[name] = numbering.gather(array) if numbering else array.copy()
        saved["series"] = saved["series"][: self.n + 1]
        return saved

    def restore(self, n: int, saved: Mapping[str, np.ndarray]) -> None:
        series = self.state["series"]
        for name in self.state:
            numbering = getattr(self.stepper.space, name.split("_")[0], None)
            array = saved[name].take(numbering.index, axis=-2) if numbering else saved[name]
            self.state[name] = np.array(array, order="C")
        series[: n + 1] = saved["series"]
        self.state["series"], self.n = series, n
        self._mass_u = self.stepper.space.mass(self.state["velocity"])

    def record(self) -> Record:
        """Collective, after the last step; only the group's first rank gets the fields."""
        state, space = self.state, self.stepper.space
        velocities = space.velocity.gather(state["velocity_fields"])
        fields = np.concatenate([velocities, space.pressure.gather(state["pressure_fields"])], 1)
        fields[-1] /= self.case.steps - self.case.burn_in
        by_lane = (
            state["series"],
            self.dW.sum(axis=1),
            fields,
            state["failed_at"],
            state["effort"],
        )
        by_sample = (np.moveaxis(array, -1, 0)[: len(self.samples)] for array in by_lane)
        return Record(np.array(self.samples), *by_sample)
