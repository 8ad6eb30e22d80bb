"""The terms that are assembled in the time loop, and their tangent."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from ufl import inner

from ergoflow.model.equations import STRESS, strain
from ergoflow.model.fluid import tangent_square
from ergoflow.solvers.iteration import Tangent
from ergoflow.solvers.system import Drift, System
from ergoflow.spaces.assembly import as_csr, repeatable


class NonlinearTangent:
    """The derivative of a drift's nonlinear terms. That of the stress is `Fluid.tangent`."""

    def __init__(self, system: System, drift: Drift) -> None:
        pair, self._fluid, self._m = system.pair, drift.fluid, drift.midpoint
        space, shape = pair.velocity.functions, (pair.dimension,) * 2
        self._linearised_at, self._floor = fd.Function(space), fd.Constant(1.0)
        # The tangent's dual stress is this multiple of S(εm), plus `_dual`.
        self._newton = fd.Constant(0.0)
        self._dual = fd.Function(pair.quadrature_space(system.flow.quadrature_degree, shape))
        # A smoothed tangent has this viscosity in each cell, and none of the fluid's own.
        self._smoothed = fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0))
        self._exact = fd.Constant(1.0)
        self._dx_stress = system.data.dx_stress

        w, xi, A = fd.TrialFunction(space), fd.TestFunction(space), strain(self._m)
        forms = {key: fd.derivative(form, self._m) for key, form in drift.nonlinear.items()}
        if STRESS in forms:
            dual = self._newton * self._fluid.stress(A) + self._dual
            tangent = self._fluid.tangent(A, dual, self._floor, strain(w))
            tangent = self._exact * tangent + self._smoothed * strain(w)
            forms[STRESS] = inner(tangent, strain(xi)) * self._dx_stress
        self._assembler = get_assembler(sum(forms.values()), mat_type="baij")
        self._matrix = self._assembler.assemble()
        self._has_stress = STRESS in forms
        self.pattern = as_csr(self._matrix.petscmat)

    def entries(self, kind: Tangent, floor: float) -> np.ndarray:
        """Those of `pattern`, at the drift's midpoint. Only a primal-dual one recalls the last."""
        if kind == Tangent.PRIMAL_DUAL:
            self._dual.dat.data_wo[:] = fd.assemble(self._predicted_stress).dat.data_ro
        else:
            self._dual.dat.data_wo[:] = 0
        self._newton.dat.data_wo[:], self._floor.dat.data_wo[:] = kind == Tangent.NEWTON, floor
        smooths = kind == Tangent.SMOOTHED and self._has_stress
        if smooths or not self._exact.dat.data_ro[0]:
            self._smoothed.dat.data_wo[:] = self._cell_viscosities() if smooths else 0
            self._exact.dat.data_wo[:] = not smooths
        self._linearised_at.dat.data_wo[:] = self._m.dat.data_ro
        self._assembler.assemble(tensor=self._matrix)
        return self._matrix.petscmat.getValuesCSR()[2]

    @cached_property
    def _cell_viscosities(self) -> Callable[[], np.ndarray]:
        space = self._smoothed.function_space()
        square = tangent_square(strain(self._m), self._floor)
        viscosity = self._fluid.viscosity(square) * (1 + self._fluid.slope(square))
        mean = viscosity * fd.TestFunction(space) / fd.CellVolume(space.mesh())
        return repeatable(mean * self._dx_stress)

    @cached_property
    def _predicted_stress(self) -> fd.Interpolate:
        """The stress that the last tangent predicts for the present m."""
        before = strain(self._linearised_at)
        change = self._fluid.tangent(before, self._dual, self._floor, strain(self._m) - before)
        return fd.interpolate(self._fluid.stress(before) + change, self._dual.function_space())
