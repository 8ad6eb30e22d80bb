"""The unknowns of a step: the velocities that are not given, and the pressures.

In a closed domain one pressure is pinned to zero. That is right because the constraint has the mean
divergence taken off, so that its last row follows from the others.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ergoflow.job.boundary import BoundaryData
from ergoflow.spaces.pair import Pair
from ergoflow.spaces.selection import Selection


class Unknowns:
    """A vector of them holds this rank's `velocities` first, and then its pressures."""

    def __init__(self, pair: Pair, boundary: BoundaryData) -> None:
        self.pair, self._closed, grid = pair, not boundary.open, boundary.grid
        pinned = (grid.pressure_originals == 0) & self._closed
        self.of_velocity = Selection(pair.velocity, boundary.fixed, grid.velocity_originals)
        self.of_pressure = Selection(pair.pressure, pinned, grid.pressure_originals)
        self.free, self.unpinned = self.of_velocity.free, self.of_pressure.free
        self.velocities, self.size = len(self.free), len(self.free) + len(self.unpinned)
        self.mass_diagonal = self.of_velocity.restrict(pair.mass_diagonal)

        # The global number of each of this rank's velocities and pressures, or −1 if it is given.
        start = pair.offset(self.size)
        self.velocity_rows = self.of_velocity.numbers(start).astype(PETSc.IntType)
        self.pressure_rows = self.of_pressure.numbers(start + self.velocities).astype(PETSc.IntType)
        # The same for those of all ranks, in the order of a matrix's columns.
        self.velocity_columns = pair.whole(self.velocity_rows)
        self.pressure_columns = pair.whole(self.pressure_rows)
        self._velocity = fd.Function(pair.velocity.functions)
        self._pressure = fd.Function(pair.pressure.functions)
        self.impose(boundary.values)

    def owned(self, values: np.ndarray) -> np.ndarray:
        """This rank's part of a velocity that is [node, axis] on the whole mesh."""
        return values.ravel()[self.pair.velocity.index[: self.pair.velocity.owned]]

    def impose(self, g: np.ndarray) -> None:
        """Take these boundary values from now on. Collective."""
        pair, self.boundary_values = self.pair, self.owned(g)
        self.all_boundary_values = pair.whole(self.boundary_values)
        outflow = pair.divergence @ self.all_boundary_values
        # (div m, q) for every admissible m: g's net flux, spread evenly over a closed domain.
        spread = self._closed * pair.total(float(outflow.sum())) / pair.volume
        self.mean_divergence = self.of_pressure.restrict(spread * pair.pressure_weights)
        # What is left for the free velocities to cancel.
        self.constraint = self.of_pressure.restrict(outflow) - self.mean_divergence

    def times(self, scalar_entries: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """The unknowns' rows of a matrix that treats components alike, times a whole velocity."""
        product = self.pair.scalar_matrix(scalar_entries) @ whole.reshape(-1, self.pair.dimension)
        return self.of_velocity.restrict(product.ravel())

    def lift(self, scalar_entries: np.ndarray) -> np.ndarray:
        """What the boundary data add to those rows."""
        return self.times(scalar_entries, self.all_boundary_values)

    def velocity(self, x: np.ndarray) -> np.ndarray:
        """The field of a vector, with the boundary data and the values that other ranks own."""
        owned = self._velocity.dat.data_wo.reshape(-1)
        owned[:] = self.boundary_values
        self.of_velocity.prolong(x[: self.velocities], owned)
        return self._velocity.dat.data_ro_with_halos.flatten()

    def pressure(self, x: np.ndarray) -> np.ndarray:
        """The pressure of a vector, with the values that other ranks own."""
        owned = self._pressure.dat.data_wo
        owned[:] = 0
        self.of_pressure.prolong(x[self.velocities :], owned)
        return self._pressure.dat.data_ro_with_halos.copy()

    def divergence(self) -> sparse.csr_array:
        """The divergence between the unknowns, for a group of one rank."""
        tested = self.of_pressure.matrix().T @ self.pair.divergence
        return sparse.csr_array(tested @ self.of_velocity.matrix())
