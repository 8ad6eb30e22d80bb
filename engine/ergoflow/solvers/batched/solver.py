"""A block's samples in SIMD lanes, with SNES behind them for any step that they cannot solve."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ergoflow.errors import InputError
from ergoflow.model.equations import CONVECTION, STRESS
from ergoflow.solvers import iteration
from ergoflow.solvers.batched.dense import DenseFlow, DenseStep, is_dense
from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.batched.interface import Rules, Step, pack
from ergoflow.solvers.batched.library import Kernels, Law
from ergoflow.solvers.batched.shared import BatchedRecurrence, LinearStep, SharedFactors
from ergoflow.solvers.batched.tables import build_problem
from ergoflow.solvers.costs import FEW_LANES, lanes_that_fit
from ergoflow.solvers.interfaces import Midpoint, MidpointSolver, NoiseFlow, Outcome
from ergoflow.solvers.series import NoiseSeries
from ergoflow.solvers.system import Drift, System

CAREFUL_ITERATIONS = 60  # the other lanes wait for these, so SNES takes over sooner
LARGE_FACTORS = 300_000  # entries; more outgrow the cache


class BatchedSystem:
    """A flow's tables, which serve all its fluids and steps. It needs a group of one rank."""

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance, self.layout = system, tolerance, Layout(system.unknowns)
        self._problem = build_problem(system, self.layout)
        self._most = lanes_that_fit(system.flow, self.layout.factor_entries)
        large = self.layout.factor_entries > LARGE_FACTORS
        self._fewest = min(FEW_LANES, self._most) if large else self._most
        self._kernels: dict[tuple[str, int], Kernels] = {}

    def kernels(self, law: str, few: bool = False) -> Kernels:
        problem, lanes = self._problem, self._fewest if few else self._most
        if (law, lanes) not in self._kernels:
            _, points, nodes, dimension = problem.gradients.shape
            sizes = {"MOST_LANES": lanes, "DIM": dimension, "NODES": nodes, "POINTS": points}
            sizes["CONVECTION_POINTS"] = len(problem.shapes) * self.system.flow.convection
            self._kernels[law, lanes] = Kernels(problem, sizes, law)
        return self._kernels[law, lanes]

    def noise_flow(self) -> NoiseFlow:
        """The kernels of any fluid will do, but there must be some."""
        system, pair, kernels = self.system, self.system.pair, next(iter(self._kernels.values()))
        if is_dense(system):
            return DenseFlow(system, kernels, self.tolerance)
        factors = SharedFactors(system, self.layout, kernels, pair.on_components(pair.mass.data))
        recurrence = BatchedRecurrence(kernels, factors, pair.mass.nnz)
        return NoiseSeries(system, recurrence, factors.solve_one, self.tolerance)


