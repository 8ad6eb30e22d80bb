"""Dense shortcuts for a single skew mode of transport noise on a small mesh, as in the paper.

For any inner product H, the discretely solenoidal fields have a basis Q with QᵀHQ = I in which the
noise's matrix N only turns pairs of coordinates. A step is then one dense product to enter that
basis, some arithmetic on each pair, and one product to leave it. Nothing is factorised per sample.

`DenseStep` does this for a whole Crank–Nicolson step of a linear drift, and `DenseFlow` for the
noise's part of a split step. M is the mass matrix and B the divergence.
"""

from functools import cache

import numpy as np
from scipy import linalg, sparse

from ergoflow.solvers.batched.library import ROWS, SharedKernels, aligned, pack
from ergoflow.solvers.costs import DENSE_VELOCITIES
from ergoflow.solvers.interfaces import NoiseResult
from ergoflow.solvers.system import Drift, System

ROUNDING = 2.0**-53


def has_dense_basis(system: System) -> bool:
    """Return whether the shortcuts apply: one skew mode, steady walls all round, a small mesh."""
    flow = system.flow
    enclosed = not (flow.boundary.open or flow.grid.mesh.wraps or flow.boundary.unsteady)
    small = system.unknowns.velocities <= DENSE_VELOCITIES
    one_mode = len(flow.noise) == flow.stratonovich_modes == 1
    return one_mode and flow.skew_modes[0] and enclosed and small


