"""Assemble forms into this rank's rows, as SciPy and NumPy have them."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyop2.global_kernel import compile_global_kernel
from scipy import sparse
from ufl import Form


def as_csr(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column numbers."""
    starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


def owned_rows(form: Form) -> sparse.csr_array:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    rows = as_csr(matrix)
    matrix.destroy()  # in parallel, the garbage collector would leave it for later
    return rows


def owned_entries(form: Form) -> np.ndarray:
    return fd.assemble(form).dat.data_ro.flatten()


def repeatable(form: Form) -> Callable[[], np.ndarray]:
    """`owned_entries` for the time loop. Each call overwrites what the last one gave."""
    tensor = fd.Cofunction(form.arguments()[0].function_space().dual())
    assembler = get_assembler(form)
    assembler.assemble(tensor=tensor)
    if tensor.comm.size > 1:
        return lambda: assembler.assemble(tensor=tensor).dat.data_ro.reshape(-1)
    # One rank has no halos, and on a small mesh PyOP2's bookkeeping costs more than the kernel.
    values = tensor.dat.data.reshape(-1)
    loops = [
        (loop, compile_global_kernel(loop.global_kernel, loop.comm), loop.arglist)
        for loop in assembler.parloops(tensor)
    ]

    def assemble() -> np.ndarray:
        values.fill(0)
        for loop, kernel, arguments in loops:
            kernel(0, loop.iterset.size, *arguments)
        return values

    return assemble
