"""The one term that is assembled in the time loop."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from pyop2.global_kernel import compile_global_kernel
from scipy import sparse
from ufl import Form, inner

from ergoflow.fem.discretisation import Discretisation, as_csr, strain
from ergoflow.fem.rheology import PowerLaw


def _repeatable(form: Form, tensor: fd.Cofunction) -> Callable[[], object]:
    """Assembles a form over the cells into the same tensor, again and again."""
    assembler = get_assembler(form)
    assembler.assemble(tensor=tensor)
    if tensor.comm.size > 1:
        return lambda: assembler.assemble(tensor=tensor)
    # One rank has no halos, and on a small mesh PyOP2's bookkeeping costs more than the kernel.
    (loop,) = assembler.parloops(tensor)
    kernel = compile_global_kernel(loop.global_kernel, loop.comm)
    values, arguments = tensor.dat.data, loop.arglist

    def assemble() -> None:
        values.fill(0)
        kernel(0, loop.iterset.size, *arguments)

    return assemble


class StressTerm:
    """(S(εm), εξ) and its tangent. The rheology's numbers are constants, so cases share kernels."""

    def __init__(self, discretisation: Discretisation) -> None:
        self._discretisation = d = discretisation
        space = d.velocity.functions
        self._m, self._linearised_at = fd.Function(space), fd.Function(space)
        self._parameters, self._floor = fd.Constant([2.0, 0.0, 1.0]), fd.Constant(0.0)
        # The tangent's dual stress is this multiple of S(εm), plus `_dual`.
        self._newton = fd.Constant(0.0)
        self._dual = fd.Function(d.quadrature_space(d.job.quadrature_degree, (d.dimension,) * 2))
        self._rheology: PowerLaw | None = None

        w, xi = fd.TrialFunction(space), fd.TestFunction(space)
        stress = PowerLaw.stress(self._parameters, strain(self._m))
        dual = self._newton * stress + self._dual
        tangent = PowerLaw.tangent(self._parameters, strain(self._m), dual, self._floor, strain(w))
        self._forces = fd.Cofunction(space.dual())
        self._assemble_forces = _repeatable(inner(stress, strain(xi)) * d.dx_stress, self._forces)
        self._tangent_assembler = get_assembler(
            inner(tangent, strain(xi)) * d.dx_stress, mat_type="baij"
        )
        self._tangent = self._tangent_assembler.assemble()

    def use(self, rheology: PowerLaw) -> None:
        if rheology != self._rheology:
            self._rheology = rheology
            self._parameters.assign(rheology.parameters)

    @property
    def midpoint(self) -> np.ndarray:
        """The values that this rank owns, to write to."""
        return self._m.dat.data.reshape(-1)

    def forces(self) -> np.ndarray:
        self._assemble_forces()
        return self._forces.dat.data_ro.reshape(-1)

    def picard(self, floor: float) -> np.ndarray:
        """Also the start of a primal-dual iteration."""
        self._dual.dat.data_wo[:] = 0
        return self._assemble(0.0, floor)

    def newton(self, floor: float) -> np.ndarray:
        return self._assemble(1.0, floor)

    def primal_dual(self, floor: float) -> np.ndarray:
        """Its dual is the stress that the last tangent predicts for the present m."""
        self._dual.dat.data_wo[:] = fd.assemble(self._predicted_stress).dat.data_ro
        return self._assemble(0.0, floor)

    @cached_property
    def _predicted_stress(self) -> fd.Interpolate:
        before = strain(self._linearised_at)
        change = PowerLaw.tangent(
            self._parameters, before, self._dual, self._floor, strain(self._m) - before
        )
        stress = PowerLaw.stress(self._parameters, before) + change
        return fd.interpolate(stress, self._dual.function_space())

    def _assemble(self, newton: float, floor: float) -> np.ndarray:
        self._newton.dat.data_wo[:], self._floor.dat.data_wo[:] = newton, floor
        self._linearised_at.dat.data_wo[:] = self._m.dat.data_ro
        self._tangent_assembler.assemble(tensor=self._tangent)
        return self._tangent.petscmat.getValuesCSR()[2]

    @property
    def tangent(self) -> sparse.csr_array:
        """The last one. The methods above give its entries alone."""
        return as_csr(self._tangent.petscmat)
