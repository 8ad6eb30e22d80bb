"""Shortcuts for one mode of transport noise on a small mesh.

For any inner product H, the discretely solenoidal fields have a basis Q with QᵀHQ = I, in which the
skew noise QᵀNQ only turns pairs of coordinates. A step is then a dense product to enter that basis,
some arithmetic on each pair, and a product to leave it.
"""

import numpy as np
from scipy import linalg, sparse

from ergoflow.solvers.batched.library import Block, BlockMatrix, Kernels, aligned
from ergoflow.solvers.interfaces import Carried
from ergoflow.solvers.system import Drift, System

# The set-up is cubic and a step quadratic; beyond this, the sparse factors win.
MAX_VELOCITIES = 2500
ROUNDING = 2.0**-53


def is_dense(system: System) -> bool:
    flow = system.flow
    enclosed = not (flow.boundary.open or flow.grid.mesh.wraps or flow.boundary.unsteady)
    small = system.unknowns.velocities <= MAX_VELOCITIES
    return len(flow.noise) == flow.modes == 1 and flow.skew_modes[0] and enclosed and small


class PairedBasis:
    """Q = [X, Y] with KY = Xω and KX = −Yω for K = QᵀNQ. If X is wider, K ends in a zero.

    T recovers the multiplier from a residual: TBᵀ = I and THQ = 0. Matrices have the free rows.
    """

    def __init__(self, system: System, H: sparse.csr_array) -> None:
        unknowns, free = system.unknowns, system.unknowns.free
        self.N = system.pair.on_components(system.noise[0])[free]
        factor = linalg.cholesky(H[:, free].toarray())
        scaled = linalg.solve_triangular(factor, unknowns.divergence().T.toarray(), trans="T")
        basis, triangle = linalg.qr(scaled)
        basis, constraints = linalg.solve_triangular(factor, basis), scaled.shape[1]
        self.T = linalg.solve_triangular(triangle[:constraints], basis[:, :constraints].T)
        Q = basis[:, constraints:]
        tridiagonal, turned = linalg.hessenberg(Q.T @ (self.N[:, free] @ Q), calc_q=True)
        left, rates, right = linalg.svd(tridiagonal[0::2, 1::2])
        self.Q = Q @ np.hstack([turned[:, 0::2] @ left, turned[:, 1::2] @ right.T])
        self.rates, self.size = rates[:, None], Q.shape[1]
        self.first, self.second = slice(0, len(rates)), slice(len(left), self.size)
        # Every admissible field is lift + Qz.
        self.lift = unknowns.boundary_values.copy()
        self.lift[free] = -self.T.T @ unknowns.constraint

    def error(self, dW: np.ndarray) -> np.ndarray:
        """What the rates' rounding does to a solution, as a share of it."""
        return ROUNDING * self.rates.max(initial=0) * np.abs(dW[0])


def _whole(kernels: Kernels, rows: np.ndarray, columns: np.ndarray, A: np.ndarray) -> BlockMatrix:
    return BlockMatrix(kernels, [Block(rows, columns, A)])


class DenseStep:
    """The implicit step of a linear drift A: (H − ΔW N) m − Bᵀλ = 2Muⁿ + τF, with H = 2M + τA."""

    def __init__(self, system: System, drift: Drift, kernels: Kernels, tau: float) -> None:
        pair, free = system.pair, system.unknowns.free
        self._unpinned, self._pressures = system.unknowns.unpinned, pair.pressure.owned
        M = pair.on_components(pair.mass.data)
        H, M = (2 * M + tau * drift.matrix)[free], M[free]
        basis = PairedBasis(system, H)
        Q, T, N = basis.Q, basis.T, basis.N
        tests, coordinates = np.vstack([Q.T, T]), np.arange(basis.size)
        self._enter = _whole(kernels, np.arange(len(tests)), free, 2 * tests @ M[:, free])
        steady = 2 * M @ system.unknowns.boundary_values + tau * drift.load[free] - H @ basis.lift
        self._steady, self._transported = (tests @ v[:, None] for v in (steady, N @ basis.lift))
        self._leave = _whole(kernels, free, coordinates, Q)
        self._recover = _whole(kernels, self._unpinned, coordinates, -T @ (N[:, free] @ Q))
        del basis.Q, basis.T
        self._basis, self.error = basis, basis.error

    def solve(self, old: np.ndarray, dW: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m, and the multiplier"""
        basis, width = self._basis, old.shape[1]
        rhs = aligned(len(self._steady), width)
        np.add(self._steady, self._transported * dW, out=rhs)
        self._enter.apply(old, rhs)

        z, turn = rhs[: basis.size], basis.rates * dW
        z[basis.first] += turn * z[basis.second]
        z[basis.first] /= 1 + turn * turn
        z[basis.second] -= turn * z[basis.first]

        midpoint = np.repeat(basis.lift[:, None], width, axis=1)
        self._leave.apply(z, midpoint)
        multiplier = np.zeros((self._pressures, width))
        self._recover.apply(z, multiplier)
        multiplier *= dW
        multiplier[self._unpinned] -= rhs[basis.size :]
        return midpoint, multiplier


class DenseFlow:
    """The `NoiseFlow` of solvers/interfaces.py. With H = M, the coordinates obey z′ = Kz + QᵀN lift."""

    def __init__(self, system: System, kernels: Kernels, tolerance: float) -> None:
        pair, free = system.pair, system.unknowns.free
        self._kernels, self._tolerance = kernels, tolerance
        M = pair.on_components(pair.mass.data)[free]
        basis = PairedBasis(system, M)
        Q, T, N, coordinates = basis.Q, basis.T, basis.N, np.arange(basis.size)
        self._enter = _whole(kernels, coordinates, free, Q.T @ M[:, free])
        self._leave = _whole(kernels, free, coordinates, Q)
        unpinned = system.unknowns.unpinned
        self._recover = _whole(kernels, unpinned, coordinates, -T @ (N[:, free] @ Q))
        self._source, self._pressure_rate = Q.T @ (N @ basis.lift), np.zeros(pair.pressure.owned)
        self._pressure_rate[unpinned] = -T @ (N @ basis.lift)
        del basis.Q, basis.T
        self._basis = basis

    def _turn(self, velocity: np.ndarray, dW: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates' change, and ΔW times their mean."""
        basis, (_, width) = self._basis, velocity.shape
        z, change = aligned(2, basis.size, width)
        self._enter.apply(velocity, z)
        arguments = basis.size, basis.rates, self._source, width, np.ascontiguousarray(dW[0])
        self._kernels.call("turn_pairs", *arguments, z, change)
        return change, z

    def carry(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> Carried:
        change, integral = self._turn(velocity, dW)
        carried, multiplier = velocity.copy(), self._pressure_rate[:, None] * dW
        self._leave.apply(change, carried)
        self._recover.apply(integral, multiplier)
        return Carried(carried, multiplier, self._basis.error(dW) <= self._tolerance)

    def mean(self, velocity: np.ndarray, dW: np.ndarray, live: np.ndarray) -> np.ndarray:
        mean = np.repeat(self._basis.lift[:, None], len(live), axis=1)
        self._leave.apply(self._turn(velocity, dW)[1] / np.where(dW, dW, 1), mean)
        return np.where(dW, mean, velocity)