class DenseMatrix:
    """A matrix that all lanes share, which maps some rows of x, its `columns`, to `rows` of y."""

    def __init__(
        self, kernels: SharedKernels, rows: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        padded = np.pad(values.astype(kernels.real), [(0, -len(rows) % ROWS), (0, 0)])
        strips = padded.reshape(len(padded) // ROWS, ROWS, len(columns)).swapaxes(1, 2)
        self._kernels, self._packed = kernels, pack("Dense", *values.shape, rows, columns, strips)
        self._room = cache(lambda width: kernels.room(len(columns) * -(-width // kernels.lanes)))

    def apply(self, x: np.ndarray, y: np.ndarray) -> None:
        """Add the product with x to y. Both are [row, lane]."""
        width = x.shape[1]
        self._kernels.call("product", self._packed, width, x, y, self._room(width).view(float))


class PairedBasis:
    """The basis Q = [X, Y] in which K = QᵀNQ turns pairs: KY = Xω and KX = −Yω.

    ω are the `rates`, and `first` and `second` are the coordinates of X and Y that pair up. If X is
    wider than Y, K leaves its last coordinate alone. T recovers the multiplier from a residual,
    since TBᵀ = I and THQ = 0. H, N and Q have the rows of the free velocities.
    """

    def __init__(self, system: System, kernels: SharedKernels, H: sparse.csr_array) -> None:
        unknowns, free = system.unknowns, system.unknowns.free
        self.N = N = system.pair.on_components(system.noise[0])[free]
        factor = linalg.cholesky(H[:, free].toarray())
        scaled = linalg.solve_triangular(factor, unknowns.divergence().T.toarray(), trans="T")
        basis, triangle = linalg.qr(scaled)
        basis, constraints = linalg.solve_triangular(factor, basis), scaled.shape[1]
        self.T = T = linalg.solve_triangular(triangle[:constraints], basis[:, :constraints].T)
        Q = basis[:, constraints:]
        # The Hessenberg form of a skew matrix couples only even coordinates with odd ones.
        tridiagonal, turned = linalg.hessenberg(Q.T @ (N[:, free] @ Q), calc_q=True)
        left, rates, right = linalg.svd(tridiagonal[0::2, 1::2])
        self.Q = Q = Q @ np.hstack([turned[:, 0::2] @ left, turned[:, 1::2] @ right.T])
        self.rates, self.size = rates[:, None], Q.shape[1]
        self.first, self.second = slice(0, len(rates)), slice(len(left), self.size)
        # Every solenoidal field with the right boundary values is lift + Qz.
        self.lift = unknowns.boundary_values.copy()
        self.lift[free] = -T.T @ unknowns.constraint
        # These two map z to the velocity, and to the multiplier that the noise causes.
        coordinates = np.arange(self.size)
        self.to_velocity = DenseMatrix(kernels, free, coordinates, Q)
        self.to_multiplier = DenseMatrix(
            kernels, unknowns.unpinned, coordinates, -T @ (N[:, free] @ Q)
        )

    def error(self, dW: np.ndarray) -> np.ndarray:
        """Return the relative error that the rounding of the rates causes in each lane."""
        return ROUNDING * self.rates.max(initial=0) * np.abs(dW[0])


class DenseStep:
    """The implicit step of a linear drift A: (H − ΔW N) m − Bᵀλ = 2Muⁿ + τF, with H = 2M + τA."""

    def __init__(self, drift: Drift, kernels: SharedKernels, tau: float) -> None:
        system = drift.system
        pair, free = system.pair, system.unknowns.free
        self._unpinned, self._pressures = system.unknowns.unpinned, pair.pressure.owned
        M = pair.on_components(pair.mass.data)
        H, M = (2 * M + tau * drift.matrix)[free], M[free]
        basis = PairedBasis(system, kernels, H)
        tests, N = np.vstack([basis.Q.T, basis.T]), basis.N
        self._enter = DenseMatrix(kernels, np.arange(len(tests)), free, 2 * tests @ M[:, free])
        if system.flow.has_sample_loads:
            self._enter_load = DenseMatrix(kernels, np.arange(len(tests)), free, tests)
        steady = 2 * M @ system.unknowns.boundary_values + tau * drift.load[free] - H @ basis.lift
        self._steady, self._transported = (tests @ v[:, None] for v in (steady, N @ basis.lift))
        del basis.Q, basis.T  # they are large, and the kernels have their own copies
        self._basis, self.error = basis, basis.error

    def solve(
        self, old: np.ndarray, dW: np.ndarray, load: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the midpoint and the multiplier."""
        basis, width = self._basis, old.shape[1]
        rhs = aligned(len(self._steady), width)
        np.add(self._steady, self._transported * dW, out=rhs)
        self._enter.apply(old, rhs)
        if load is not None:
            self._enter_load.apply(load, rhs)

        # Solve a 2 × 2 system for each pair.
        z, turn = rhs[: basis.size], basis.rates * dW
        z[basis.first] += turn * z[basis.second]
        z[basis.first] /= 1 + turn * turn
        z[basis.second] -= turn * z[basis.first]

        midpoint = np.repeat(basis.lift[:, None], width, axis=1)
        basis.to_velocity.apply(z, midpoint)
        multiplier = np.zeros((self._pressures, width))
        basis.to_multiplier.apply(z, multiplier)
        multiplier *= dW
        multiplier[self._unpinned] -= rhs[basis.size :]
        return midpoint, multiplier


class DenseFlow:
    """The noise's exact flow. With H = M, the coordinates obey z′ = Kz + QᵀN lift.

    Its products have the precision of its `kernels`, and its angles always double precision.
    """

    def __init__(self, system: System, kernels: SharedKernels, tolerance: float) -> None:
        pair, free = system.pair, system.unknowns.free
        self._kernels, self._tolerance = kernels, tolerance
        M = pair.on_components(pair.mass.data)[free]
        basis = PairedBasis(system, kernels, M)
        self._enter = DenseMatrix(kernels, np.arange(basis.size), free, basis.Q.T @ M[:, free])
        on_lift = basis.N @ basis.lift
        self._source, self._pressure_rate = basis.Q.T @ on_lift, np.zeros(pair.pressure.owned)
        self._pressure_rate[system.unknowns.unpinned] = -basis.T @ on_lift
        del basis.Q, basis.T  # they are large, and the kernels have their own copies
        self._basis = basis

    def carry(
        self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray, with_mean: bool = False
    ) -> NoiseResult:
        basis, width = self._basis, len(live)
        # The coordinates are replaced by their integral over the time ΔW.
        z, change = aligned(2, basis.size, width)
        self._enter.apply(velocity, z)
        arguments = basis.size, basis.rates, self._source, width, np.ascontiguousarray(dW[0])
        self._kernels.call("turn_pairs", *arguments, z, change)
        carried, multiplier, mean = velocity.copy(), self._pressure_rate[:, None] * dW, None
        basis.to_velocity.apply(change, carried)
        basis.to_multiplier.apply(z, multiplier)
        if with_mean:
            mean = np.repeat(basis.lift[:, None], width, axis=1)
            basis.to_velocity.apply(z / np.where(dW, dW, 1), mean)
            mean = np.where(dW, mean, velocity)
        return NoiseResult(carried, multiplier, basis.error(dW) <= self._tolerance, mean)
