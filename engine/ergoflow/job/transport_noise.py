"""Transport noise (σ·∇)u ∘ dW: Kraichnan's modes σ, and the weak form that each mode takes.

The skew form of the term does no work, so it keeps the energy identity exactly. But it differs from
the plain form ((σ·∇)m, ξ) by ½ ∫ σ·∇(m·ξ). That vanishes only if σ has no divergence, crosses no
side on which the test function ξ is free, and leaves through each periodic side as it enters
through its pair. Any other mode takes the plain form.

The modes of a random force are here too, since they are the same waves.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ergoflow.errors import InputError
from ergoflow.job.boundary import BoundaryData
from ergoflow.job.formula import COORDINATES, Formula, field_at
from ergoflow.job.instants import depends_on_time
from ergoflow.mesh.nodes import Nodes, Polynomials
from ergoflow.mesh.periodic import periodic_masters
from ergoflow.mesh.simplicial import Mesh, barycentric_gradients, gauss_rule, unit_normals, volumes


@dataclass(eq=False)
class Wave(Sequence[Formula]):
    """The components of one of Kraichnan's modes, which is known to have no divergence.

    It is `amplitude` × `direction` × `shape`. A sweep can have 100,000 waves, and checking it
    reads none, so their formulas are made only when they are needed.
    """

    amplitude: float
    direction: tuple[float, ...]  # a unit vector
    shape: str  # the formula of a cosine or a sine

    @cached_property
    def _components(self) -> list[Formula]:
        texts = (f"{self.amplitude * e:.17g} * {self.shape}" for e in self.direction)
        return [Formula.parse(text, COORDINATES) for text in texts]

    def __len__(self) -> int:
        return len(self.direction)

    def __getitem__(self, index: Any) -> Any:
        return self._components[index]


def wave_vectors(wavenumbers: Sequence[float], dimension: int) -> np.ndarray:
    """Return the integer vectors k with |k| between the two wavenumbers, one of each pair ±k."""
    return _wave_vectors(wavenumbers[0], wavenumbers[1], dimension).copy()


@lru_cache(maxsize=8)
def _wave_vectors(low: float, high: float, dimension: int) -> np.ndarray:
    every = itertools.product(range(-int(high), int(high) + 1), repeat=dimension)
    chosen = [k for k in every if k > (0,) * dimension and low <= math.hypot(*k) <= high]
    return np.reshape(sorted(chosen, key=lambda k: math.hypot(*k)), (-1, dimension))


def _across(k: np.ndarray) -> list[np.ndarray]:
    """Return unit vectors at right angles to k, and to each other."""
    if len(k) == 2:
        return [np.array([-k[1], k[0]]) / np.linalg.norm(k)]
    first = np.cross(k, np.eye(3)[np.abs(k).argmin()])
    return [e / np.linalg.norm(e) for e in (first, np.cross(k, first))]


def kraichnan_modes(
    wavenumbers: Sequence[float], slope: float, diffusivity: float, lengths: np.ndarray
) -> list[Wave]:
    """Return the modes a e cos(2πk·x/L) and a e sin(2πk·x/L), for each k and each unit e ⊥ k.

    The amplitudes a give the shell at |k| an energy of about |k|^−slope. They are scaled so that
    the trace of ½ Σ σ ⊗ σ is the dimension times the diffusivity.
    """
    dimension, whole = len(lengths), wave_vectors(wavenumbers, len(lengths))
    if not abs(slope) <= 20:
        raise InputError("slope", f"{slope:g} is not between −20 and 20")
    if not 0 <= diffusivity < math.inf:
        raise InputError("diffusivity", f"{diffusivity:g} is not a finite number of 0 or more")
    # A shell has about |k|^(dimension − 1) vectors.
    energies = np.linalg.norm(whole, axis=1) ** (1 - dimension - slope)
    energies *= 2 * dimension * diffusivity / ((dimension - 1) * energies.sum())
    return _waves(wavenumbers, energies, lengths)


def random_force_modes(
    wavenumbers: Sequence[float], power: float, lengths: np.ndarray
) -> list[Wave]:
    """Return Kraichnan's waves g with equal amplitudes, such that ½ Σ |g|² = `power` everywhere."""
    if not 0 <= power < math.inf:
        raise InputError("power", f"{power:g} is not a finite number of 0 or more")
    whole = wave_vectors(wavenumbers, len(lengths))
    pairs = (len(lengths) - 1) * len(whole)  # of a cosine and a sine
    return _waves(wavenumbers, np.full(len(whole), 2 * power / pairs), lengths)


