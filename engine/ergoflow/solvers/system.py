"""A model on a pair of spaces, with whatever is linear and constant assembled once."""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import add

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import Form, replace
from ufl.algorithms import expand_derivatives

from ergoflow.fem.pair import Pair
from ergoflow.fem.spaces import owned_entries, owned_rows, repeatable
from ergoflow.fem.unknowns import Unknowns
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import depends_on_time, field_at
from ergoflow.job.transport_noise import skew_modes
from ergoflow.model import equations
from ergoflow.model.fluid import Fluid
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.penalty import Jumps, Penalty


class System:
    """The part of a model that no fluid changes: its data, its unknowns and its noise."""

    def __init__(self, flow: Flow, pair: Pair) -> None:
        self.flow, self.pair, self.unknowns = flow, pair, Unknowns(pair, flow.boundary)
        self._unsteady: dict[str, tuple[Field, fd.Function]] = {}
        rules = pair.dx(degree=flow.quadrature_degree), pair.dx(degree=pair.data_degree)
        outflow = pair.cells.indicator(flow.backflow_facets) if flow.backflow_facets.any() else None
        ds = fd.ds(domain=pair.cells.mesh, degree=pair.outflow_degree)
        self.data = equations.Data(flow, self._field, pair.dx, *rules, outflow, ds)
        w, xi = fd.TrialFunction(pair.velocity.scalars), fd.TestFunction(pair.velocity.scalars)
        self.additive = slice(len(flow.noise), len(flow.noise) + len(flow.additive_noise))
        # [mode, entry of the scalar mass matrix], with zeros for additive modes
        self.noise = np.zeros((flow.modes, pair.mass.nnz))
        # Each mode's symmetric part, by which it does work, as a bound on the rate of growth.
        self.growth_rates = np.zeros(flow.modes)
        given = flow.boundary.fixed[pair.velocity.nodes[: pair.mass.shape[0]]].all(axis=1)
        given = np.repeat(given, np.diff(pair.mass.indptr))
        skew_in_forces = skew_modes(flow.boundary, flow.noise, flow.boundary.sides)
        for k, skew in enumerate(flow.skew_modes):
            form = equations.transport(self.data, k, w, xi, skew)
            self.noise[k] = self._transport_entries(k, form, skew)
            if not skew:
                self.growth_rates[k] = self._growth_rate(form)
            elif not skew_in_forces[k]:  # the rows of given nodes serve the forces alone
                form = equations.transport(self.data, k, w, xi, skew=False)
                self.noise[k, given] = self._transport_entries(k, form, skew=False)[given]
        scaling = equations.multiplicative_noise(self.data, w, xi)
        for k, form in enumerate(scaling, self.additive.stop):
            self.noise[k] = pair.entries(owned_rows(form))
            self.growth_rates[k] = self._growth_rate(form)
        xi = fd.TestFunction(pair.velocity.functions)
        sources = [owned_entries(form) for form in equations.additive_noise(self.data, xi)]
        self.sources = np.reshape(sources, (len(sources), pair.velocity.owned))

    def _transport_entries(self, k: int, form: Form, skew: bool) -> np.ndarray:
        flow, matrix = self.flow, owned_rows(form)
        if not self.pair.velocity.continuous:
            sigma = partial(field_at, flow.noise[k])
            matrix = matrix + self.pair.fluxes.matrix(sigma, flow.boundary.fixed, skew)
        return self.pair.entries(matrix)

    def _growth_rate(self, form: Form) -> float:
        symmetric = abs(owned_rows(form + fd.adjoint(form))).sum(axis=1) / 2
        rates = np.repeat(symmetric, self.pair.dimension) / self.pair.mass_diagonal
        return self.pair.largest(rates[self.unknowns.free])

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.pair, self.flow.boundary)

    def _field(self, key: str, formulas: Field) -> fd.Function:
        if key in self._unsteady:
            return self._unsteady[key][1]
        function = self.pair.sampled(partial(self.flow.values, key, formulas))
        if depends_on_time(formulas):
            self._unsteady[key] = formulas, function
        return function

    def sample_at(self, time: float) -> bool:
        """Bring the fields to a time. Gives whether any depends on it."""
        for key, (formulas, function) in self._unsteady.items():
            self.pair.sampled(partial(self.flow.values, key, formulas, time=time), function)
        return bool(self._unsteady)

    def source(self, dW: np.ndarray) -> np.ndarray:
        """The additive noise's load on this rank's velocities, as [velocity, lane]."""
        # Not BLAS, which could round a lane differently according to its position.
        parts = (
            source[:, None] * h for source, h in zip(self.sources, dW[self.additive], strict=True)
        )
        return sum(parts, np.zeros((self.pair.velocity.owned, dW.shape[1])))


class Drift:
    """The terms that τ multiplies, sorted by how they depend on the midpoint."""

    def __init__(self, system: System, fluid: Fluid) -> None:
        self.fluid, self._pair, space = fluid, system.pair, system.pair.velocity.functions
        self.midpoint = m = fd.Function(space)
        xi = fd.TestFunction(space)
        self.terms = dict(equations.drift(system.data, fluid, m, xi))
        self.nonlinear: dict[str, Form] = {}
        self._linear: list[Form] = []
        self._loads: list[Callable[[], np.ndarray]] = []
        for key, form in self.terms.items():
            tangent = expand_derivatives(fd.derivative(form, m))
            # UFL cannot see that the power law is linear at p = 2.
            if m in tangent.coefficients() and not (key == equations.STRESS and fluid.linear):
                self.nonlinear[key] = form
                continue
            if not tangent.empty():
                self._linear.append(tangent)
            if key != equations.STRESS:
                self._loads.append(repeatable(replace(form, {m: fd.Function(space)})))
        gamma = system.flow.grid.element.penalty
        self.penalty = Penalty(system.jumps, fluid, gamma) if gamma else None  # part of the stress
        self.assemble_load()

    def assemble_load(self) -> None:
        """The right-hand side: minus the other terms at m = 0."""
        pair = self._pair
        self.load = -sum((load() for load in self._loads), np.zeros(pair.velocity.owned))
        # Roughly ‖F‖, which sets the scale of a flow that starts from rest.
        self.load_norm = math.sqrt(pair.total(float((self.load**2 / pair.mass_diagonal).sum())))
        if self.penalty and self.fluid.linear:
            self.load -= self.penalty.forces(np.zeros(pair.velocity.size))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """That of the linear terms."""
        if not self._linear:
            return sparse.csr_array((self._pair.velocity.owned, self._pair.velocity.size))
        matrix = owned_rows(reduce(add, self._linear))
        if self.penalty and self.fluid.linear:
            return sparse.csr_array(matrix + self.penalty.tangent(Tangent.PICARD, 1))
        return matrix
