"""The batched solver, which takes the implicit step of a block of samples in SIMD lanes.

A linear drift often has a shortcut: a direct solve that all samples share (shared.py, dense.py).
Otherwise the C kernels iterate. A Newtonian fluid with convection first tries factors that all
samples and steps share (krylov.h), and so does a mildly thinning fluid in a split step (uniform.h).
Any other takes a factorisation of its own in each lane (iterate.h). A lane that fails takes the
step again with the snes solver, which changes no bit of the others.

Shared factors would not serve every nonlinear stress: for p > 2 the viscosity has no bound, and the
iteration is slow or diverges where the preconditioner's is too small.

This solver needs a group of one rank. solvers/costs.py has its other limits.
"""

import math
from collections.abc import Callable
from ctypes import c_double
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from ergoflow.model.equations import CONVECTION, DRAG, STRESS
from ergoflow.solvers import iteration
from ergoflow.solvers.batched.dense import DenseFlow, DenseStep, has_dense_basis
from ergoflow.solvers.batched.dissection import Layout
from ergoflow.solvers.batched.library import Kernels, PrintedLaw, SharedKernels, pack
from ergoflow.solvers.batched.recurrence import BatchedRecurrence
from ergoflow.solvers.batched.shared import LinearStep, SharedFactors
from ergoflow.solvers.batched.tables import build_problem
from ergoflow.solvers.costs import (
    FEW_LANES,
    LANES,
    SINGLE_TOLERANCE,
    lanes_that_fit,
    no_kernel,
    suits_uniform_viscosity,
)
from ergoflow.solvers.interfaces import ImplicitStep, Midpoint, MidpointSolver, NoiseFlow, Outcome
from ergoflow.solvers.series import NoiseSeries
from ergoflow.solvers.system import Drift, System

CAREFUL_ITERATIONS = 60  # fewer than snes allows, because the other lanes wait for them
CONTRAST = 16  # uniform.h needs each cell's viscosity within this factor of the mean
KEPT_FACTORS = 16  # sets of Stokes factors, each as large as one or two lanes' own
LARGE_FACTORS = 300_000  # factors with more entries outgrow the processor's cache


class BatchedSystem:
    """A flow's tables and compiled kernels, which serve all its fluids and step sizes."""

    def __init__(self, system: System, tolerance: float) -> None:
        self.system, self.tolerance, self.layout = system, tolerance, Layout(system.unknowns)
        self._problem = build_problem(system, self.layout)
        self._most = lanes_that_fit(system.flow, self.layout.factor_entries)
        large = self.layout.factor_entries > LARGE_FACTORS
        self._narrow = [lanes for lanes in FEW_LANES if large and lanes < self._most]
        self._kernels: dict[tuple[str, int], Kernels] = {}

    def _lanes(self, samples: int) -> int:
        """Return how many lanes to take at a time, if only the first so many are in use.

        On a large mesh, idle lanes cost memory traffic, so narrow kernels are quicker for few
        samples.
        """
        return min((lanes for lanes in self._narrow if lanes >= samples), default=self._most)

    def kernels(self, law: str, samples: int = LANES[0]) -> Kernels:
        """Return the kernels for a law's source, and for so many samples."""
        pair, flow, lanes = self.system.pair, self.system.flow, self._lanes(samples)
        if (law, lanes) not in self._kernels:
            tables = self._problem.kept
            _, points, nodes, _ = tables["gradients"].shape
            sizes = {"MOST_LANES": lanes, "DIM": pair.dimension, "NODES": nodes, "POINTS": points}
            sizes["CONVECTION_POINTS"] = len(tables["shapes"]) if flow.convection else 0
            self._kernels[law, lanes] = Kernels(self._problem, sizes, law)
        return self._kernels[law, lanes]

    def shared_kernels(self, single: bool = False, samples: int = LANES[0]) -> SharedKernels:
        """Return the kernels for matrices that all lanes share, in double or `single` precision."""
        sizes = {"MOST_LANES": self._lanes(samples), "DIM": self.system.pair.dimension}
        return SharedKernels(self._problem, sizes, single)

    @cached_property
    def noise_flow(self) -> NoiseFlow:
        """The noise's exact flow."""
        system, pair = self.system, self.system.pair
        # Floats leave a little divergence, and users choose discontinuous pressures to have none.
        single = self.tolerance >= SINGLE_TOLERANCE and pair.pressure.continuous
        if has_dense_basis(system):
            return DenseFlow(system, self.shared_kernels(single), self.tolerance)
        kernels = self.shared_kernels()
        factors = SharedFactors(system, self.layout, kernels, pair.on_components(pair.mass.data))
        exact, rounded = BatchedRecurrence(factors, kernels), None
        if single:
            # Vectors with still fewer lanes than those of doubles would be no quicker.
            wide, narrow = (self.shared_kernels(True, n) for n in (LANES[0], kernels.lanes))
            rounded = BatchedRecurrence(factors, wide, narrow)
        return NoiseSeries(system, exact, self.tolerance, rounded)


