"""Which values of the velocity and the pressure are unknowns of a step.

A velocity is no unknown where the boundary data g give it, or where it is the periodic copy of
another one. `DofMap` maps between a space's values and its unknowns, and `Unknowns` joins the maps
of the velocity and the pressure.

In a closed domain one pressure is pinned to zero. That is right because the constraint has the mean
divergence taken off, so that its last row follows from the others.

Copies may lie on other ranks, so all ranks of a group must call these methods together.
"""

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from ergoflow.fem.pair import Pair
from ergoflow.fem.spaces import NodalSpace
from ergoflow.job.boundary import BoundaryData


class DofMap:
    """The map between one space's values and its unknowns.

    Each value is given, or an unknown, or the periodic copy of an unknown, its master. `given` is
    [node, component] and `periodic_masters` is [node], both for the whole mesh. Vectors hold the
    values that this rank owns, and may have lanes.
    """

    def __init__(self, space: NodalSpace, given: np.ndarray, periodic_masters: np.ndarray) -> None:
        self._comm, self._owned = space.triangulation.comm, space.owned
        components = np.arange(space.components)
        master = (periodic_masters[:, None] * space.components + components).ravel()
        given, index = given.ravel(), space.index[: space.owned]
        copied = ~given & (master != np.arange(len(master)))
        self.given = np.flatnonzero(given[index])
        self.free = np.flatnonzero(~given[index] & ~copied[index])
        # The ranks exchange the unknowns that have copies, in this order.
        self._shared = np.unique(master[copied])
        self._copies = np.flatnonzero(copied[index])
        self._of_copies = np.searchsorted(self._shared, master[index[self._copies]])
        self._masters = np.flatnonzero(np.isin(index[self.free], self._shared))
        self._of_masters = np.searchsorted(self._shared, index[self.free[self._masters]])

    def _exchange(self, places: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up values from all ranks, in a vector of the unknowns that have copies."""
        shared = np.zeros((len(self._shared), *values.shape[1:]), dtype=values.dtype)
        np.add.at(shared, places, values)
        return self._comm.allreduce(shared) if self._comm.size > 1 else shared

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """Return a load on the unknowns. Each unknown gets the load of its copies too."""
        restricted = load[self.free]
        if len(self._shared):
            shared = self._exchange(self._of_copies, load[self._copies])
            restricted[self._masters] += shared[self._of_masters]
        return restricted

    def prolong(self, unknowns: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Write the unknowns into a field, and return it. Its given values stay."""
        field[self.free] = unknowns
        if len(self._shared):
            shared = self._exchange(self._of_masters, unknowns[self._masters])
            field[self._copies] = shared[self._of_copies]
        return field

    def numbers(self, first: int) -> np.ndarray:
        """Return each value's unknown, counted from `first`, or −1 if the value is given."""
        return self.prolong(first + np.arange(len(self.free)), np.full(self._owned, -1))

    def matrix(self) -> sparse.csr_array:
        """Return the matrix of `prolong`, for a group of one rank."""
        numbers = self.numbers(0)
        rows = np.flatnonzero(numbers >= 0)
        shape = self._owned, len(self.free)
        return sparse.csr_array((np.ones(len(rows)), (rows, numbers[rows])), shape=shape)


class Unknowns:
    """The unknowns of a step. A vector x of them has this rank's velocities, then its pressures.

    `velocities` counts the former and `size` all. `free` and `unpinned` say which of the owned
    values of the velocity and the pressure they are.
    """

    def __init__(self, pair: Pair, boundary: BoundaryData) -> None:
        self.pair, self._closed, grid = pair, not boundary.open, boundary.grid
        pinned = (grid.pressure_masters == 0) & self._closed
        self.of_velocity = DofMap(pair.velocity, boundary.fixed, grid.velocity_masters)
        self.of_pressure = DofMap(pair.pressure, pinned, grid.pressure_masters)
        self.free, self.unpinned = self.of_velocity.free, self.of_pressure.free
        self.velocities, self.size = len(self.free), len(self.free) + len(self.unpinned)
        self.mass_diagonal = self.of_velocity.restrict(pair.mass_diagonal)

        # The global number of each of this rank's velocities and pressures, or −1 if it is given.
        start = pair.offset(self.size)
        self.velocity_rows = self.of_velocity.numbers(start).astype(PETSc.IntType)
        self.pressure_rows = self.of_pressure.numbers(start + self.velocities).astype(PETSc.IntType)
        # The same for those of all ranks, in the order of a matrix's columns.
        self.velocity_columns = pair.all_ranks(self.velocity_rows)
        self.pressure_columns = pair.all_ranks(self.pressure_rows)
        self.impose(boundary.values)

    def impose(self, g: np.ndarray) -> None:
        """Take these boundary values from now on. They are [node, axis], for the whole mesh."""
        pair = self.pair
        self.boundary_values = g.ravel()[pair.velocity.index[: pair.velocity.owned]]
        self.all_boundary_values = pair.all_ranks(self.boundary_values)
        outflow = pair.divergence @ self.all_boundary_values
        # In a closed domain, g's net flux is spread evenly, and (div m, q) must equal that.
        spread = pair.total(float(outflow.sum())) / pair.volume if self._closed else 0.0
        self.mean_divergence = self.of_pressure.restrict(spread * pair.pressure_weights)
        # The free velocities must cancel the rest of g's divergence.
        self.constraint = self.of_pressure.restrict(outflow) - self.mean_divergence

    def multiply(self, scalar_entries: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Apply a scalar matrix to a velocity of all ranks, and return the unknowns' rows."""
        product = self.pair.scalar_matrix(scalar_entries) @ whole.reshape(-1, self.pair.dimension)
        return self.of_velocity.restrict(product.ravel())

    def lift(self, scalar_entries: np.ndarray) -> np.ndarray:
        """Return what the boundary values add to the unknowns' rows of a scalar matrix."""
        return self.multiply(scalar_entries, self.all_boundary_values)

    def velocity(self, x: np.ndarray) -> np.ndarray:
        """Return the velocity field of x, with the boundary values and other ranks' values."""
        owned = self.of_velocity.prolong(x[: self.velocities], self.boundary_values.copy())
        return self.pair.velocity.with_copies(owned)

    def pressure(self, x: np.ndarray) -> np.ndarray:
        """Return the pressure field of x, with the values that other ranks own."""
        space = self.pair.pressure
        owned = self.of_pressure.prolong(x[self.velocities :], np.zeros(space.owned))
        return space.with_copies(owned)

    def divergence(self) -> sparse.csr_array:
        """Return the divergence matrix between the unknowns, for a group of one rank."""
        tested = self.of_pressure.matrix().T @ self.pair.divergence
        return sparse.csr_array(tested @ self.of_velocity.matrix())
