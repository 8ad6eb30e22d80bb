"""A model on a pair of spaces, with whatever is linear and constant assembled once."""

import math
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from scipy import sparse
from ufl import Form
from ufl.algorithms import expand_derivatives

from ergoflow.job.flow import Field, Flow
from ergoflow.model import equations
from ergoflow.model.fluid import Fluid
from ergoflow.spaces.assembly import owned_entries, owned_rows
from ergoflow.spaces.pair import Pair
from ergoflow.spaces.unknowns import Unknowns


class System:
    """The part of a model that no fluid changes: its data, its unknowns and its noise."""

    def __init__(self, flow: Flow, pair: Pair) -> None:
        self.flow, self.pair, self.unknowns = flow, pair, Unknowns(pair, flow.boundary)

        def field(key: str, formulas: Field) -> fd.Function:
            return pair.sampled(partial(flow.values, key, formulas))

        rules = pair.dx(degree=flow.quadrature_degree), pair.dx(degree=pair.data_degree)
        self.data = equations.Data(flow, field, pair.dx, *rules)
        w, xi = fd.TrialFunction(pair.velocity.scalars), fd.TestFunction(pair.velocity.scalars)
        modes = [owned_rows(form).data for form in equations.noise(self.data, w, xi)]
        # [mode, entry of the scalar mass matrix]
        self.noise = np.reshape(modes, (len(modes), pair.mass.nnz))


class Drift:
    """The terms that τ multiplies, sorted by how they depend on the midpoint."""

    def __init__(self, system: System, fluid: Fluid) -> None:
        self.fluid, pair = fluid, system.pair
        self.midpoint = m = fd.Function(pair.velocity.functions)
        xi = fd.TestFunction(pair.velocity.functions)
        self.terms = dict(equations.drift(system.data, fluid, m, xi))
        self.nonlinear: dict[str, Form] = {}
        self._linear: list[Form] = []
        self.load = np.zeros(pair.velocity.owned)  # the right-hand side
        for key, form in self.terms.items():
            tangent = expand_derivatives(fd.derivative(form, m))
            # UFL cannot see that the power law is linear at p = 2.
            if m in tangent.coefficients() and not (key == equations.STRESS and fluid.linear):
                self.nonlinear[key] = form
                continue
            self.load -= owned_entries(form)  # at m = 0
            if not tangent.empty():
                self._linear.append(tangent)
        # Roughly ‖F‖, which sets the scale of a flow that starts from rest.
        self.load_norm = math.sqrt(pair.total(float((self.load**2 / pair.mass_diagonal).sum())))

    @cached_property
    def matrix(self) -> sparse.csr_array | None:
        """That of the linear terms, if there are any."""
        return owned_rows(sum(self._linear)) if self._linear else None
