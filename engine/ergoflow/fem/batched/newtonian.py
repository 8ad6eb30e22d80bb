"""The shortcut for p = 2 with at most one noise mode, on a small mesh.

With H = 2M + τA and the noise matrix N, a step solves (H − ΔW N) m − Bᵀλ = 2Muⁿ + τF. The
discretely solenoidal fields have a basis Q with QᵀHQ = I in which the skew QᵀNQ only turns pairs of
coordinates. A step is then a product to enter that basis, 2 × 2 solves, and a product to leave it.
"""

import numpy as np
from scipy import linalg

from ergoflow.fem.batched.library import DenseMap, Kernels
from ergoflow.fem.saddle import Saddle

# The set-up is cubic and a step quadratic; beyond this, the sparse factors win.
MAX_VELOCITIES = 2000


def _pairs(skew: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormal X, Y and rates ω with KY = Xω and KX = −Yω. If X is wider, K ends in a zero."""
    tridiagonal, basis = linalg.hessenberg(skew, calc_q=True)
    left, rates, right = linalg.svd(tridiagonal[0::2, 1::2], lapack_driver="gesvd")
    return basis[:, 0::2] @ left, basis[:, 1::2] @ right.T, rates


class Newtonian:
    def __init__(self, saddle: Saddle, kernels: Kernels, tau: float, width: int) -> None:
        d, self._free = saddle.discretisation, saddle.free
        self._unpinned, self._pressures = saddle.unpinned, d.pressure.owned
        free, viscosity = saddle.free, d.job.settings.fluid.viscosity
        M = d.on_components(d.mass.data)[free]
        N = d.on_components(d.noise.sum(axis=0))[free]
        H = 2 * M + tau * viscosity * d.stiffness[free]

        factor = linalg.cholesky(H[:, free].toarray())
        scaled = linalg.solve_triangular(factor, saddle.free_divergence().T.toarray(), trans="T")
        basis, triangle = linalg.qr(scaled)
        basis, constraints = linalg.solve_triangular(factor, basis), scaled.shape[1]
        # T recovers the pressure from a residual: TBᵀ = I and THQ = 0.
        T = linalg.solve_triangular(triangle[:constraints], basis[:, :constraints].T)
        Q = basis[:, constraints:]
        X, Y, rates = _pairs(Q.T @ (N[:, free] @ Q))
        Q = Q @ np.hstack([X, Y])
        self._first, self._second = slice(0, len(rates)), slice(X.shape[1], Q.shape[1])
        self._rates = rates[:, None]

        # m = lift + Qz, and both Qᵀ and T are applied to the equation.
        lift = d.boundary_values.copy()
        lift[free] = -T.T @ saddle.constraint
        tests = np.vstack([Q.T, T])
        self._enter = DenseMap(kernels, 2 * tests @ M[:, free], width)
        steady = 2 * M @ d.boundary_values + tau * d.force[free] - H @ lift
        self._steady = (tests @ steady)[:, None]
        self._transported = (tests @ (N @ lift))[:, None]
        self._leave = DenseMap(kernels, np.vstack([Q, T @ (N[:, free] @ Q)]), width)
        self._lift = lift[:, None]

    def step(self, velocity: np.ndarray, dW: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m and λ"""
        dW = dW.sum(axis=0)
        np.take(velocity, self._free, axis=0, out=self._enter.x, mode="clip")
        rhs = self._enter()
        rhs += self._steady
        rhs += self._transported * dW

        z = self._leave.x
        z[:] = rhs[: len(z)]
        turn = self._rates * dW
        z[self._first] += turn * rhs[self._second]
        z[self._first] /= 1 + turn * turn
        z[self._second] -= turn * z[self._first]

        fields = self._leave()
        midpoint = np.zeros_like(velocity)
        midpoint[self._free] = fields[: len(self._free)]
        midpoint += self._lift
        pressure = np.zeros((self._pressures, velocity.shape[1]))
        pressure[self._unpinned] = -rhs[len(z) :] - dW * fields[len(self._free) :]
        return midpoint, pressure