class BatchedSolver:
    """The `MidpointSolver` of solvers/interfaces.py. If it is not `noisy`, its ΔW will be zero."""

    def __init__(
        self,
        batched: BatchedSystem,
        drift: Drift,
        noisy: bool,
        fallback: Callable[[], MidpointSolver],
    ) -> None:
        self._system, self._layout, self._drift = batched.system, batched.layout, drift
        # Additive noise leaves the matrix as it is.
        self._tolerance, self._noisy = batched.tolerance, noisy and batched.system.noise.any()
        for key, form in drift.terms.items():
            if key not in (STRESS, CONVECTION) and drift.midpoint in form.coefficients():
                cause = 'the batched stepper has no kernel for it; use stepper = "snes"'
                raise InputError(self._system.flow.source, key, cause)
        self._law = Law(drift.fluid)
        self.kernels = batched.kernels(self._law.source)
        self._few_kernels = partial(batched.kernels, self._law.source, few=True)
        self._fallback = cache(fallback)
        self._shortcuts: dict[float, DenseStep | LinearStep | None] = {}
        self._rules: dict[float, object] = {}

    def lanes(self, samples: int) -> int:
        return samples + -samples % self.kernels.lanes

    def rules(self, tau: float) -> object:
        if tau not in self._rules or self._system.flow.unsteady:
            pair, drift, unknowns = self._system.pair, self._drift, self._system.unknowns
            load = self._layout.by_slots(drift.load)
            load[self._layout.of_pressures[unknowns.unpinned]] = unknowns.mean_divergence
            # Rounded factors leave a hundredth of the last correction in the constraint. An element
            # with discontinuous pressures is chosen because it leaves no divergence at all.
            strictness = 1 if pair.pressure.continuous else 100
            size = self._system.flow.unknowns
            rules = Rules(
                numbers=np.array(self._law.numbers),
                thinning=drift.fluid.thinning,
                picard_first=drift.fluid.picard_contracts,
                tau=tau,
                load=load,
                load_norm=drift.load_norm,
                tolerance=max(self._tolerance / strictness, min(self._tolerance, 1e-13)),
                floor_per_norm=iteration.floor_per_norm(pair.volume, pair.dimension),
                refresh=iteration.refresh_period(size),
                symmetric=not (self._noisy or self._system.flow.convection),
                quick_iterations=iteration.quick_iterations(size),
                careful_iterations=CAREFUL_ITERATIONS,
            )
            self._rules[tau] = pack(rules)
        return self._rules[tau]

    def _shortcut(self, tau: float) -> DenseStep | LinearStep | None:
        """A direct solve that all samples share, if the drift is linear."""
        if tau not in self._shortcuts:
            system, drift, self._shortcuts[tau] = self._system, self._drift, None
            if not drift.nonlinear and not self._noisy:
                self._shortcuts[tau] = LinearStep(system, drift, self._layout, self.kernels, tau)
            elif not drift.nonlinear and is_dense(system) and not system.flow.unsteady:
                self._shortcuts[tau] = DenseStep(system, drift, self.kernels, tau)
        return self._shortcuts[tau]

    def forget(self) -> None:
        self._shortcuts.clear()

    def solve(
        self,
        tau: float,
        old: np.ndarray,
        guess: np.ndarray,
        dW: np.ndarray,
        live: np.ndarray,
        noise_on_old: bool = False,
    ) -> Midpoint:
        kernels, width = self.kernels, len(live)
        rules = self.rules(tau)
        dissipation, counts = np.zeros(width), np.zeros((3, width), dtype=np.int64)
        # No shortcut has the noise at the old velocity, unless it is additive and so just doubles.
        if shortcut := None if noise_on_old and self._noisy else self._shortcut(tau):
            with np.errstate(all="ignore"):
                midpoint, multiplier = shortcut.solve(old, 2 * dW if noise_on_old else dW)
            kernels.run("dissipation_of", rules, width, midpoint, dissipation)
            counts[0] = np.where(shortcut.error(dW) <= self._tolerance, 0, Outcome.FAILED) * live
            counts[1] = live
        else:
            if self._system.flow.boundary.unsteady:
                unknowns, guess = self._system.unknowns, guess.copy()
                given = unknowns.of_velocity.given
                guess[given] = unknowns.boundary_values[given, None]
            midpoint = np.zeros(old.shape)
            multiplier = np.zeros((self._system.pair.pressure.owned, width))
            outputs = midpoint, multiplier, dissipation, *counts
            step = Step(width, noise_on_old, old, guess, dW, live, *outputs)
            if not live[FEW_LANES:].any():
                kernels = self._few_kernels()
            kernels.run("step", rules, pack(step))
        solution = Midpoint(midpoint, multiplier, dissipation, *counts)

        unsolved = live & ((solution.outcome == Outcome.FAILED) | ~np.isfinite(dissipation))
        if unsolved.any():
            retry = self._fallback().solve(tau, old, guess, dW, unsolved, noise_on_old)
            np.copyto(midpoint, retry.velocity, where=unsolved)
            np.copyto(multiplier, retry.multiplier, where=unsolved)
            np.copyto(dissipation, retry.dissipation, where=unsolved)
            np.copyto(solution.outcome, np.maximum(retry.outcome, Outcome.RETRIED), where=unsolved)
            counts[1:] += retry.iterations, retry.factorisations
        return solution
