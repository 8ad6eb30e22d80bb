"""The terms of model/equations.py on a pair of spaces, with all that is linear assembled once.

Both solvers start from these two classes. `System` has what a flow's data determine: the unknowns
and the noise. `Drift` adds a fluid, and has the terms that τ multiplies. A sweep over fluids
therefore assembles the noise only once.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import add

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import Form, replace
from ufl.algorithms import expand_derivatives

from ergoflow.fem.pair import Pair
from ergoflow.fem.spaces import assemble_rows, assemble_vector, quick_assembler
from ergoflow.fem.unknowns import Unknowns
from ergoflow.job.flow import Field, Flow
from ergoflow.job.formula import field_at
from ergoflow.job.instants import Instant, depends_on_time
from ergoflow.job.transport_noise import skew_modes
from ergoflow.model import equations
from ergoflow.model.fluid import Fluid
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.penalty import Jumps, Penalty


class System:
    """A flow's data, unknowns and Stratonovich noise.

    `additive` is the slice of the modes that are additive. `acting` lists the others, which act on
    the velocity and so have a matrix.
    """

    def __init__(self, flow: Flow, pair: Pair) -> None:
        self.flow, self.pair, self.unknowns = flow, pair, Unknowns(pair, flow.boundary)
        self._time = 0.0
        self._unsteady: dict[str, tuple[Field, fd.Function]] = {}
        rules = pair.dx(degree=flow.quadrature_degree), pair.dx(degree=pair.data_degree)
        outflow = pair.cells.indicator(flow.backflow_facets) if flow.backflow_facets.any() else None
        ds = fd.ds(domain=pair.cells.mesh, degree=pair.outflow_degree)
        self.data = equations.FlowData(flow, self._field, pair.dx, *rules, outflow, ds)
        w, xi = fd.TrialFunction(pair.velocity.scalars), fd.TestFunction(pair.velocity.scalars)
        self.additive = slice(len(flow.noise), len(flow.noise) + len(flow.additive_noise))
        self.acting = np.delete(np.arange(flow.stratonovich_modes), self.additive)
        # Each acting mode's scalar matrix, as [acting mode, entry].
        self.noise = np.zeros((len(self.acting), pair.mass.nnz))
        # For each of them, a bound on the rate at which it can make a velocity grow.
        self.growth_rates = np.zeros(len(self.acting))
        given = flow.boundary.fixed[pair.velocity.nodes[: pair.mass.shape[0]]].all(axis=1)
        given = np.repeat(given, np.diff(pair.mass.indptr))
        skew_in_forces = skew_modes(flow.boundary, flow.noise, flow.boundary.sides)
        for k, skew in enumerate(flow.skew_modes):
            form = equations.transport(self.data, k, w, xi, skew)
            self.noise[k] = self._transport_entries(k, form, skew)
            if not skew:
                self.growth_rates[k] = self._growth_rate(form)
            elif not skew_in_forces[k]:
                # The skew form is wrong in the rows of given nodes, which the boundary forces use.
                form = equations.transport(self.data, k, w, xi, skew=False)
                self.noise[k, given] = self._transport_entries(k, form, skew=False)[given]
        multiplicative = equations.multiplicative_noise(self.data, w, xi)
        for k, form in enumerate(multiplicative, len(flow.noise)):
            self.noise[k] = pair.entries(assemble_rows(form))
            self.growth_rates[k] = self._growth_rate(form)
        xi = fd.TestFunction(pair.velocity.functions)
        sources = [assemble_vector(form) for form in equations.additive_noise(self.data, xi)]
        # The additive modes' loads, as [mode, velocity].
        self.sources = np.reshape(sources, (len(sources), pair.velocity.owned))

    def noise_matrix(self, dW: np.ndarray) -> np.ndarray:
        """Return the entries of the scalar matrix Σ_k ΔW_k N_k, for one lane's ΔW."""
        return dW[self.acting] @ self.noise

    def _transport_entries(self, k: int, form: Form, skew: bool) -> np.ndarray:
        """Assemble mode k of the transport noise, with its fluxes if the velocity jumps."""
        flow, matrix = self.flow, assemble_rows(form)
        if not self.pair.velocity.continuous:
            sigma = partial(field_at, flow.noise[k])
            matrix = matrix + self.pair.fluxes.matrix(sigma, flow.boundary.fixed, skew)
        return self.pair.entries(matrix)

    def _growth_rate(self, form: Form) -> float:
        """Bound the rate at which a mode can make a velocity grow, by its symmetric part."""
        symmetric = abs(assemble_rows(form + fd.adjoint(form))).sum(axis=1) / 2
        rates = np.repeat(symmetric, self.pair.dimension) / self.pair.mass_diagonal
        return self.pair.largest(rates[self.unknowns.free])

    @cached_property
    def jumps(self) -> Jumps:
        """The jumps of the velocity over the facets, for an element that has a penalty."""
        return Jumps(self.pair, self.flow.boundary)

    def _field(self, key: str, formulas: Field) -> fd.Function:
        """Return a job's field at the quadrature points, and note it if it depends on time."""
        if key in self._unsteady:
            return self._unsteady[key][1]
        function = self.pair.sample(partial(self.flow.values, key, formulas))
        if depends_on_time(formulas):
            self._unsteady[key] = formulas, function
        return function

    def sample_at(self, time: float) -> None:
        """Bring the fields that depend on time to this time."""
        self._time = time
        for key, (formulas, function) in self._unsteady.items():
            self.pair.sample(partial(self.flow.values, key, formulas, time=time), function)

    def pressure_term(self, within: np.ndarray | None = None) -> np.ndarray:
        """Return this rank's entries of `Flow.pressure_term`, at the time of `sample_at`."""
        velocity = self.pair.velocity
        return self.flow.pressure_term(self._time, within).ravel()[velocity.index[: velocity.owned]]

    def impose_boundary_at(self, time: float) -> None:
        """Take the boundary values of a time."""
        if self.flow.boundary.unsteady:
            self.unknowns.impose(self.flow.boundary_at(time))

    def source(self, dW: np.ndarray) -> np.ndarray:
        """Return the additive noise's load on this rank's velocities, as [velocity, lane]."""
        return self._sources_by_velocity @ dW[self.additive]

    @cached_property
    def _sources_by_velocity(self) -> sparse.csr_array:
        """The sources as a sparse matrix, because BLAS's rounding can depend on a lane's place."""
        return sparse.csr_array(self.sources.T)


