"""The unknowns of a step: the velocities that are not given, and all pressures but one.

Leaving one out is right because the constraint has the mean divergence taken off, so that its last
row follows from the others.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ergoflow.job.boundary import BoundaryData
from ergoflow.spaces.pair import Pair


class Unknowns:
    """A vector of them holds this rank's `velocities` first, and then its pressures."""

    def __init__(self, pair: Pair, boundary: BoundaryData) -> None:
        self.pair = pair
        comm, velocity, pressure = pair.comm, pair.velocity, pair.pressure
        self.boundary_values = boundary.values.ravel()[velocity.index[: velocity.owned]]
        fixed = np.repeat(boundary.fixed[velocity.nodes], pair.dimension)
        self.free = np.flatnonzero(~fixed[: velocity.owned])
        self.unpinned = np.flatnonzero(pressure.index[: pressure.owned] != 0)
        self.velocities, self.size = len(self.free), len(self.free) + len(self.unpinned)

        # The global number of each of this rank's velocities and pressures, or −1 if it is given.
        start = pair.offset(self.size)
        self.velocity_rows = np.full(velocity.owned, -1, dtype=PETSc.IntType)
        self.velocity_rows[self.free] = start + np.arange(self.velocities)
        self.pressure_rows = np.full(pressure.owned, -1, dtype=PETSc.IntType)
        self.pressure_rows[self.unpinned] = start + np.arange(self.velocities, self.size)
        # The same for those of all ranks, and g, in the order of a matrix's columns.
        self.velocity_columns = np.concatenate(comm.allgather(self.velocity_rows))
        self.pressure_columns = np.concatenate(comm.allgather(self.pressure_rows))
        self.all_boundary_values = np.concatenate(comm.allgather(self.boundary_values))

        outflow = pair.divergence @ self.all_boundary_values
        # (div m, q) for every admissible m: g's net flux, spread evenly over the domain.
        self.mean_divergence = (
            pair.total(float(outflow.sum())) / pair.volume * pair.pressure_weights
        )
        # What is left for the free velocities to cancel.
        self.constraint = (outflow - self.mean_divergence)[self.unpinned]
        self._velocity = fd.Function(velocity.functions)
        self._pressure = fd.Function(pressure.functions)

    def lift(self, scalar_entries: np.ndarray) -> np.ndarray:
        """What the boundary data add to the free rows of a matrix that treats components alike."""
        by_node = self.all_boundary_values.reshape(-1, self.pair.dimension)
        return (self.pair.scalar_matrix(scalar_entries) @ by_node).ravel()[self.free]

    def velocity(self, x: np.ndarray) -> np.ndarray:
        """The field of a vector, with the boundary data and the values that other ranks own."""
        owned = self._velocity.dat.data_wo.reshape(-1)
        owned[:] = self.boundary_values
        owned[self.free] = x[: self.velocities]
        return self._velocity.dat.data_ro_with_halos.flatten()

    def pressure(self, x: np.ndarray) -> np.ndarray:
        """The pressure of a vector, with the values that other ranks own."""
        owned = self._pressure.dat.data_wo
        owned[:] = 0
        owned[self.unpinned] = x[self.velocities :]
        return self._pressure.dat.data_ro_with_halos.copy()

    def divergence(self) -> sparse.csr_array:
        """The divergence between the unknowns, for a group of one rank."""
        return self.pair.divergence[self.unpinned][:, self.free]