def _waves(wavenumbers: Sequence[float], energies: np.ndarray, lengths: np.ndarray) -> list[Wave]:
    """Return the waves of a band, given the squared amplitude for each of its `wave_vectors`."""
    by_vector = zip(
        np.sqrt(energies).tolist(), _unit_waves(tuple(wavenumbers), tuple(lengths)), strict=True
    )
    return [Wave(a, unit.direction, unit.shape) for a, units in by_vector for unit in units]


@lru_cache(maxsize=8)
def _unit_waves(wavenumbers: tuple[float, ...], lengths: tuple[float, ...]) -> list[list[Wave]]:
    """Return the cosines and sines of amplitude 1, for each of a band's `wave_vectors`."""
    by_vector = []
    for k in 2 * np.pi * wave_vectors(wavenumbers, len(lengths)) / lengths:
        phase = " + ".join(f"{k_i:.17g}*{x}" for k_i, x in zip(k, COORDINATES, strict=False))
        kinds = itertools.product(_across(k), ("cos", "sin"))
        by_vector.append([Wave(1.0, tuple(e.tolist()), f"{wave}({phase})") for e, wave in kinds])
    return by_vector


# These three are shares of the largest |σ|.
ROUNDING, SLIGHT = 1e-9, 0.01
MOST_QUADRATURE_ERROR = 1e-4  # a larger one could hide a divergence that matters
SAFETY = 30  # where σ is not smooth, two rules may agree by chance
POINTS = 2**18  # σ is evaluated at so many points at a time, and a small mesh gets so many in all


