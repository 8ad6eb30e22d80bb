"""A block's samples in SIMD lanes, with SNES behind them for any step that they cannot solve."""

from functools import cached_property

import numpy as np

from ergoflow.fem import iteration
from ergoflow.fem.batched.library import Kernels, Rules
from ergoflow.fem.batched.newtonian import MAX_VELOCITIES, Newtonian
from ergoflow.fem.batched.tables import build_tables, factor_entries
from ergoflow.fem.saddle import Saddle
from ergoflow.fem.snes import SnesStepper
from ergoflow.job.schema import Case
from ergoflow.sampling.quantities import Quantities
from ergoflow.sampling.stepper import Outcome, Step
from ergoflow.sampling.trajectory import inner

MEMORY_BOUND = 2 * 2**30  # bytes, for the lanes of one block
WIDTHS = (32, 16, 8, 4, 2)
LEAF_UNKNOWNS = 30  # parts of the mesh with about so few are not dissected further
CAREFUL_ITERATIONS = 60  # the other lanes wait for these, so SNES takes over sooner


class BatchedStepper:
    """The `Stepper` of sampling/stepper.py, on one rank."""

    def __init__(self, saddle: Saddle) -> None:
        self._saddle, self._discretisation = saddle, saddle.discretisation
        d = self._discretisation
        self.fronts = saddle.fronts(
            leaf=max(1, LEAF_UNKNOWNS * len(d.job.mesh.cells) // saddle.size)
        )
        points = len(d.triangulation.rule(d.job.quadrature_degree)[1])
        self.width = self._width(points)
        nodes = d.velocity.cell_nodes.shape[1]
        sizes = {"WIDTH": self.width, "DIM": d.dimension, "NODES": nodes, "POINTS": points}
        self.kernels = Kernels(build_tables(saddle, self.fronts), sizes)
        self._newtonian: dict[Case, Newtonian] = {}
        if d.job.settings.solver.petsc:
            _ = self._fallback  # which tries the options out before the run relies on them

    def _width(self, points: int) -> int:
        d, job = self._discretisation, self._discretisation.job
        linearisation = len(job.mesh.cells) * points * (2 + d.dimension * (d.dimension + 1))
        solver = 4 * (factor_entries(self.fronts) + linearisation) + 8 * d.mass.nnz
        columns = Quantities(job.settings, d.dimension).width + len(d.noise)
        states = [
            (len(c.snapshots) + 16) * job.unknowns + columns * c.steps for c in job.settings.cases
        ]
        coupled = len(job.settings.levels) if job.settings.observe.convergence else 1
        lane = solver + 8 * coupled * max(states)
        for width in WIDTHS:
            if width * lane <= MEMORY_BOUND:
                return width
        cause = (
            f"a sample takes {lane / 2**30:.1f} GiB, and a block may take {MEMORY_BOUND / 2**30:g}"
        )
        raise job.error("solver.stepper", f'{cause}; use "snes" for a job this large')

    @cached_property
    def _fallback(self) -> SnesStepper:
        return SnesStepper(self._saddle)

    def rules(self, case: Case) -> Rules:
        d, rheology = self._discretisation, self._discretisation.rheology(case)
        return Rules(
            *rheology.parameters,
            tau=case.step,
            tolerance=d.job.settings.solver.tolerance,
            force_norm=d.force_norm,
            strain_per_norm=iteration.FLOOR * d.strain_per_norm,
            volume=d.volume,
            refresh=iteration.REFRESH,
            quick_iterations=iteration.QUICK_ITERATIONS,
            careful_iterations=CAREFUL_ITERATIONS,
            picard_first=rheology.picard_contracts,
        )

    def _shortcut(self, case: Case) -> Newtonian | None:
        d = self._discretisation
        if not d.rheology(case).linear or len(d.noise) > 1 or self._saddle.split > MAX_VELOCITIES:
            return None
        if case not in self._newtonian:
            if not d.job.settings.observe.convergence:
                self._newtonian.clear()
            self._newtonian[case] = Newtonian(self._saddle, self.kernels, case.step, self.width)
        return self._newtonian[case]

    def step(
        self, case: Case, velocity: np.ndarray, guess: np.ndarray, dW: np.ndarray, live: np.ndarray
    ) -> Step:
        d, rules = self._discretisation, self.rules(case)
        dissipation, counts = np.zeros(self.width), np.zeros((3, self.width), dtype=np.int64)
        with np.errstate(all="ignore"):
            if shortcut := self._shortcut(case):
                midpoint, pressure = shortcut.step(velocity, dW)
                self.kernels.call("dissipation_of", rules, midpoint, dissipation)
                counts[1] = live
            else:
                midpoint = np.zeros_like(velocity)
                pressure = np.zeros((d.pressure.owned, self.width))
                outputs = midpoint, pressure, dissipation, counts
                self.kernels.call("step", rules, velocity, guess, dW, live, *outputs)
            weights = np.broadcast_to(d.pressure_weights[:, None], pressure.shape)
            pressure -= inner(weights, pressure) / d.volume
            pressure /= case.step
        step = Step(velocity, midpoint, pressure, dissipation, *counts)

        unsolved = (step.outcome == Outcome.FAILED) | ~np.isfinite(dissipation)
        for lane in np.flatnonzero(live & unsolved):
            one = slice(lane, lane + 1)
            retry = self._fallback.step(
                case, velocity[:, one], guess[:, one], dW[:, one], live[one]
            )
            midpoint[:, one], pressure[:, one] = retry.midpoint, retry.pressure
            dissipation[one] = retry.dissipation
            step.outcome[one] = np.maximum(retry.outcome, Outcome.RETRIED)
            step.iterations[one] += retry.iterations
            step.factorisations[one] += retry.factorisations
        return step