class Drift:
    """The terms that τ multiplies, sorted by how they depend on the midpoint m.

    `terms` has all their forms in the function `midpoint`, and `nonlinear` those that must be
    assembled at each iteration. The others add up to `matrix` @ m − `load`. If the flow is
    unsteady, the solvers read `load` and the boundary values anew at each step.
    """

    def __init__(self, system: System, fluid: Fluid) -> None:
        self.system, self.fluid, self._pair = system, fluid, system.pair
        space = system.pair.velocity.functions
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
            if key not in (equations.STRESS, equations.DRAG):
                self._loads.append(quick_assembler(replace(form, {m: fd.Function(space)})))
        gamma = system.flow.grid.element.penalty
        self.penalty = Penalty(system.jumps, fluid, gamma) if gamma else None  # part of the stress
        self._assemble_load()

    def set_time_between(self, start: Instant, end: Instant) -> None:
        """Take the force and the sides' pressures midway, and the mean of the boundary values."""
        flow = self.system.flow
        if flow.boundary.unsteady:
            self.system.unknowns.impose((flow.boundary_at(start) + flow.boundary_at(end)) / 2)
            if self.penalty:
                self.penalty.set_data_between(start, end)
        if flow.unsteady:
            self.system.sample_at(start.midway_to(end))
            self._assemble_load()

    def _assemble_load(self) -> None:
        """Set `load`, which is minus the terms that are not nonlinear, at m = 0."""
        pair = self._pair
        self.load = -sum((load() for load in self._loads), np.zeros(pair.velocity.owned))
        if self.system.flow.pressures:
            self.load -= self.system.pressure_term()
        # Roughly ‖F‖, which sets the scale of a flow that starts from rest.
        self.load_norm = pair.norm_of_load(self.load)
        if self.penalty and self.fluid.linear:
            self.load -= self.penalty.forces(np.zeros(pair.velocity.size))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The matrix of the linear terms."""
        if not self._linear:
            return sparse.csr_array((self._pair.velocity.owned, self._pair.velocity.size))
        matrix = assemble_rows(reduce(add, self._linear))
        if self.penalty and self.fluid.linear:
            return sparse.csr_array(matrix + self.penalty.tangent(Tangent.PICARD, 1))
        return matrix