class SkewTest:
    """Tells whether a mode may take the skew form, if ξ is free on these facets of the walls."""

    def __init__(self, mesh: Mesh, free: np.ndarray) -> None:
        self._mesh, self._free = mesh, free

    def __call__(self, mode: Sequence[Formula]) -> bool:
        return self._stays_inside(mode) if isinstance(mode, Wave) else self._has_no_source(mode)

    @cached_property
    def _cubics(self) -> tuple[Nodes, np.ndarray, np.ndarray]:
        """The nodes of cubic functions φ, each cell's φ, and the φ that vanish wherever ξ does."""
        mesh = self._mesh
        nodes = Nodes.on(mesh, Polynomials(3))
        master = periodic_masters(mesh, nodes)
        given = nodes.on_facets(*(indices[~self._free] for indices in mesh.walls))
        return nodes, master[nodes.cells], np.setdiff1d(master, master[given])

    def _moments(self, mode: Sequence[Formula], count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ∫ σ·∇φ as [cell, node], and the size that the largest |σ| would give it."""
        mesh, nodes = self._mesh, self._cubics[0]
        rule, weights = gauss_rule(mesh.dimension, count)
        # ∂φ/∂λ as [point, corner, node], by a complex step, which is exact for polynomials.
        slopes = nodes.basis(rule[:, None] + 1e-30j * np.eye(mesh.dimension + 1)).imag / 1e-30
        weighted = (weights[:, None, None] * slopes).reshape(-1, slopes.shape[2])
        moments, sizes, largest = [], [], 0.0
        for corners in np.array_split(mesh.corners, 1 + len(mesh.cells) * len(rule) // POINTS):
            sigma = field_at(mode, rule @ corners)
            gradients = barycentric_gradients(corners) * volumes(corners)[:, None, None]
            moments.append((sigma @ gradients.swapaxes(1, 2)).reshape(len(corners), -1) @ weighted)
            sizes.append(np.abs(gradients).max(axis=(1, 2)))
            largest = max(largest, np.abs(sigma).max())
        return np.concatenate(moments), largest * np.concatenate(sizes)

    def _has_no_source(self, mode: Sequence[Formula]) -> bool:
        """Whether ∫ σ·∇φ = 0 for all cubics φ that vanish wherever ξ does.

        This weak form covers all three conditions, and sees a jump that no derivative would. A
        coarser rule tells how much of each integral may be the error of the quadrature.
        """
        mesh, (_, unknowns, tested) = self._mesh, self._cubics
        count = int(np.clip((POINTS / len(mesh.cells)) ** (1 / mesh.dimension), 4, 32))
        with np.errstate(all="ignore"):
            fine, size = self._moments(mode, count)
            coarse, _ = self._moments(mode, count // 2 + 1)
            gap = np.abs(fine - coarse).max(axis=1)
        error = np.minimum(SAFETY * gap, MOST_QUADRATURE_ERROR * size)
        slack = np.repeat(error + ROUNDING * size, unknowns.shape[1])
        sources, allowed = (np.bincount(unknowns.ravel(), v)[tested] for v in (fine.ravel(), slack))
        return bool((np.abs(sources) <= allowed).all())

    @cached_property
    def _crossings(self) -> tuple[np.ndarray, ...]:
        """Points in some cells, then points and normals on the free facets and periodic pairs."""
        mesh, dimension = self._mesh, self._mesh.dimension
        inside = gauss_rule(dimension, 3)[0] @ mesh.corners[:: 1 + len(mesh.cells) // 16]
        rule, _ = gauss_rule(dimension - 1, 3)
        cells, opposite = (indices[self._free] for indices in mesh.walls)
        pairs = mesh.joined_pairs
        return (
            inside,
            rule @ mesh.points[mesh.facets[cells, opposite]],
            unit_normals(mesh, cells, opposite),
            rule @ mesh.points[pairs],
            unit_normals(mesh, *np.divmod(mesh.find(pairs[:, 0]), dimension + 1)),
        )

    def crosses(self, mode: Sequence[Formula]) -> bool:
        """Whether a mode passes through a free side, by more than a polygon's error."""
        inside, free, normals, *_ = self._crossings
        through = np.abs(field_at(mode, free) @ normals[..., None]).max(initial=0)
        return bool(through > SLIGHT * np.abs(field_at(mode, inside)).max())

    def _stays_inside(self, wave: Wave) -> bool:
        """Whether a wave crosses no free side, and is periodic.

        This is much quicker than the general test, which matters for thousands of modes.
        """
        inside, free, free_normals, paired, pair_normals = self._crossings
        jumps = np.diff(field_at(wave, paired), axis=1)[:, 0]
        crossing = np.concatenate(
            [field_at(wave, free) @ free_normals[..., None], jumps @ pair_normals[..., None]]
        )
        return bool((np.abs(crossing) <= ROUNDING * np.abs(field_at(wave, inside)).max()).all())


def _walls_with(boundary: BoundaryData, marked: np.ndarray) -> np.ndarray:
    """Tell for each facet of the walls whether it has one of the marked nodes."""
    nodes, (cells, opposite) = boundary.grid.velocity_nodes, boundary.grid.mesh.walls
    return (marked[nodes.cells[cells]] & (nodes.multi_index.T[opposite] == 0)).any(axis=1)


def _free_walls(boundary: BoundaryData) -> np.ndarray:
    """Tell for each facet of the walls whether some component of u is not given on it."""
    return _walls_with(boundary, ~boundary.fixed.all(axis=1))


def crosses_a_free_side(boundary: BoundaryData, modes: Sequence[Sequence[Formula]]) -> bool:
    """Whether any mode passes through a side on which some component of u is not given."""
    test = SkewTest(boundary.grid.mesh, _free_walls(boundary))
    return any(map(test.crosses, modes))


def skew_modes(
    boundary: BoundaryData, modes: Sequence[Sequence[Formula]], forces_on: Collection[str] = ()
) -> list[bool]:
    """Tell for each mode whether it takes the skew form. In an open domain none does.

    The force on a side is tested with a ξ that does not vanish there. For the skew form to be right
    in that too, σ must not cross the side where it moves.
    """
    mesh = boundary.grid.mesh
    unsteady = [side for side, field in boundary.sides.items() if depends_on_time(field)]
    moving = _walls_with(boundary, boundary.values.any(axis=1)) | mesh.covered(unsteady)[mesh.walls]
    free = _free_walls(boundary)
    is_skew = SkewTest(mesh, free | (moving & mesh.covered(forces_on)[mesh.walls]))
    return [not boundary.open and is_skew(mode) for mode in modes]