class BatchedSolver:
    """A `MidpointSolver` of solvers/interfaces.py, for one flow and one fluid.

    If it is not `noisy`, ΔW will always be zero, as in the split scheme. `fallback` builds the snes
    solver, the first time that a lane needs it.
    """

    def __init__(
        self,
        batched: BatchedSystem,
        drift: Drift,
        noisy: bool,
        fallback: Callable[[], MidpointSolver],
    ) -> None:
        self._system, self._layout, self._drift = batched.system, batched.layout, drift
        # `_noisy` says whether the noise changes the matrix, which additive noise does not.
        self._tolerance, self._noisy = batched.tolerance, noisy and batched.system.noise.any()
        for key, form in drift.terms.items():
            if key not in (STRESS, CONVECTION, DRAG) and drift.midpoint in form.coefficients():
                raise no_kernel(self._system.flow, key)
        self._law = PrintedLaw(drift.fluid)
        self.kernels = batched.kernels(self._law.source)
        self.lanes = self.kernels.lanes
        self._kernels_for = partial(batched.kernels, self._law.source)
        self._shared_kernels = batched.shared_kernels
        self._fallback = cache(fallback)
        self._shortcuts: dict[float, DenseStep | LinearStep | None] = {}
        self._rules: dict[float, object] = {}
        continuous = self._system.pair.pressure.continuous
        self._may_be_uniform = drift.fluid.mildly_thinning and not noisy and continuous
        self._stokes = lru_cache(KEPT_FACTORS)(self._factorise_stokes)

    def rules(self, tau: float) -> object:
        """Return the `Rules` of structs.h for a step size, with the force at the present time."""
        if tau not in self._rules or self._system.flow.unsteady:
            pair, drift, unknowns = self._system.pair, self._drift, self._system.unknowns
            load = self._layout.by_slots(drift.load)
            load[self._layout.of_pressures[unknowns.unpinned]] = unknowns.mean_divergence
            # Rounded factors leave a hundredth of the last correction in the constraint. Users
            # choose discontinuous pressures to have no divergence, so those get a finer tolerance.
            strictness = 1 if pair.pressure.continuous else 100
            size = self._system.flow.unknowns
            self._rules[tau] = pack(
                "Rules",
                numbers=self._law.numbers,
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
                slowest_rate=iteration.slowest_krylov_rate(size),
                uniform_iterations=iteration.uniform_iterations(size),
            )
        return self._rules[tau]

    def _factorise_stokes(self, tau: float, viscosity: float) -> np.ndarray:
        """Return the factors of stokes.h."""
        kernels, no_noise = self.kernels, np.zeros((self._system.flow.modes, self.lanes))
        factors = np.empty(kernels.call("stokes_size", kernels.problem), np.float32)
        arguments = c_double(viscosity), no_noise, factors.ctypes
        kernels.run("factorise_stokes", self.rules(tau), *arguments)
        return factors

    def _uniform_viscosities(
        self, kernels: Kernels, tau: float, guess: np.ndarray, live: np.ndarray
    ) -> np.ndarray:
        """Return the viscosity of the Stokes factors that each lane tries first, or 0 for none."""
        flow, fluid, width = self._system.flow, self._drift.fluid, len(live)
        if flow.convection and fluid.linear and not self._noisy:
            return np.full(width, fluid.typical_viscosity)
        diffusion = tau * fluid.typical_viscosity
        if not (self._may_be_uniform and suits_uniform_viscosity(flow, self._tolerance, diffusion)):
            return np.zeros(width)
        mean, least, greatest = survey = np.zeros((3, width))
        kernels.run(
            "viscosities_of",
            self.rules(tau),
            width,
            np.ascontiguousarray(guess),
            live.ctypes,
            survey,
        )
        is_even = live & (mean < CONTRAST * least) & (greatest < CONTRAST * mean)
        # Powers of two, so that a few factorisations serve all samples and steps.
        return np.where(is_even, np.ldexp(1.0, np.frexp(mean / math.sqrt(2))[1]), 0)

    def _shortcut(self, tau: float) -> DenseStep | LinearStep | None:
        """Return a direct solve that all samples share, if this drift and noise have one."""
        if tau not in self._shortcuts:
            system, drift, self._shortcuts[tau] = self._system, self._drift, None
            if not drift.nonlinear and not self._noisy:
                self._shortcuts[tau] = LinearStep(drift, self._layout, self._shared_kernels(), tau)
            elif not drift.nonlinear and has_dense_basis(system) and not system.flow.unsteady:
                self._shortcuts[tau] = DenseStep(drift, self._shared_kernels(), tau)
        return self._shortcuts[tau]

    def forget(self) -> None:
        self._shortcuts.clear()
        self._stokes.cache_clear()

    def solve(self, step: ImplicitStep) -> Midpoint:
        tau, old, guess, dW, live, load, noise_on_old = step
        kernels, width = self.kernels, len(live)
        rules = self.rules(tau)
        dissipation, counts = np.zeros(width), np.zeros((3, width), dtype=np.int64)
        outcome, iterations, factorisations = counts
        # No shortcut has the noise at the old velocity, unless it is additive and so just doubles.
        shortcut = None if noise_on_old and self._noisy else self._shortcut(tau)
        if shortcut:
            with np.errstate(all="ignore"):
                midpoint, multiplier = shortcut.solve(old, 2 * dW if noise_on_old else dW, load)
            kernels.run("dissipation_of", rules, width, midpoint, dissipation)
            accurate = shortcut.error(dW) <= self._tolerance
            outcome[live & ~accurate], iterations[live] = Outcome.FAILED, 1
        else:
            if self._system.flow.boundary.unsteady:
                unknowns, guess = self._system.unknowns, guess.copy()
                given = unknowns.of_velocity.given
                guess[given] = unknowns.boundary_values[given, None]
            midpoint = np.zeros(old.shape)
            multiplier = np.zeros((self._system.pair.pressure.owned, width))
            outputs = midpoint, multiplier, dissipation, *counts
            kernels = self._kernels_for(len(np.trim_zeros(live, "b")))
            viscosities = self._uniform_viscosities(kernels, tau, guess, live).tolist()
            factors = {each: self._stokes(tau, each) for each in set(viscosities) if each}
            stokes = [factors[each].ctypes.data if each else 0 for each in viscosities]
            inputs = old, guess, dW, () if load is None else load, stokes, live
            packed = pack("ImplicitStep", width, noise_on_old, load is not None, *inputs, *outputs)
            kernels.run("step", rules, packed)

        # The snes solver takes the step again for each lane that has failed.
        unsolved = live & ((outcome == Outcome.FAILED) | ~np.isfinite(dissipation))
        if unsolved.any():
            retry = self._fallback().solve(step._replace(guess=guess, live=unsolved))
            np.copyto(midpoint, retry.velocity, where=unsolved)
            np.copyto(multiplier, retry.multiplier, where=unsolved)
            np.copyto(dissipation, retry.dissipation, where=unsolved)
            np.copyto(outcome, np.maximum(retry.outcome, Outcome.RETRIED), where=unsolved)
            iterations += retry.iterations
            factorisations += retry.factorisations
        return Midpoint(midpoint, multiplier, dissipation, *counts)
